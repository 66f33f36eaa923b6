"""The `[mqtt]` table of the configuration."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from ultradian.stream.mqtt.broker import Broker
from ultradian.stream.mqtt.mappings import BUILT_IN, JsonMapping
from ultradian.stream.settings import Frozen


class MqttConfig(Frozen):
    """The MQTT broker that devices send to, and what is read from it and published on it."""

    url: str | None = Field(
        default=None,
        description="The broker, as `mqtt://HOST:PORT` or `mqtts://HOST:PORT`. Without it, MQTT is off. "
        "Credentials come from `ULTRADIAN_MQTT_USERNAME` and `ULTRADIAN_MQTT_PASSWORD`.",
    )
    subjects: tuple[Annotated[str, Field(pattern=r"^[^/+#]+$")], ...] = Field(
        default=(), description="Read only these subjects' topics. With none listed, every subject is read."
    )
    persistent: bool = Field(
        default=True, description="Whether the broker keeps the messages that are sent while the service is away."
    )
    mappings: tuple[JsonMapping, ...] = Field(
        default=BUILT_IN,
        description="How to read other senders' JSON. The default reads the Sensor Logger app. "
        "A list of your own replaces it, and `[]` reads none.",
    )
    ca_file: str | None = Field(
        default=None,
        description="PEM file of the authority that signed the broker's certificate. "
        "Without it: `ULTRADIAN_MQTT_CA_FILE`, or else the system's authorities.",
    )
    cert_file: str | None = Field(
        default=None, description="PEM file of the service's own certificate, for a broker that requires one."
    )
    key_file: str | None = Field(
        default=None, description="PEM file of that certificate's private key, unless `cert_file` holds it too."
    )
    publish: Literal["off", "alerts", "updates"] = Field(
        default="off",
        description="What is published on `ultradian-updates/SUBJECT/KIND`: nothing, only alerts, or every update.",
    )

    @field_validator("url")
    @classmethod
    def _is_broker(cls, url: str | None) -> str | None:
        if url is not None:
            Broker.from_url(url)
        return url

    @model_validator(mode="after")
    def _certificate_is_usable(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs its certificate in cert_file")
        if self.cert_file and self.url and not Broker.from_url(self.url).tls:
            raise ValueError("cert_file needs a url that begins with mqtts://")
        return self
