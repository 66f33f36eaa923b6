"""Hypnograms: rows of onset, duration and stage, which become epochs."""

import json
import logging
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import NamedTuple

from ultradian.errors import InputError, listed
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.files.text.numbers import MISSING
from ultradian.stream.packets import Scored
from ultradian.stream.stage_names import EVENT, UNSCORED, code_key, find_stage, is_bare_number

log = logging.getLogger(__name__)

LONGEST_EPOCH_S = 30.0
SLACK_S = 0.11
_LONGEST_ROW_S = 7 * 86400.0
_SHORTEST_USUAL_EPOCH_S = 2.0
_LONGEST_BRIEF_BOUT_S = 2700.0  # any scored recording has a shorter one
_LEAST_COVERED = 0.1  # of the time from the first stage to the last
_MOST_CODES_SHOWN = 12
_FEW_LENGTHS = 3  # of rows. More different ones show that the rows are bouts


class StageRow(NamedTuple):
    """Without an onset, a row follows the one before. Without a duration, it lasts until the next."""

    place: str
    onset_s: float | None
    duration_s: float | None
    label: str


type Rows = Callable[[], Iterator[StageRow]]


class UnknownStagesError(InputError):
    """The file is a hypnogram, but the user has to say what its `labels` mean."""

    def __init__(self, path: Path, labels: list[str]) -> None:
        self.path = path
        self.labels = labels
        if all(is_bare_number(label) for label in labels):
            cause = f"the stage codes {listed(labels)} are bare numbers, which differ between tools"
        else:
            cause = f"the stages {listed(labels, 8)} are not known"
        self.stated = _stated_codes(path, labels)
        # No meaning is offered as an example, since it would be copied, and be wrong for some tools.
        keys = (code_key(label)[:40] for label in labels[:_MOST_CODES_SHOWN])
        blanks = ",".join(f"{key if key.isprintable() else 'NAME'}=STAGE" for key in keys)
        advice = (
            f"by the JSON file beside it, --stage-codes {self.stated}"
            if self.stated
            else f'--stage-codes "{blanks}", with W, N1, N2, N3, NREM, REM or {UNSCORED} for each STAGE, '
            f"or {EVENT} for a heading or an event that takes up no epoch"
        )
        super().__init__(f"{path}: {cause}. Say what each means: {advice}")

    def __reduce__(self) -> tuple[type, tuple[Path, list[str]]]:
        return type(self), (self.path, self.labels)


def _stated_codes(path: Path, labels: list[str]) -> str | None:
    """BIDS keeps the meaning of its codes in a JSON file. It is offered, not assumed."""
    for sidecar in sorted(path.parent.glob("*events.json"))[:5]:
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            for column in json.loads(sidecar.read_bytes()).values():
                levels = column["Levels"] if isinstance(column, dict) and "Levels" in column else {}
                stages = {code: find_stage(name) for code, name in levels.items()}
                if all(stages.get(label) for label in labels):
                    return ",".join(f"{code}={stage}" for code, stage in stages.items() if stage)
    return None


def epochs_from_rows(
    path: Path, rows: Rows, options: ReadOptions, codes: Mapping[str, str]
) -> Callable[[], Iterator[Scored]]:
    """Check all rows now, so that a bad one is found before any result is given."""
    fallback_s = options.epoch_s or options.default_epoch_s
    events = {key for key, meaning in codes.items() if meaning == EVENT}

    def spans() -> Iterator[tuple[float, float, str]]:
        kept = (row for row in rows() if code_key(row.label) not in events) if events else rows()
        return _spans(path, kept, fallback_s)

    labels: set[str] = set()
    lengths_ms: set[int] = set()
    last_ms = 0
    first_s = None
    end_s = 0.0
    covered_s = 0.0
    for onset_s, duration_s, label in spans():
        first_s = onset_s if first_s is None else first_s
        end_s = onset_s + duration_s
        covered_s += duration_s
        if len(labels) < 100:
            labels.add(label)
        if last_ms and len(lengths_ms) < 1000:
            lengths_ms.add(last_ms)  # a last row may be cut short, and says nothing of the epoch
        last_ms = round(duration_s * 1000)
    if not labels:
        raise InputError(f"{path}: there are no stages in it.")
    stages = _name_stages(path, labels, codes)
    epoch_s = options.epoch_s or find_epoch(lengths_ms or {last_ms}, options.default_epoch_s)
    is_too_brief = len(lengths_ms) > _FEW_LENGTHS and median(lengths_ms) < 1000 * epoch_s
    if (epoch_s < _SHORTEST_USUAL_EPOCH_S and not options.epoch_s) or is_too_brief:
        log.warning(
            "%s: some of its stages last only %g s. If its times are minutes, head them as in 'onset (min)', "
            "and if they count epochs, as in 'onset (epochs)' and 'duration (epochs)'.",
            *(path, min(lengths_ms or {last_ms}) / 1000),
        )
    if len(lengths_ms) > 1 and min(lengths_ms) > _LONGEST_BRIEF_BOUT_S * 1000:
        log.warning(
            "%s: its shortest stage lasts %g min. If its times are not seconds, head them as in 'onset (ms)'.",
            *(path, min(lengths_ms) / 60_000),
        )
    if covered_s < _LEAST_COVERED * (end_s - (first_s or 0.0)):
        log.warning(
            "%s: its stages leave most of its time unscored. Check that onsets and durations are seconds.", path
        )

    def packets() -> Iterator[Scored]:
        for onset_s, duration_s, label in spans():
            whole, rest_s = divmod(duration_s + SLACK_S, epoch_s)
            stage = stages.get(label) or _name_stages(path, {label}, codes)[label]
            for number in range(int(whole)):
                yield Scored(onset_s + number * epoch_s, epoch_s, stage)
            if rest_s > 2 * SLACK_S:
                yield Scored(onset_s + whole * epoch_s, round(rest_s - SLACK_S, 6), stage)

    return packets


def _spans(path: Path, rows: Iterator[StageRow], epoch_s: float) -> Iterator[tuple[float, float, str]]:
    end_s = None
    step_s = epoch_s
    row = next(rows, None)
    while row:
        following = next(rows, None)
        onset_s = (end_s or 0.0) if row.onset_s is None else row.onset_s
        duration_s = row.duration_s
        if duration_s is None:
            if following and following.onset_s is not None:
                duration_s = following.onset_s - onset_s
                step_s = duration_s if 0 < duration_s <= LONGEST_EPOCH_S else step_s
                if duration_s <= 0:
                    raise InputError(f"{path}, {following.place}: it is no later than the row before. Sort by time.")
            else:
                duration_s = step_s
        if end_s is not None and onset_s < end_s - SLACK_S:
            raise InputError(
                f"{path}, {row.place}: it begins at {onset_s:g} s, before the row above ends at {end_s:g} s. "
                "Sort the rows by time, remove overlaps, and give onsets in seconds."
            )
        if not abs(onset_s) < 1e9:
            raise InputError(f"{path}, {row.place}: a stage cannot begin at {onset_s:g} s.")
        if not 2 * SLACK_S < duration_s <= _LONGEST_ROW_S:
            raise InputError(f"{path}, {row.place}: a stage cannot last {duration_s:g} s. Give durations in seconds.")
        yield onset_s, duration_s, row.label
        end_s = onset_s + duration_s
        row = following


def find_epoch(lengths_ms: Collection[int], default_s: float) -> float:
    if len(lengths_ms) == 1 and max(lengths_ms) <= LONGEST_EPOCH_S * 1000:
        return max(lengths_ms) / 1000
    common_s = math.gcd(*lengths_ms) / 1000
    fits = common_s == min(lengths_ms) / 1000 or common_s >= 2
    return common_s if fits and common_s % default_s and common_s <= LONGEST_EPOCH_S else default_s


def _name_stages(path: Path, labels: set[str], codes: Mapping[str, str]) -> dict[str, str]:
    stages = {label: find_stage(label, codes) or (UNSCORED if label.lower() in MISSING else "") for label in labels}
    unknown = sorted(label for label, stage in stages.items() if not stage)
    if unknown:
        raise UnknownStagesError(path, unknown)
    if {"N1", "N2"} & set(stages.values()):  # slow-wave sleep is all of a rodent's NREM, but only a person's deepest
        stages |= {label: "N3" for label in labels if code_key(label) in {"sws", "slowwave"} - codes.keys()}
    return stages
