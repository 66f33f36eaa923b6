"""A subject's settings as the journal holds them, and whether two sets of them would give other results."""

import json
import logging
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

from pydantic import BaseModel

from ultradian.online.plug_ins import installed_measures
from ultradian.online.rem.lights import parse_lights
from ultradian.online.renamed_settings import with_current_names
from ultradian.online.settings import Settings
from ultradian.stream.channels import FirstReleaseChannels
from ultradian.stream.timing.zones import find_zone
from ultradian.stream.units import unit_factor

log = logging.getLogger(__name__)

_DAYS_BACK = 366
_DAYS_AHEAD = 3660


@lru_cache(maxsize=1024)
def settings_json(settings: Settings) -> str:
    return settings.model_dump_json()


@lru_cache(maxsize=1024)
def read_settings(text: str) -> Settings:
    """Settings that any release has stored. One that has been added since takes its default."""
    values = with_current_names(json.loads(text))
    installed = {measure.name: measure.settings() for measure in installed_measures() if measure.settings}
    for key in _remove_unknown(values, _fields(Settings) | installed):
        log.warning("A stored session has the setting %s, which no installed measure has. It is left out.", key)
    if "eeg" in values and "eog" not in values["eeg"]:  # that setting came with the present choice of channels
        values["eeg"] = FirstReleaseChannels.model_validate(values["eeg"])
    return Settings.model_validate(values)


def _fields(model: type[BaseModel]) -> dict[str, Any]:
    """With their defaults."""
    return {field.alias or name: field.default for name, field in model.model_fields.items()}


def _remove_unknown(values: dict[str, Any], known: dict[str, Any]) -> list[str]:
    """Gives the dotted names of what it removed."""
    removed = [key for key in values if key not in known]
    for key in removed:
        del values[key]
    for key, value in values.items():
        if isinstance(known[key], BaseModel) and isinstance(value, dict):
            removed += [f"{key}.{inner}" for inner in _remove_unknown(value, _fields(type(known[key])))]
    return removed


def changed_settings(old: Settings, new: Settings) -> list[str]:
    """The names of the settings whose effect differs. Another spelling of the same thing is no change."""
    if old == new:
        return []
    before = _effects(old)
    after = _effects(new)
    return [name for name in after if before[name] != after[name]]


def _effects(settings: Settings) -> dict[str, Any]:
    effects = settings.model_dump()
    effects["timezone"] = _utc_offsets(settings.timezone)
    effects["epoch_s"] = settings.stage_epoch_s
    effects["lights"] = settings.lights and parse_lights(settings.lights)
    effects["phase"] = settings.phase or "light"
    if settings.species == "human" and not (settings.dark_model or (settings.model and settings.model.dark)):
        effects["lights"] = None  # one model serves a person day and night
        effects["phase"] = "light"
    effects["stager"] = settings.stager and settings.stager.sha256
    effects["forecast"] = settings.forecast and settings.forecast.sha256
    effects["eeg"]["unit"] = unit_factor("eeg", settings.eeg.unit)
    effects["accel"]["unit"] = unit_factor("accel", settings.accel.unit)
    if settings.eeg.channels == ("all",):
        effects["eeg"]["channels"] = ()
    return effects


@lru_cache(maxsize=64)
def _utc_offsets(zone_name: str) -> list[timedelta | None]:
    """Day by day, round the present. Zones that agree in these keep the same clock for any open session."""
    zone = find_zone(zone_name)
    today = datetime.now(UTC).replace(hour=12, minute=0)
    days = range(-_DAYS_BACK, _DAYS_AHEAD)
    return [(today + timedelta(days=day)).astimezone(zone).utcoffset() for day in days]
