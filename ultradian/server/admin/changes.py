"""How two configurations differ, and which of the differences a running service can take up."""

from typing import Any

import msgspec
from pydantic import BaseModel

from ultradian.errors import listed
from ultradian.server.config import ConfigFile

# Any other key needs a restart, and so does a new one until it is listed here.
LIVE_KEYS = frozenset(
    {
        "alerts",
        "defaults",
        "heartbeat_every",
        "heartbeat_url",
        "heartbeat_url_env",
        "keep_raw_days",
        "limits.clients",
        "limits.min_free_mb",
        "limits.subjects",
        "lsl.discover",
        "mqtt.mappings",
        "mqtt.publish",
        "mqtt.subjects",
        "subjects",
        "triggers",
        "webhooks",
    }
)


class Changes(msgspec.Struct):
    """What a reload has done, and what it could not do."""

    added: list[str] = []  # subjects that have gained a table
    removed: list[str] = []
    sessions_ended: list[str] = []  # subjects whose settings changed
    changed: list[str] = []  # keys that have taken effect
    needs_restart: list[str] = []

    def merge(self, other: Changes) -> None:
        """Add what another worker has done."""
        for name in self.__struct_fields__:
            setattr(self, name, sorted({*getattr(self, name), *getattr(other, name)}))

    def in_words(self) -> str:
        parts = {
            "Now in effect: {}.": self.changed,
            "Added {}.": self.added,
            "No longer configured: {}.": self.removed,
            "New settings have ended the session of {}.": self.sessions_ended,
        }
        sentences = [sentence.format(listed(names)) for sentence, names in parts.items() if names]
        if self.needs_restart:
            sentences.append(f"Not in effect until the service is restarted: {', '.join(self.needs_restart)}.")
        return " ".join(["The configuration was read again.", *(sentences or ["Nothing has changed."])])


def changed_keys(old: BaseModel, new: BaseModel) -> list[str]:
    """Such as `alerts` and `server.port`."""
    keys = []
    for name, value in old:
        new_value = getattr(new, name)
        if isinstance(value, BaseModel):
            keys += [f"{name}.{key}" for key in changed_keys(value, new_value)]
        elif value != new_value:
            keys.append(name)
    return keys


def without_restart(running: ConfigFile, edited: ConfigFile) -> ConfigFile:
    """The edited file, but for the keys that need a restart, which stay as they are."""
    kept: dict[str, Any] = {}
    for key in set(changed_keys(running, edited)) - LIVE_KEYS:
        name, _, inner = key.partition(".")
        value = getattr(running, name)
        if inner:
            table = kept.get(name, getattr(edited, name))
            value = table.model_copy(update={inner: getattr(value, inner)})
        kept[name] = value
    return edited.model_copy(update=kept)
