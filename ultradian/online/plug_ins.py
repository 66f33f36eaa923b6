"""The measures that laboratories have installed, found through the entry-point group `ultradian.measures`."""

import re
from functools import cache
from importlib.metadata import EntryPoint, entry_points

import msgspec

from ultradian.errors import InputError, quoted
from ultradian.online.measure import Measure
from ultradian.updates import KINDS, Update

GROUP = "ultradian.measures"
_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")  # it becomes part of a rule, an MQTT topic and a file's name
_EXPORTED_TABLES = ("eeg", "accel", "counts", "given_stages", "hypnogram")


@cache
def installed_measures() -> tuple[Measure, ...]:
    """In order of name. One that cannot be used is an error, since results would otherwise be missing in silence."""
    measures: list[Measure] = []
    for entry in sorted(entry_points(group=GROUP), key=lambda entry: entry.name):
        measure = _load(entry)
        if fault := find_fault(measure, measures):
            raise _unusable(entry, fault)
        measures.append(measure)
    return tuple(measures)


def find_fault(measure: Measure, others: list[Measure]) -> str | None:
    """Why a laboratory's measure cannot stand beside the built-in kinds of update and these `others`, if it cannot."""
    if not measure.updates or not all(isinstance(own, type) and issubclass(own, Update) for own in measure.updates):
        return "its updates must be one or more subclasses of Update"
    for name in (measure.name, *measure.kinds):
        if not _NAME.fullmatch(name):
            return f"{quoted(name)} must be lower-case letters, digits and _"
    if any(other.name == measure.name for other in others):
        return f"another measure is named {measure.name!r}"
    taken = {*KINDS, *_EXPORTED_TABLES, *(kind for other in others for kind in other.kinds)}
    for kind in measure.kinds:
        if kind in taken:
            return f"the kind {kind!r} is taken"
    fields = {field.name for field in msgspec.structs.fields(measure.updates[0])}
    for chart in measure.charts:
        for line in chart.lines:
            if line.field.partition(".")[0] not in fields:
                return f"its chart draws {quoted(line.field)}, which its update lacks"
    return None


def _load(entry: EntryPoint) -> Measure:
    try:
        measure = entry.load()
    except Exception as error:
        raise _unusable(entry, f"loading it raises {quoted(error, 200)}") from error
    if not isinstance(measure, Measure):
        raise _unusable(entry, "it is not a Measure")
    return measure


def _unusable(entry: EntryPoint, cause: str) -> InputError:
    package = entry.dist.name if entry.dist else entry.module
    return InputError(f"the installed measure {entry.value} cannot be used: {cause}. Mend or uninstall {package}.")
