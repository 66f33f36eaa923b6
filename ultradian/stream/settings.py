"""What all settings share: frozen, checked on entry, and wrong keys answered with the nearest right one."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ultradian.errors import InputError, quoted, suggest

# A subject's keys in the configuration that decide no result: its group, its sources, and when it counts as silent.
_SERVICE_KEYS = ("no_data_after", "counts", "stage", "group")
_STREAM_KEYS = ("lsl", "source_id", "host")
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def _seconds(value: object) -> object:
    """Text such as "10min" as a number of seconds."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(ms|s|min|m|h|d)\s*", value.lower())
    if not match:
        raise ValueError(f'{quoted(value)} is not a duration. Write seconds, or "30s", "10min", "6h"')
    number, unit = match.groups()
    return float(number) * _SECONDS[unit]


Duration = Annotated[float, Field(gt=0), BeforeValidator(_seconds)]
Wait = Annotated[float, Field(ge=0), BeforeValidator(_seconds)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(gt=0, le=1)]
Count = Annotated[int, Field(ge=1, le=1_000_000)]


def _rising(value: Any) -> Any:
    """Refuses a range whose edges are the wrong way round."""
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    if is_pair and all(isinstance(edge, int | float) for edge in value) and value[0] >= value[1]:
        raise ValueError("the lower edge must come first")
    return value


Range = Annotated[tuple[Positive, Positive], BeforeValidator(_rising)]


class Frozen(BaseModel):
    """The base of every table of settings."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in values:
                if key not in known:
                    raise ValueError(f"unknown key {quoted(key)}. {suggest(str(key), known)}")
        return values

    @classmethod
    def parse(cls, values: object, where: str, path: tuple[str, ...] = ()) -> Self:
        """Check `values`. An error names `where` they came from and the key's `path` in it."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(explain(error, where, path)) from None


def refuse_service_keys(values: Mapping[str, Any], caller: str) -> None:
    """Explains a key that was copied from a configuration into a call that analyses data itself."""
    misplaced = [key for key in _SERVICE_KEYS if key in values]
    for signal in ("eeg", "accel"):
        if isinstance(values.get(signal), Mapping):
            misplaced += [f"{signal}.{key}" for key in _STREAM_KEYS if key in values[signal]]
    if misplaced:
        hint = " Or did you mean 'stages'?" if misplaced[0] == "stage" else ""
        raise InputError(
            f"{caller}: {misplaced[0]} is about monitoring live subjects, so it has a meaning only in the "
            f"configuration of `ultradian serve`. Leave it out here.{hint}"
        )


def explain(error: ValidationError, where: str, path: tuple[str, ...] = ()) -> str:
    """Pydantic's first complaint, as "where: key: cause"."""
    first = error.errors()[0]
    # Parts with brackets are pydantic's names for the members of a union, and mean nothing to a user.
    key = ".".join(str(part) for part in (*path, *first["loc"]) if "[" not in str(part))
    if first["type"] == "value_error":
        cause = first["msg"].removeprefix("Value error, ")
    elif first["type"] == "missing":
        cause = "this key is required"
    elif first["type"] in ("model_type", "dict_type"):
        cause = f"expected a table of keys, not {quoted(first['input'])}"
    else:
        cause = f"{first['msg'].replace('Input should', 'it should')}, not {quoted(first['input'])}"
    return ": ".join(part for part in (where, key, cause) if part)
