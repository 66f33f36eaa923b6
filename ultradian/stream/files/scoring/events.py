"""Telling the stages of a list from the events among them, and how long a stage lasts that is only marked."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import lru_cache
from itertools import groupby
from pathlib import Path

from ultradian.errors import InputError, listed
from ultradian.stream.files.scoring.hypnogram import (
    LONGEST_EPOCH_S,
    SLACK_S,
    Rows,
    StageRow,
    UnknownStagesError,
    epochs_from_rows,
    find_epoch,
)
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.numbers import MISSING
from ultradian.stream.stage_names import (
    EVENT,
    UNSCORED,
    begins_with_stage,
    code_key,
    find_stage,
    is_bare_number,
    looks_like_stage,
)

log = logging.getLogger(__name__)

_EVENT_WORDS = re.compile(
    r"lights|light.?o[nf]|licht\b|arousal|pno?ea|desat|spo2|snor|spindle|complex|\bplm|\blm\b|limb|\bleg\b|mcap|"
    r"position|supine|prone|\bleft|\bright|upright|record|\bstart|\bstop|\bend\b|imped|calib|montage|video|stim|"
    r"boundary|\bbad_|eyes|onset|cycle",
    re.IGNORECASE,
)
_MOST_KEPT = 1000  # different names or lengths that are counted
_NEARLY_ALL = 0.9
_LONGEST_MARK_S = 1.0  # some tools give a mark a token duration
_MOST_SHORTFALL_MS = 1000  # of an end that names the epoch's last second or sample
_LEAST_EPOCH_IN_MS = 1000
_LEAST_ROWS_FOR_A_PATTERN = 5


class _Kind(Enum):
    STAGE = auto()  # or a name so like one that the user will be asked about it
    UNSCORED = auto()  # such as "Artefact", which is an event if it lies within a scored epoch
    UNKNOWN = auto()
    EVENT = auto()


def _count[Key](counts: Counter[Key], key: Key) -> None:
    if key in counts or len(counts) < _MOST_KEPT:
        counts[key] += 1


def _commonest(counts: Counter[int]) -> tuple[int, float]:
    """The value, and its share."""
    value, number = counts.most_common(1)[0] if counts else (0, 0)
    return value, number / max(1, counts.total())


@dataclass
class _Survey:
    """How the rows that surely are stages lie in time."""

    first_s: float | None = None
    is_in_order: bool = True
    durations_ms: Counter[int] = field(default_factory=Counter)  # 0 for none
    steps_ms: Counter[int] = field(default_factory=Counter)
    shortfalls_ms: Counter[int] = field(default_factory=Counter)  # from a row's end to the next onset
    repeats: int = 0  # rows with the stage of the row before


class _Sieve:
    """Passes on the rows that are epochs.

    A name that is not known is taken for an epoch if it stands where one is missing, so that the user is asked.
    """

    def __init__(self, path: Path, rows: Rows, options: ReadOptions, only_stages: bool, end_s: float | None) -> None:
        self._path = path
        self._rows = rows
        self._codes = options.stage_codes
        self._only_stages = only_stages
        self._end_s = end_s
        self._kind = lru_cache(maxsize=_MOST_KEPT)(self._find_kind)
        self._must_sort = False
        self._has_doubts = False  # whether any row is not surely a stage
        self.events: Counter[str] = Counter()
        self._survey = self._take_survey()
        if not self._survey.is_in_order and not only_stages:  # lists of events are often grouped by name
            self._must_sort = True
            self._survey = self._take_survey()
        self._settle_lengths(options)
        self._suspects: set[str] = set()
        self._has_doubts = self._has_doubts or not only_stages
        if self._has_doubts:
            self._find_suspects()

    def _find_kind(self, label: str) -> _Kind:
        if said := self._codes.get(code_key(label)):
            return _Kind.EVENT if said == EVENT else _Kind.STAGE
        stage = find_stage(label)
        may_be_an_epoch = self._only_stages and label.lower() == "arousal"  # some scorers give it whole epochs
        if stage is None and _EVENT_WORDS.search(label) and not (may_be_an_epoch or begins_with_stage(label)):
            return _Kind.EVENT
        if looks_like_stage(label) or stage not in (None, UNSCORED):
            return _Kind.STAGE
        if stage is None and label.lower() not in MISSING:
            return _Kind.UNKNOWN
        return _Kind.STAGE if "stage" in label.lower() else _Kind.UNSCORED

    def _candidates(self) -> Iterator[StageRow]:
        rows = (row for row in self._rows() if self._kind(row.label) is not _Kind.EVENT)
        return iter(sorted(rows, key=lambda row: row.onset_s or 0.0)) if self._must_sort else rows

    def _take_survey(self) -> _Survey:
        survey = _Survey()
        latest_s = None
        before = None
        for row in self._candidates() if self._must_sort else self._rows():
            kind = self._kind(row.label)
            onset_s = row.onset_s or 0.0
            self._has_doubts |= kind is not _Kind.STAGE
            if kind is not _Kind.EVENT:
                survey.is_in_order &= latest_s is None or onset_s >= latest_s
                latest_s = onset_s
            if kind is not _Kind.STAGE:
                before = None if self._only_stages and kind is not _Kind.EVENT else before
                continue
            survey.first_s = onset_s if survey.first_s is None else survey.first_s
            _count(survey.durations_ms, round((row.duration_s or 0.0) * 1000))
            if before and (step_s := onset_s - (before.onset_s or 0.0)) > 0:
                _count(survey.steps_ms, round(step_s * 1000))
                _count(survey.shortfalls_ms, round((step_s - (before.duration_s or 0.0)) * 1000))
                survey.repeats += row.label == before.label
            before = row
        return survey

    def _settle_lengths(self, options: ReadOptions) -> None:
        survey = self._survey
        step_ms, step_share = _commonest(survey.steps_ms)
        duration_ms, duration_share = _commonest(survey.durations_ms)
        shortfall_ms, shortfall_share = _commonest(survey.shortfalls_ms)
        is_token = duration_ms <= _LONGEST_MARK_S * 1000 and min(survey.steps_ms, default=0) > 2 * duration_ms
        self._are_marks = duration_share >= _NEARLY_ALL and (duration_ms == 0 or is_token)
        self._token_s = duration_ms / 1000 if self._are_marks else 0.0
        falls_short = not self._are_marks and shortfall_share >= _NEARLY_ALL and 0 < shortfall_ms <= _MOST_SHORTFALL_MS
        self._shortfall_s = shortfall_ms / 1000 if falls_short and step_ms % 500 == 0 else 0.0
        self._marks_each_epoch = step_share >= _NEARLY_ALL and step_ms <= LONGEST_EPOCH_S * 1000
        is_pattern = step_share >= _NEARLY_ALL and survey.repeats >= _LEAST_ROWS_FOR_A_PATTERN
        self._may_have_holes = self._are_marks and self._marks_each_epoch and is_pattern
        self._step_s = step_ms / 1000
        if is_pattern and self._step_s >= _LEAST_EPOCH_IN_MS:
            raise InputError(
                f"{self._path}: its epochs are {self._step_s:g} s apart. Give times in seconds, "
                "or name their unit in the heading, as in 'onset (ms)'."
            )
        lengths_ms = survey.steps_ms if self._are_marks or self._shortfall_s else survey.durations_ms
        usual = Counter({ms: number for ms, number in lengths_ms.items() if ms})
        usual_ms, usual_share = _commonest(usual)
        found_s = find_epoch([usual_ms] if usual_share > 0.5 else usual or [0], options.default_epoch_s)
        self._epoch_s = options.epoch_s or found_s or options.default_epoch_s
        on_grid = sum(number for ms, number in usual.items() if self._is_whole_epochs(ms / 1000))
        self._has_grid = on_grid >= _NEARLY_ALL * usual.total()

    def _is_whole_epochs(self, length_s: float) -> bool:
        return (length_s + SLACK_S) % self._epoch_s <= 2 * SLACK_S

    def _judged(self, rows: Iterator[StageRow]) -> Iterator[tuple[StageRow, bool]]:
        """Each row, and whether it stands as an epoch would."""
        grid_s = self._survey.first_s or 0.0
        covered_s = -float("inf")
        for _, group in groupby(rows, lambda row: round((row.onset_s or 0.0) / SLACK_S)):
            taken = None
            for row in sorted(group, key=lambda row: (self._kind(row.label).value, -(row.duration_s or 0.0))):
                onset_s = row.onset_s or 0.0
                duration_s = row.duration_s if row.duration_s and row.duration_s > self._token_s else 0.0
                is_short = duration_s < self._epoch_s - self._shortfall_s - SLACK_S
                is_covered = taken is not None or onset_s < covered_s - SLACK_S
                kind = self._kind(row.label)
                if kind is _Kind.STAGE:
                    # "REM" is also an eye movement, and "R" a side to lie on.
                    is_event = is_covered and is_short and not (self._are_marks or self._only_stages)
                    stands = not is_event and (taken is None or taken[1:] != row[1:])
                elif is_covered or kind is _Kind.EVENT:
                    stands = False
                else:
                    is_on_grid = not self._has_grid or self._is_whole_epochs(onset_s - grid_s)
                    fits = not duration_s if self._are_marks else not is_short
                    is_in_turn = self._only_stages and (is_on_grid or (duration_s > 0 and not self._are_marks))
                    stands = is_in_turn or (fits and (is_on_grid or abs(onset_s - covered_s) <= SLACK_S))
                if stands and kind is not _Kind.UNKNOWN:
                    taken = row
                    grid_s = onset_s if kind is _Kind.STAGE else grid_s
                    covered_s = onset_s + duration_s
                yield row, stands

    def _find_suspects(self) -> None:
        """Where only changes of stage are marked, an event may fall on the grid by chance, though not every time."""
        standing: Counter[str] = Counter()
        for row in self._rows():
            if self._kind(row.label) is _Kind.EVENT:
                _count(self.events, row.label)
        for row, stands in self._judged(self._candidates()):
            if not stands:
                _count(self.events, row.label)
            elif self._kind(row.label) is _Kind.UNKNOWN:
                _count(standing, row.label)
        is_sure = self._only_stages or not self._are_marks or (self._marks_each_epoch and self._has_grid)
        for label, number in standing.items():
            is_regular = self._has_grid and label not in self.events and (number > 1 or is_bare_number(label))
            if is_sure or is_regular:
                self._suspects.add(label)
        doubtful = [label for label in standing if label not in self._suspects and label not in self.events]
        if self._only_stages:
            doubtful += [label for label in self.events if self._kind(label) is _Kind.UNKNOWN]
        if doubtful and self._survey.first_s is not None:
            log.warning(
                "%s: taken for events, and passed over: %s. If one is a stage, name it in --stage-codes.",
                *(self._path, listed(doubtful, 8)),
            )
        self.events.update({label: number for label, number in standing.items() if label not in self._suspects})
        if self._survey.first_s is None and (numbers := sorted(filter(is_bare_number, {*self.events, *standing}))):
            raise UnknownStagesError(self._path, numbers)

    def _standing(self) -> Iterator[StageRow]:
        if not self._has_doubts:
            return self._rows()
        judged = self._judged(self._candidates())
        return (row for row, stands in judged if stands and self._is_kept(row.label))

    def _is_kept(self, label: str) -> bool:
        if self._kind(label) is _Kind.UNSCORED and self._are_marks and not self._marks_each_epoch:
            return label not in self.events  # one that is an event elsewhere is on the grid by chance
        return self._kind(label) is not _Kind.UNKNOWN or label in self._suspects

    def stages(self) -> Iterator[StageRow]:
        rows = self._standing()
        row = next(rows, None)
        while row:
            following = next(rows, None)
            yield row._replace(duration_s=self._duration_s(row, following))
            row = following

    def _duration_s(self, row: StageRow, following: StageRow | None) -> float | None:
        """None stands for "until the next"."""
        if row.duration_s and row.duration_s > self._token_s:
            return row.duration_s + self._shortfall_s
        onset_s = row.onset_s or 0.0
        if following:
            is_hole = (following.onset_s or 0.0) - onset_s > 1.5 * self._step_s
            return self._step_s if self._may_have_holes and is_hole else None
        if self._end_s is None or self._marks_each_epoch or not self._are_marks:
            return None
        return max(0.0, (self._end_s - onset_s + SLACK_S) // self._epoch_s * self._epoch_s) or None


def from_timed_rows(
    path: Path, name: str, rows: Rows, options: ReadOptions, only_stages: bool = False, end_s: float | None = None
) -> FileSignal:
    """A hypnogram with no start, from rows that all have onsets.

    `only_stages` says that the file claims to hold nothing else. A last mark holds until `end_s`, if that is known.
    """
    sieve = _Sieve(path, rows, options, only_stages, end_s)
    packets = epochs_from_rows(path, sieve.stages, options, options.stage_codes)
    content = FileSignal(name, "stage", None, packets)
    if not sieve.events:
        return content
    names = listed((label for label, _ in sieve.events.most_common()), 8)
    return replace(content, notes=(("Events", f"{sieve.events.total()} passed over: {names}"),))


def stage_marks(path: Path, rows: Rows, options: ReadOptions) -> Rows:
    """The marks that are stages, for a reader that times them itself."""
    return _Sieve(path, rows, options, only_stages=False, end_s=None).stages
