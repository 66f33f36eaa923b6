"""One recording, reduced to the little that the analyses need."""

from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from ultradian.offline.hypnograms import Epochs
from ultradian.offline.recorded import Recorded, Signal
from ultradian.offline.reference import paper_forms, staging, windows, wrist
from ultradian.offline.reference.batch import conditions_of
from ultradian.offline.reference.species import species_warnings
from ultradian.online.rem.lights import parse_lights, phase_at
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array
from ultradian.stream.timing.zones import find_zone, local_time

WINDOWS_S = (2.0, 4.0, 6.0, 8.0, 10.0)


class Summary(msgspec.Struct):
    subject: str
    group: str
    condition: str
    start: float
    settings_json: str
    stage_source: str | None = None
    stages: list[str] = []
    durations_s: list[float] = []
    stage_origin_s: float = 0.0
    eeg_origin_s: float = 0.0
    ratios: dict[str, Array] = {}  # by window length
    fractal: dict[str, list[Any]] = {}  # columns
    bins: dict[str, Array] = {}
    bouts: list[tuple[int, int]] = []
    bout_method: str | None = None
    warnings: list[str] = []  # about the signal

    @property
    def settings(self) -> Settings:
        return _settings(self.settings_json)

    @property
    def epochs(self) -> Epochs:
        return Epochs(np.array(self.stages, str), np.array(self.durations_s), self.stage_origin_s)

    def hours(self, t: Array) -> Array:
        """The local time of day."""
        zone = find_zone(self.settings.timezone)
        return np.array([(m := local_time(self.start + x, zone)).hour + m.minute / 60 for x in t])

    def phases(self, t: Array) -> Array:
        s = self.settings
        if not s.lights:
            return np.full(len(t), s.phase or "light")
        zone = find_zone(s.timezone)
        lights = parse_lights(s.lights)
        return np.array([phase_at(local_time(self.start + x, zone), lights) for x in t], str)


_settings = lru_cache(maxsize=256)(Settings.model_validate_json)


def _ratios(eeg: Signal, good: Array, s: Settings) -> dict[str, Array]:
    filtered = paper_forms.zero_phase(eeg)
    result = {}
    bad = np.r_[0, np.cumsum(~good), np.sum(~good) + 1]
    for length_s in {*WINDOWS_S, s.windows.length_s}:
        delta, theta = windows.band_powers(filtered, eeg, length_s, s)
        edges = np.arange(len(delta) + 1) * length_s / s.windows.length_s
        touched = (
            bad[np.minimum(np.ceil(edges[1:] - 1e-9), len(good) + 1).astype(int)] > bad[(edges[:-1] + 1e-9).astype(int)]
        )
        result[f"{length_s:g}"] = theta / np.where(touched | (delta <= 0), np.nan, delta)
    return result


def summarise(subject: str, group: str, condition: str, recorded: Recorded, s: Settings) -> Summary:
    portable = s.model_copy(update={"stager": None, "forecast": None})
    summary = Summary(subject, group, condition, recorded.start, portable.model_dump_json())
    epochs = recorded.stages
    summary.stage_source = "given" if epochs else None
    if eeg := recorded.eeg:
        conditions = conditions_of(eeg, s)
        summary.eeg_origin_s = eeg.origin_s
        summary.warnings += [row["message"] for row in species_warnings(eeg, conditions[0] == "ok", s)]
        summary.ratios = _ratios(eeg, conditions[0] == "ok", s)
        summary.fractal = paper_forms.fractal_windows(eeg, conditions == "ok", s).to_dict("list")
        if s.stages == "model" or (s.stages == "auto" and not epochs):
            epochs = staging.score(eeg, conditions[0], s)[0]
            summary.stage_source = "model"
    if epochs:
        summary.stages = epochs.stages.tolist()
        summary.durations_s = epochs.durations_s.tolist()
        summary.stage_origin_s = float(epochs.origin_s)
    if activity := wrist.activity_of(recorded, s):
        bins = paper_forms.bins_with_hindsight(activity[1], recorded.start, s)
        summary.bins = {name: bins[name].to_numpy() for name in ("t", "counts", "lids_raw", "lids", "off_wrist")}
        if bins.counts.count() * s.lids.bin_s >= s.sleep_bouts.min_trend_s:
            bouts = paper_forms.sleep_bouts(bins.counts, s)
            summary.bout_method = "paper"
        else:
            bouts = [(b["first"], b["stop"]) for b in wrist.live_bouts(bins, s)]
            summary.bout_method = "fixed threshold"
        summary.bouts = [(int(first), int(stop)) for first, stop in bouts]
    return summary
