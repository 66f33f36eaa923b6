"""Hypnograms: rows of onset, duration and stage, which become epochs."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from ultradian.errors import InputError, listed
from ultradian.stream.files.edf_file import EdfFile
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.numbers import MISSING
from ultradian.stream.files.text.table import Table
from ultradian.stream.files.text.times import find_time_column, read_duration
from ultradian.stream.packets import Scored
from ultradian.stream.stage_names import UNSCORED, find_stage, is_bare_number

STAGE_NAMES = ("stage", "sleepstage", "stagehum", "score", "state", "label", "description", "trialtype")
_LONGEST_EPOCH_S = 30.0
_LONGEST_ROW_S = 7 * 86400.0
_SLACK_S = 0.11


class StageRow(NamedTuple):
    """Without an onset, a row follows the one before. Without a duration, it lasts until the next."""

    place: str
    onset_s: float | None
    duration_s: float | None
    label: str


class UnknownStagesError(InputError):
    """The file is a hypnogram, but the user has to say what its `labels` mean."""

    def __init__(self, path: Path, labels: list[str]) -> None:
        self.path = path
        self.labels = labels
        if all(is_bare_number(label) for label in labels):
            cause = f"the stage codes {listed(labels)} are bare numbers, which differ between tools"
            example = "0=W,1=N1,2=N2,3=N3,4=REM" if "0" in labels else "1=W,2=NREM,3=REM,4=unscored"
        else:
            cause = f"the stages {listed(labels, 8)} are not known"
            example = f'"{labels[-1][:40]}=unscored"'
        self.stated = _stated_codes(path, labels)
        advice = (
            f"by the JSON file beside it, --stage-codes {self.stated}"
            if self.stated
            else f"for example --stage-codes {example}"
        )
        super().__init__(f"{path}: {cause}. Say what each means: {advice}")

    def __reduce__(self) -> tuple[type, tuple[Path, list[str]]]:
        return type(self), (self.path, self.labels)


def _stated_codes(path: Path, labels: list[str]) -> str | None:
    """BIDS keeps the meaning of its codes in a JSON file. It is offered, not assumed."""
    for sidecar in sorted(path.parent.glob("*events.json"))[:5]:
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            for column in json.loads(sidecar.read_bytes()).values():
                if "Levels" in column and column["Levels"].keys() >= set(labels):
                    return ",".join(f"{code}={find_stage(name) or UNSCORED}" for code, name in column["Levels"].items())
    return None


def from_annotations(edf: EdfFile, options: ReadOptions) -> FileSignal:
    """Annotations that name no stage are other events, and are passed over."""

    def rows() -> Iterator[StageRow]:
        for onset_s, duration_s, text in edf.annotations():
            if find_stage(text, options.stage_codes):
                yield StageRow(f"the annotation at {onset_s:g} s", onset_s, duration_s or None, text)

    in_order = all((a.onset_s or 0) <= (b.onset_s or 0) for a, b in pairwise(rows()))
    ordered = rows if in_order else lambda: iter(sorted(rows(), key=lambda row: row.onset_s or 0.0))
    packets = epochs_from_rows(edf.path, ordered, options, options.stage_codes)
    return FileSignal("EDF+ annotations", "stage", edf.start(options.zone), packets)


def from_table(table: Table, name: str, options: ReadOptions, stage: int | None = None) -> FileSignal:
    stage = table.find(*STAGE_NAMES) if stage is None else stage
    duration = table.find("duration", "dur", "length")
    times = find_time_column(table, options)
    end = table.find("end", "endtime", "stop") if duration is None and times and times.is_numeric else None
    assert stage is not None

    def rows() -> Iterator[StageRow]:
        onset = times.reader() if times else None
        for line, cells in table.rows():
            onset_s = onset(line, cells) if onset else None
            duration_s = None if duration is None else read_duration(table, duration, line, cells)
            if end is not None and times:
                duration_s = (table.number(line, cells[end]) - times.zero) * times.scale - (onset_s or 0.0)
            yield StageRow(f"line {line}", onset_s, duration_s, cells[stage].strip())

    packets = epochs_from_rows(table.path, rows, options, options.stage_codes)
    return FileSignal(name, "stage", times.start if times else None, packets, clock_s=times.clock_s if times else None)


def epochs_from_rows(
    path: Path, rows: Callable[[], Iterator[StageRow]], options: ReadOptions, codes: Mapping[str, str]
) -> Callable[[], Iterator[Scored]]:
    """Check all rows now, so that a bad one is found before any result is given."""
    fallback_s = options.epoch_s or options.default_epoch_s
    labels: set[str] = set()
    lengths_ms: set[int] = set()
    last_ms = 0
    for _, duration_s, label in _spans(path, rows(), fallback_s):
        if len(labels) < 100:
            labels.add(label)
        if last_ms and len(lengths_ms) < 1000:
            lengths_ms.add(last_ms)  # a last row may be cut short, and says nothing of the epoch
        last_ms = round(duration_s * 1000)
    if not labels:
        raise InputError(f"{path}: there are no stages in it.")
    stages = _name_stages(path, labels, codes)
    epoch_s = options.epoch_s or _find_epoch(lengths_ms or {last_ms}, options.default_epoch_s)

    def packets() -> Iterator[Scored]:
        for onset_s, duration_s, label in _spans(path, rows(), fallback_s):
            whole, rest_s = divmod(duration_s + _SLACK_S, epoch_s)
            stage = stages.get(label) or _name_stages(path, {label}, codes)[label]
            for number in range(int(whole)):
                yield Scored(onset_s + number * epoch_s, epoch_s, stage)
            if rest_s > 2 * _SLACK_S:
                yield Scored(onset_s + whole * epoch_s, round(rest_s - _SLACK_S, 6), stage)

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
                step_s = duration_s if 0 < duration_s <= _LONGEST_EPOCH_S else step_s
                if duration_s <= 0:
                    raise InputError(f"{path}, {following.place}: it is no later than the row before. Sort by time.")
            else:
                duration_s = step_s
        if end_s is not None and onset_s < end_s - _SLACK_S:
            raise InputError(
                f"{path}, {row.place}: it begins at {onset_s:g} s, before the row above ends at {end_s:g} s. "
                "Sort the rows by time, remove overlaps, and give onsets in seconds."
            )
        if not abs(onset_s) < 1e9:
            raise InputError(f"{path}, {row.place}: a stage cannot begin at {onset_s:g} s.")
        if not 2 * _SLACK_S < duration_s <= _LONGEST_ROW_S:
            raise InputError(f"{path}, {row.place}: a stage cannot last {duration_s:g} s. Give durations in seconds.")
        yield onset_s, duration_s, row.label
        end_s = onset_s + duration_s
        row = following


def _find_epoch(lengths_ms: set[int], default_s: float) -> float:
    if len(lengths_ms) == 1 and max(lengths_ms) <= _LONGEST_EPOCH_S * 1000:
        return max(lengths_ms) / 1000
    common_s = math.gcd(*lengths_ms) / 1000
    fits = common_s == min(lengths_ms) / 1000 or common_s >= 2
    return common_s if fits and common_s % default_s and common_s <= _LONGEST_EPOCH_S else default_s


def _name_stages(path: Path, labels: set[str], codes: Mapping[str, str]) -> dict[str, str]:
    stages = {label: find_stage(label, codes) or (UNSCORED if label.lower() in MISSING else "") for label in labels}
    unknown = sorted(label for label, stage in stages.items() if not stage)
    if unknown:
        raise UnknownStagesError(path, unknown)
    return stages
