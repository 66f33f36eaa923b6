"""The `[mqtt]` table of the configuration."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from ultradian.stream.broker import Broker
from ultradian.stream.mappings import BUILT_IN, JsonMapping
from ultradian.stream.settings import Frozen


class MqttConfig(Frozen):
    url: str | None = None
    subjects: tuple[Annotated[str, Field(pattern=r"^[^/+#]+$")], ...] = ()
    persistent: bool = True
    mappings: tuple[JsonMapping, ...] = BUILT_IN
    ca_file: str | None = None
    publish: Literal["off", "alerts", "updates"] = "off"

    @field_validator("url")
    @classmethod
    def _is_broker(cls, url: str | None) -> str | None:
        if url is not None:
            Broker.from_url(url)
        return url
