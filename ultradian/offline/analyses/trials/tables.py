"""Trials as tables: one row for each, and the stages and the EEG round each one's onset."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from msgspec.structs import asdict

from ultradian.offline.analyses.summary import Summary
from ultradian.offline.trials import ROUNDING_S
from ultradian.stream.codec import Array
from ultradian.stream.packets import EPOCH_S, Species
from ultradian.stream.stage_names import STAGES, UNSCORED

WINDOW_S = {"human": 300.0, "mouse": 60.0, "rat": 60.0}  # before and after the onset, for the tests
COMPARED = ("delivered", "sham", "rehearsed")

_WINDOWS_AFTER = 2  # in the time courses
_LEAST_COVERAGE = 0.5  # of a window, by scored epochs
_NUMBERS = ("start_s", "end_s", "on_s", "off_s")


@dataclass(frozen=True)
class Courses:
    """By stage, 100 or 0; and by band, dB over the trial's own mean before the onset. Each has a row for each trial."""

    offsets_s: Array
    values: dict[str, Array]


def trial_table(summary: Summary) -> pd.DataFrame:
    """Every trial, with the stage that the current hypnogram has where the trigger saw `live_stage`."""
    table = pd.DataFrame(map(asdict, summary.trials)).astype(dict.fromkeys(_NUMBERS, float))
    table.insert(0, "subject", summary.subject)
    table.insert(1, "session", summary.logbook.session or None)
    table.insert(table.columns.get_loc("start_s"), "time", [summary.moment(t).isoformat() for t in table.start_s])
    return table.assign(
        delay_s=(table.on_s - table.start_s).round(6),
        output_s=(table.off_s - table.on_s).round(6),
        current_stage=summary.epochs.at(table.start_s.to_numpy() - ROUNDING_S),
    )


def onsets_s(table: pd.DataFrame) -> Array:
    """When the output was switched, or else the trial's start."""
    return table.on_s.fillna(table.start_s).to_numpy()


def bout_lengths(summary: Summary, table: pd.DataFrame) -> pd.DataFrame:
    """Of the bout in which each trial began: all of it, and what came after the onset.

    An end is known only if a scored epoch lies beyond it.
    """
    epochs = summary.epochs
    stages = np.r_[[UNSCORED], epochs.stages, [UNSCORED]]
    edges = np.flatnonzero(stages[1:] != stages[:-1])  # each is the number of the epoch that follows it
    is_known = (stages[edges] != UNSCORED) & (stages[edges + 1] != UNSCORED)
    edges_s = np.r_[epochs.origin_s, epochs.ends_s][edges]
    known_s = np.r_[np.nan, np.where(is_known, edges_s, np.nan), np.nan]
    places = np.searchsorted(edges_s, table.start_s - ROUNDING_S)
    ends_s = known_s[places + 1]
    return pd.DataFrame({"bout_s": ends_s - known_s[places], "remaining_s": (ends_s - onsets_s(table)).clip(0)})


def _offsets_s(species: Species) -> Array:
    """The middle of each step."""
    step_s = EPOCH_S[species]
    return np.arange(-WINDOW_S[species], _WINDOWS_AFTER * WINDOW_S[species], step_s) + step_s / 2


def _mean(values: Array) -> Array:
    """Of what is known in each row."""
    return pd.DataFrame(values).mean(axis=1).to_numpy()


def _mean_in_steps(summary: Summary, values: Array, middles_s: Array) -> Array:
    """The mean of the EEG windows that have a value, and whose middles lie in each step."""
    step_s = EPOCH_S[summary.settings.species]
    window_middles_s = summary.window_starts_s + summary.settings.windows.length_s / 2
    first, stop = (np.searchsorted(window_middles_s, middles_s + side * step_s / 2) for side in (-1, 1))
    sums, counts = (np.r_[0, np.nancumsum(own)] for own in (values, np.isfinite(values)))
    known = counts[stop] - counts[first]
    return (sums[stop] - sums[first]) / np.where(known, known, np.nan)


def courses(summary: Summary, table: pd.DataFrame) -> Courses:
    """`clean` is the percentage of EEG windows that are."""
    offsets_s = _offsets_s(summary.settings.species)
    middles_s = onsets_s(table)[:, None] + offsets_s
    seen = summary.epochs.at(middles_s)
    stages = [stage for stage in STAGES if stage != UNSCORED]
    values = {stage: np.where(seen == UNSCORED, np.nan, 100.0 * (seen == stage)) for stage in stages}
    for band, power in summary.band_power.items():
        level_db = _mean_in_steps(summary, 10 * np.log10(np.where(power > 0, power, np.nan)), middles_s)
        values[band] = level_db - _mean(level_db[:, offsets_s < 0])[:, None]
    if summary.band_power:
        values["clean"] = _mean_in_steps(summary, 100.0 * np.isfinite(summary.delta), middles_s)
    return Courses(offsets_s, values)


def joined(parts: Sequence[Courses]) -> Courses:
    """Of one species. What a recording lacks is missing, and a stage that none has is left out."""
    values = {}
    for name in dict.fromkeys(name for part in parts for name in part.values):
        own = np.vstack([part.values.get(name, np.full_like(part.values["W"], np.nan)) for part in parts])
        if np.nan_to_num(own).any():
            values[name] = own
    return Courses(parts[0].offsets_s, values)


def responses(found: Courses, window_s: float) -> pd.DataFrame:
    """Each course's mean in the window after the onset. A stage's needs half of that window to be scored."""
    is_inside = (found.offsets_s > 0) & (found.offsets_s < window_s)
    means = {}
    for name, values in found.values.items():
        is_covered = np.isfinite(values[:, is_inside]).mean(1) >= (_LEAST_COVERAGE if name in STAGES else 0)
        means[_response_name(name)] = np.where(is_covered, _mean(values[:, is_inside]), np.nan)
    return pd.DataFrame(means)


def leads_to_rem(found: Courses, table: pd.DataFrame) -> Array:
    """100 if REM comes within two windows of the onset, and else 0. It is not asked of a trial that began in REM."""
    if "REM" not in found.values:
        return np.full(len(table), np.nan)
    after = found.values["REM"][:, found.offsets_s > 0]
    has_rem = (after > 0).any(1)
    is_known = has_rem | (np.isfinite(after).mean(1) >= _LEAST_COVERAGE)
    return np.where(is_known & (table.live_stage != "REM") & (table.current_stage != "REM"), 100.0 * has_rem, np.nan)


def _response_name(course: str) -> str:
    return f"percent_{course}" if course in (*STAGES, "clean") else f"{course}_db"
