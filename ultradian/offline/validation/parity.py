"""Live updates against their references, field by field. What is not compared is named, with the reason."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from datetime import datetime
from itertools import zip_longest
from typing import Any

from ultradian.offline.output import plain
from ultradian.offline.reference import Rows

# Any other live field, or kind of update, that has no reference is a mismatch.
UNCOMPARED_FIELDS = {
    "seq": "How kinds interleave depends on arrival.",
    "subject": "It is a name, made up for the replay.",
}
UNCOMPARED_UPDATES = {
    "alert": "Alerts are not measurements.",
    "note": "Notes are a person's words.",
    "correction": "Corrections depend on when a stage arrives.",
    "lights": "Lights are marked by a person.",
    "trigger": "Trials are not measurements.",
    "trigger_output": "What became of a trial depends on the wall clock.",
    "notice": "A quality update with a message is advice on the signal or the settings, not a measurement.",
}

# (relative, absolute). The live HFD leaves out the steps that join two blocks, and fits stop at their own precision.
DEFAULT_TOLERANCE = (1e-6, 1e-9)
_FITS = ("alpha", "weibull_shape", "weibull_scale_s")
TOLERANCES = {
    **dict.fromkeys(("t", "start", "end", "time"), (0.0, 1e-5)),
    **dict.fromkeys(("hfd", "hfd_global"), (0.0, 1e-3)),
    **dict.fromkeys((*_FITS, *(f"{name}_ci" for name in _FITS)), (1e-4, 0.0)),
    **dict.fromkeys(("dfa.theta", "dfa.alpha", "dfa.beta", "hfd_30s"), (0.0, 1e-4)),
}
_ABSENT = "(no such field)"


def flat(update: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """An update's fields, with those of a nested object named as in `dfa.theta`."""
    for key, value in update.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{name}", part) for name, part in value.items())
        else:
            yield key, value


def _sort_of(update: dict[str, Any]) -> str:
    return "notice" if update["kind"] == "quality" and update.get("message") else update["kind"]


def _series(updates: Rows) -> dict[tuple[str, ...], Rows]:
    """The updates that must come in one order: those of one kind, signal, channel and source."""
    series = defaultdict(list)
    for update in updates:
        if _sort_of(update) not in UNCOMPARED_UPDATES:
            key = tuple(update.get(name) or "" for name in ("kind", "signal", "channel", "source"))
            series[key].append(dict(flat(update)))
    return series


def _left_out(live: Rows) -> Rows:
    counts = Counter(
        (sort, update.get("name") or update.get("condition"), update.get("message"))
        for update in live
        if (sort := _sort_of(update)) in UNCOMPARED_UPDATES
    )
    return [
        {"kind": sort, "name": name, "message": message, "count": count, "reason": UNCOMPARED_UPDATES[sort]}
        for (sort, name, message), count in counts.items()
    ]


def parity(live: Rows, references: Rows, excused: Mapping[str, str] | None = None) -> dict[str, Any]:
    """Every field that either side has, kind by kind. Labels and nulls must be equal.

    `excused` names further fields that cannot be compared for this recording, with the reason.
    """
    uncompared = {**UNCOMPARED_FIELDS, **(excused or {})}
    ours = _series(live)
    theirs = _series(plain(references))
    kinds: dict[str, Any] = {}
    for key in sorted({*ours, *theirs}):
        entry = kinds.setdefault(key[0], {"live": 0, "twin": 0, "mismatches": 0, "first_mismatch": None, "fields": {}})
        entry["live"] += len(ours[key])
        entry["twin"] += len(theirs[key])
        for mine, reference in zip_longest(ours[key], theirs[key]):
            for mismatch in _mismatches(mine, reference, uncompared, entry["fields"]):
                entry["mismatches"] += 1
                entry["first_mismatch"] = entry["first_mismatch"] or mismatch
    return {
        "passed": bool(kinds) and not any(entry["mismatches"] for entry in kinds.values()),
        "kinds": kinds,
        "not_compared": {"fields": uncompared, "updates": _left_out(live)},
    }


def _mismatches(
    mine: dict[str, Any] | None, reference: dict[str, Any] | None, uncompared: Mapping[str, str], fields: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    if mine is None or reference is None:
        t = (mine or reference or {})["t"]
        yield {"t": t, "field": "kind", "live": mine and mine["kind"], "twin": reference and reference["kind"]}
        return
    for name in reference | mine:
        live_value = mine.get(name, _ABSENT)
        reference_value = reference.get(name, _ABSENT)
        if name not in uncompared and not _agrees(name, live_value, reference_value, fields):
            yield {"t": mine["t"], "field": name, "live": live_value, "twin": reference_value}


def _agrees(name: str, mine: Any, theirs: Any, fields: dict[str, Any]) -> bool:
    """For numbers, it also keeps the largest difference so far in `fields`."""
    if isinstance(mine, list) and isinstance(theirs, list):
        return all(_agrees(name, *pair, fields) for pair in zip_longest(mine, theirs))
    if name == "time":
        try:
            moment = datetime.fromisoformat(mine)
            expected = datetime.fromisoformat(theirs)
        except TypeError, ValueError:
            return False
        if moment.utcoffset() != expected.utcoffset():
            return False
        mine = moment.timestamp()
        theirs = expected.timestamp()
    if not {type(mine), type(theirs)} <= {int, float}:
        return type(mine) is type(theirs) and mine == theirs
    relative, absolute = TOLERANCES.get(name, DEFAULT_TOLERANCE)
    field = fields.setdefault(
        name, {"relative_tolerance": relative, "absolute_tolerance": absolute, "largest_difference": 0.0}
    )
    field["largest_difference"] = max(field["largest_difference"], abs(mine - theirs))
    return math.isclose(mine, theirs, rel_tol=relative, abs_tol=absolute)
