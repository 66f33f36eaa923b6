"""One recording, reduced to the little that the analyses need."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import cached_property, lru_cache
from typing import Any

import msgspec
import numpy as np

from ultradian.errors import InputError
from ultradian.offline import piecewise
from ultradian.offline.cohort.covariates import Covariates
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.recorded import Recorded, Signal, epochs_of
from ultradian.offline.reference import paper_forms, staging, wrist
from ultradian.offline.reference.species import species_warnings
from ultradian.offline.restage import restage as with_hindsight
from ultradian.offline.spectra import (
    BRIEF_WAKE,
    Excerpt,
    Spectrum,
    band_powers,
    blocks_of_signal,
    is_brief_wake,
    liveliest_excerpt,
    stage_spectra,
)
from ultradian.offline.trials import Trial
from ultradian.online.current_hypnogram import Review
from ultradian.online.settings import Settings
from ultradian.online.summary.periods import find_periods
from ultradian.online.summary.statistics import PHASES, sleep_statistics
from ultradian.stream.codec import Array
from ultradian.stream.events import EegBlock
from ultradian.stream.stage_names import UNSCORED
from ultradian.stream.timing.zones import find_zone, local_time

log = logging.getLogger(__name__)

WINDOWS_S = (2.0, 4.0, 6.0, 8.0, 10.0)

_ROUNDING_S = 0.001

type Stager = Callable[[Signal, Array, Settings], Epochs]  # takes the conditions of the lead's windows


class Logbook(msgspec.Struct):
    """What is known of a session besides its signals. Of files, that is little more than their names."""

    files: list[str] = []
    session: str = ""
    simulated: bool = False
    notes: list[tuple[float, str]] = []  # time and text
    lights_off_s: float | None = None
    lights_on_s: float | None = None
    corrected: list[tuple[float, float, str]] = []  # start, end and stage of each corrected epoch
    remarks: list[str] = []  # warnings about the data
    restaged: bool = False  # the model has scored it anew, with hindsight


class Summary(msgspec.Struct, dict=True):
    """Its parts are filled in turn, the stages first. Times are in seconds from `start`, which is in Unix time."""

    subject: str
    group: str
    condition: str
    start: float
    settings_json: str
    stage_source: str | None = None  # "model" if the model scored any of it
    stages: list[str] = []
    durations_s: list[float] = []
    stage_origin_s: float = 0.0
    source_s: dict[str, float] = {}  # how much of the hypnogram is given, the model's or corrected
    eeg_origin_s: float = 0.0
    eeg_unit: str | None = None
    window_starts_s: Array = msgspec.field(default_factory=lambda: np.empty(0))
    delta: Array = msgspec.field(default_factory=lambda: np.empty(0))  # power in each window, NaN in a bad one
    spectra: list[Spectrum] = []
    brief_wake: list[Spectrum] = []  # its windows count in the spectrum of wake too
    excerpt: Excerpt | None = None
    ratios: dict[str, Array] = {}  # by window length
    fractal: dict[str, list[Any]] = {}  # columns
    bins: dict[str, Array] = {}
    bouts: list[tuple[int, int]] = []
    bout_method: str | None = None
    quality_s: dict[str, dict[str, float]] = {}  # the time that each signal spent in each condition
    logbook: Logbook = msgspec.field(default_factory=Logbook)
    faults: list[tuple[str, str]] = []  # what could not be computed, and why
    band_power: dict[str, Array] = {}  # by band, in each window, and NaN in a bad one
    covariates: Covariates = msgspec.field(default_factory=Covariates)
    trials: list[Trial] = []

    @property
    def settings(self) -> Settings:
        return _settings(self.settings_json)

    @property
    def epochs(self) -> Epochs:
        return Epochs(np.array(self.stages, str), np.array(self.durations_s), self.stage_origin_s)

    @property
    def name(self) -> str:
        return f"{self.subject} {self.condition}".strip()

    @property
    def is_scored(self) -> bool:
        """Whether any epoch has a stage."""
        return any(stage != UNSCORED for stage in self.stages)

    @property
    def has_both_phases(self) -> bool:
        """Whether it has stages in the light and in the dark."""
        return sum(phase["share"]["W"] is not None for phase in self.statistics["phases"]) == len(PHASES)

    @cached_property
    def statistics(self) -> dict[str, Any]:
        """The usual statistics of its hypnogram."""
        starts_s = self.epochs.ends_s - self.durations_s
        settings = self.settings
        return sleep_statistics(
            zip(starts_s.tolist(), self.durations_s, self.stages, strict=True),
            self.start,
            settings.timezone,
            species=settings.species,
            lights=settings.lights,
            phase=settings.phase,
            lights_off_s=self.logbook.lights_off_s,
            lights_on_s=self.logbook.lights_on_s,
        )

    def moment(self, t: float) -> datetime:
        return local_time(self.start + t, find_zone(self.settings.timezone))

    def hours(self, t: Array) -> Array:
        """The local time of day."""
        return np.array([moment.hour + moment.minute / 60 for moment in map(self.moment, t)])

    def phases(self, t: Array, unknown: str = "light") -> Array:
        """The light phase at each time. It is `unknown` if the settings do not say."""
        settings = self.settings
        if not settings.lights or not len(t):
            return np.full(len(t), settings.phase or unknown)
        periods = list(find_periods(t.min(), t.max() + 1, self.start, find_zone(settings.timezone), settings.lights))
        places = np.searchsorted([period.end_s for period in periods], t, "right")
        return np.array([period.phase for period in periods], str)[places]

    def window_stages(self, starts_s: Array) -> Array:
        """The stage of each window, or "" if it is bad, unscored, in two stages or outside the lights marks."""
        length_s = self.settings.windows.length_s
        first, middle, last = self.epochs.at(starts_s + np.c_[[_ROUNDING_S, length_s / 2, length_s - _ROUNDING_S]])
        nearest = np.searchsorted(self.window_starts_s, starts_s - length_s / 2)
        is_known = np.abs(np.append(self.window_starts_s, np.inf)[nearest] - starts_s) <= length_s / 2
        is_clean = is_known & np.isfinite(np.append(self.delta, np.nan)[nearest])
        middles_s = starts_s + length_s / 2
        is_counted = (middles_s >= self.statistics["start"]) & (middles_s < self.statistics["end"])
        return np.where(is_clean & is_counted & (first == middle) & (middle == last) & (first != UNSCORED), first, "")


_settings = lru_cache(maxsize=256)(Settings.model_validate_json)


def by_group(summaries: Sequence[Summary]) -> dict[str, list[Summary]]:
    """Species are never pooled."""
    grouped = defaultdict(list)
    mixed = len({summary.settings.species for summary in summaries}) > 1
    for summary in summaries:
        grouped[(summary.group or "all") + (f" ({summary.settings.species})" if mixed else "")].append(summary)
    return dict(grouped)


def names_of(summaries: Sequence[Summary]) -> list[str]:
    """A name for each that no other has. A subject's several recordings are told apart by their starts."""
    counts = Counter(summary.name for summary in summaries)
    seen: Counter[str] = Counter()
    names = []
    for summary in summaries:
        name = summary.name + (f" {summary.moment(0):%Y-%m-%d %H:%M}" if counts[summary.name] > 1 else "")
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


@contextmanager
def contained(what: str, faults: list[tuple[str, str]]) -> Iterator[None]:
    """A fault within is logged and added to `faults`, and costs no other part of the report."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        log.warning("%s is left out, because of a fault in Ultradian (%s).", what, cause)
        log.debug("The fault's traceback:", exc_info=True)
        faults.append((what, cause))


def empty_summary(subject: str, group: str, condition: str, start: float, settings: Settings) -> Summary:
    portable = settings.model_copy(update={"stager": None, "forecast": None})
    return Summary(subject, group, condition, start, portable.model_dump_json())


def summarise(
    subject: str, group: str, condition: str, recorded: Recorded, settings: Settings, restage: bool = False
) -> Summary:
    """The model scores the EEG if there are no stages to take. With `restage` it always does, and with hindsight."""
    summary = _with_known_stages(subject, group, condition, recorded, settings)
    stager: Stager | None = _as_if_live if _needs_the_model(recorded, settings) else None
    if restage and recorded.eeg:
        stager = with_hindsight
        summary.logbook.restaged = True
    elif restage:
        summary.logbook.remarks.append("It is not scored anew, because there is no EEG, or that has been pruned.")
    if recorded.eeg:
        with contained(f"The EEG of {summary.name}", summary.faults):
            _add_eeg(summary, recorded.eeg, settings, stager)
    with contained(f"The activity of {summary.name}", summary.faults):
        activity = piecewise.activity(recorded, settings)
        if activity is not None:
            _add_activity(summary, activity, settings)
    return summary


def summarise_stages(subject: str, group: str, condition: str, recorded: Recorded, settings: Settings) -> Summary:
    """With the hypnogram alone, which is all that the usual statistics need."""
    summary = _with_known_stages(subject, group, condition, recorded, settings)
    if recorded.eeg and _needs_the_model(recorded, settings):
        conditions = piecewise.conditions(recorded.eeg, 0, settings)
        if len(conditions):
            _set_model_stages(summary, _as_if_live(recorded.eeg, conditions, settings))
    return summary


def _needs_the_model(recorded: Recorded, settings: Settings) -> bool:
    if recorded.review and recorded.review.epochs:
        return False
    return settings.stages == "model" or (settings.stages == "auto" and not recorded.stages)


def _with_known_stages(subject: str, group: str, condition: str, recorded: Recorded, settings: Settings) -> Summary:
    summary = empty_summary(subject, group, condition, recorded.start, settings)
    summary.logbook.remarks += recorded.remarks
    if recorded.stages:
        _set_stages(summary, recorded.stages, {"given": float(recorded.stages.durations_s.sum())})
    if recorded.review:
        add_review(summary, recorded.review)
    return summary


def _set_stages(summary: Summary, epochs: Epochs, source_s: Mapping[str, float]) -> None:
    summary.stages = epochs.stages.tolist()
    summary.durations_s = epochs.durations_s.tolist()
    summary.stage_origin_s = float(epochs.origin_s)
    summary.source_s = {source: seconds for source, seconds in source_s.items() if seconds > 0}
    summary.stage_source = "model" if "model" in summary.source_s else "given"


def add_review(summary: Summary, review: Review) -> None:
    """A stored session's current hypnogram, lights marks and notes."""
    logbook = summary.logbook
    logbook.notes = [(note.start, note.text) for note in review.notes]
    logbook.lights_off_s = review.lights_off_s
    logbook.lights_on_s = review.lights_on_s
    logbook.corrected = [(one.start, one.end, one.stage) for one in review.epochs if one.source == "correction"]
    if review.epochs:
        _set_stages(summary, epochs_of(review), review.source_s())


def _as_if_live(eeg: Signal, conditions: Array, settings: Settings) -> Epochs:
    return staging.score(eeg, conditions, settings).epochs


def _set_model_stages(summary: Summary, epochs: Epochs) -> None:
    """They replace those that the summary has, but corrections stay on top."""
    if not len(epochs.stages):
        return
    stages = epochs.stages.astype(object)
    middles_s = epochs.ends_s - epochs.durations_s / 2
    is_corrected = np.zeros(len(stages), bool)
    for start_s, end_s, stage in summary.logbook.corrected:
        inside = slice(*np.searchsorted(middles_s, [start_s, end_s]))
        stages[inside] = stage
        is_corrected[inside] = True
    source_s = {
        "model": float(epochs.durations_s @ ~is_corrected),
        "correction": float(epochs.durations_s @ is_corrected),
    }
    _set_stages(summary, Epochs(stages, epochs.durations_s, epochs.origin_s), source_s)


def add_spectra(summary: Summary, blocks: Iterable[EegBlock]) -> None:
    """It needs the stages, and `delta` to tell which windows are clean."""
    window_s = summary.settings.windows.length_s

    def classify(starts_s: Array) -> tuple[Array, Array]:
        return summary.window_stages(starts_s), summary.phases(starts_s + window_s / 2, unknown="")

    if summary.stages and len(summary.delta):
        summary.spectra = stage_spectra(blocks, window_s, classify)


def _add_brief_wake(summary: Summary, eeg: Signal) -> None:
    if not summary.spectra:
        return
    window_s = summary.settings.windows.length_s
    starts_s = summary.window_starts_s
    is_brief = (summary.window_stages(starts_s) == "W") & is_brief_wake(summary.epochs, starts_s + window_s / 2)

    def classify(own_starts_s: Array) -> tuple[Array, Array]:
        numbers = np.rint((own_starts_s - eeg.origin_s) / window_s)
        return np.where(np.isin(numbers, np.flatnonzero(is_brief)), BRIEF_WAKE, ""), np.full(len(numbers), "")

    summary.brief_wake = stage_spectra(blocks_of_signal(eeg), window_s, classify)


def _add_eeg(summary: Summary, eeg: Signal, settings: Settings, stager: Stager | None) -> None:
    """The signal may be weeks long and lie in a file, so nothing here reads a channel from end to end."""
    window_s = settings.windows.length_s
    conditions = np.array([piecewise.conditions(eeg, channel, settings) for channel in range(eeg.layout.eeg_count)])
    is_clean = conditions == "ok"
    if not is_clean.size:
        summary.logbook.remarks.append(f"The EEG is not analysed: it is shorter than one window of {window_s:g} s.")
        return
    summary.eeg_origin_s = eeg.origin_s
    summary.eeg_unit = eeg.layout.units[0]
    for channel, own in zip(eeg.layout.channels, conditions, strict=False):
        name = channel if channel.startswith("EEG") else f"EEG {channel}"
        summary.quality_s[name] = {condition: count * window_s for condition, count in Counter(own).items()}
    summary.logbook.remarks += [row["message"] for row in species_warnings(eeg, is_clean[0], settings)]
    if stager:
        with contained(f"The staging of {summary.name}", summary.faults):
            _set_model_stages(summary, stager(eeg, conditions[0], settings))
    with contained(f"The theta/delta ratio of {summary.name}", summary.faults):
        summary.ratios = _ratios(eeg, is_clean[0], settings)
        summary.excerpt = liveliest_excerpt(eeg, summary.ratios[f"{window_s:g}"], window_s)
    with contained(f"The fractal analysis of {summary.name}", summary.faults):
        summary.fractal = paper_forms.fractal_windows(eeg, is_clean, settings).to_dict("list")
    with contained(f"The spectrum of {summary.name}", summary.faults):
        summary.delta = np.where(is_clean[0], piecewise.delta_power(eeg, settings), np.nan)
        summary.window_starts_s = eeg.origin_s + window_s * np.arange(len(summary.delta))
        add_spectra(summary, blocks_of_signal(eeg))
        _add_brief_wake(summary, eeg)
        summary.band_power = band_powers(eeg, window_s, is_clean[0])


def _ratios(eeg: Signal, good: Array, s: Settings) -> dict[str, Array]:
    powers = piecewise.zero_phase_powers(eeg, {*WINDOWS_S, s.windows.length_s}, s)
    result = {}
    bad = np.r_[0, np.cumsum(~good), np.sum(~good) + 1]
    for length_s, (delta, theta) in powers.items():
        edges = np.arange(len(delta) + 1) * length_s / s.windows.length_s
        touched = (
            bad[np.minimum(np.ceil(edges[1:] - 1e-9), len(good) + 1).astype(int)] > bad[(edges[:-1] + 1e-9).astype(int)]
        )
        result[f"{length_s:g}"] = theta / np.where(touched | (delta <= 0), np.nan, delta)
    return result


def _add_activity(summary: Summary, count_epochs: Array, settings: Settings) -> None:
    bin_s = settings.lids.bin_s
    bins = paper_forms.bins_with_hindsight(count_epochs, summary.start, settings)
    if not len(bins):
        summary.logbook.remarks.append(f"The activity is not analysed: it fills no bin of {bin_s / 60:g} min.")
        return
    summary.bins = {name: bins[name].to_numpy() for name in ("t", "counts", "lids_raw", "lids", "off_wrist")}
    conditions = np.select([bins.off_wrist, bins.counts.isna()], ["off_wrist", "missing"], "ok")
    summary.quality_s["Activity"] = {name: count * bin_s for name, count in Counter(conditions.tolist()).items()}
    if bins.counts.count() * bin_s >= settings.sleep_bouts.min_trend_s:
        bouts = paper_forms.sleep_bouts(bins.counts, settings)
        summary.bout_method = "paper"
    else:
        bouts = [(bout["first"], bout["stop"]) for bout in wrist.live_bouts(bins, settings)]
        summary.bout_method = "fixed threshold"
    summary.bouts = [(int(first), int(stop)) for first, stop in bouts]
