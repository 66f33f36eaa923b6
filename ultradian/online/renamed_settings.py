"""The earlier names of settings. Configurations, stored sessions and programs that use them keep working."""

from collections.abc import Mapping
from typing import Any

from ultradian.errors import InputError

# Old name to new name, each a dotted path within a subject's settings, in the order in which they were renamed.
# A setting that no longer exists maps to None.
RENAMED: dict[str, str | None] = {}


def with_current_names(values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a subject's settings, in which each goes by its present name."""
    current = _copy(values)
    for old, new in RENAMED.items():
        *old_tables, old_key = old.split(".")
        table = _table(current, old_tables)
        if old_key not in table:
            continue
        value = table.pop(old_key)
        if new is None:
            continue
        *new_tables, new_key = new.split(".")
        table = _table(current, new_tables, make=True)
        if new_key in table:
            raise InputError(f"{old} is the earlier name of {new}. Set only one of them")
        table[new_key] = value
    return current


def _copy(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _copy(value) if isinstance(value, Mapping) else value for key, value in values.items()}


def _table(values: dict[str, Any], path: list[str], make: bool = False) -> dict[str, Any]:
    """The table at this path, or an empty one. With `make`, that is put in place."""
    for name in path:
        inner = values.setdefault(name, {}) if make else values.get(name)
        values = inner if isinstance(inner, dict) else {}
    return values
