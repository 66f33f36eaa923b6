"""The `[mqtt]` table of the configuration."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from ultradian.stream.mqtt.broker import Broker
from ultradian.stream.mqtt.mappings import BUILT_IN, JsonMapping
from ultradian.stream.settings import Frozen


class MqttConfig(Frozen):
    url: str | None = None
    subjects: tuple[Annotated[str, Field(pattern=r"^[^/+#]+$")], ...] = ()
    persistent: bool = True
    mappings: tuple[JsonMapping, ...] = BUILT_IN
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    publish: Literal["off", "alerts", "updates"] = "off"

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
