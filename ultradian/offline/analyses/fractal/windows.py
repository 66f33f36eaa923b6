"""Each 10 min of each channel as a row, with the factors by which the measures are compared."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ultradian.offline.analyses.fractal.scalp import REGIONS, Place, place_channels
from ultradian.offline.analyses.summary import Summary, names_of
from ultradian.offline.analyses.wording import stage_word
from ultradian.offline.reference.fractal import BANDS
from ultradian.stream.stage_names import STAGES, UNSCORED

FRACTAL = {"hfd": "Higuchi dimension", **{f"dfa_{band}": f"DFA exponent of {band}" for band in BANDS}}
POWER = {f"power_{band}_db": f"{band.title()} power (dB)" for band in BANDS}
MEASURES = FRACTAL | POWER
FACTORS = {"time_of_day": "time of day", "stage": "sleep stage", "condition": "condition"}
WITH_REGION = FACTORS | {"region": "region"}
ALL_CHANNELS = "all channels"

_BIN_H = 3
_DAY_H = 24
_POINTS_OF_A_WINDOW = np.linspace(0.005, 0.995, 100)


def _stage_filling_half(seen: list[str]) -> str | None:
    commonest = max(STAGES, key=seen.count)
    return commonest if commonest != UNSCORED and 2 * seen.count(commonest) >= len(seen) else None


def _recording_table(summary: Summary, name: str) -> pd.DataFrame:
    columns = summary.fractal
    ends_s, window_of_row = np.unique(np.array(columns["t"], float), return_inverse=True)
    length_s = columns["length_s"][0]
    hours = summary.hours(ends_s - length_s / 2) // _BIN_H * _BIN_H
    seen = summary.epochs.at(ends_s[:, None] - _POINTS_OF_A_WINDOW * length_s)
    stages = [_stage_filling_half(row) for row in seen.tolist()]
    labels = list(dict.fromkeys(columns["channel"]))
    places = place_channels(labels) if summary.settings.species == "human" else dict.fromkeys(labels, Place(None))
    regions = {label: place.region for label, place in places.items()}
    added = {
        "subject": summary.subject,
        "time_of_day": [f"{hour:02.0f}-{hour + _BIN_H:02.0f}" for hour in hours[window_of_row]],
        "stage": [stages[window] for window in window_of_row],
        "condition": summary.condition or None,
        "recording": name,
        "site": [places[label].site for label in columns["channel"]],
        "region": [regions[label] for label in columns["channel"]],
        "placement": [places[label].remark for label in columns["channel"]],
    }
    return pd.DataFrame(columns | added)


def window_table(summaries: Sequence[Summary]) -> pd.DataFrame:
    """Power is compared in decibels, where a recording's gain is only an offset."""
    windows = pd.concat(map(_recording_table, summaries, names_of(summaries), strict=True), ignore_index=True)
    powers = windows[[f"power_{band}" for band in BANDS]]
    windows[list(POWER)] = 10 * np.log10(powers.where(powers > 0))
    return windows


def by_region(windows: pd.DataFrame) -> pd.DataFrame:
    """Each window's mean over all channels and, if there are several regions, over those of each."""
    parts = [windows.assign(region=ALL_CHANNELS)]
    if windows.region.nunique() > 1:
        parts.append(windows.dropna(subset="region"))
    keys = ["subject", "recording", "t", *WITH_REGION]
    return pd.concat(parts).groupby(keys, dropna=False, sort=False, as_index=False)[list(MEASURES)].mean()


def levels_of(table: pd.DataFrame, factor: str) -> list[str]:
    """In their natural order. Times of day begin after the longest pause, so that a night runs through midnight."""
    present = list(table[factor].dropna().unique())
    if factor == "time_of_day":
        present.sort()
        hours = np.array([int(level[:2]) for level in present])
        first = int(np.argmax((hours - np.roll(hours, 1)) % _DAY_H))
        return present[first:] + present[:first]
    order = {"stage": STAGES, "region": (ALL_CHANNELS, *REGIONS)}.get(factor, present)
    return [level for level in order if level in present]


def level_word(factor: str, level: str) -> str:
    return {"stage": stage_word(level), "time_of_day": f"{level} h"}.get(factor, level)
