"""Sleep by recording, by hour and by light phase, and the spectrum of each stage, as tables.

A measure of one stage has a column such as `share_REM` or `transitions_NREM_to_REM`.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.analyses.effects import paired_difference
from ultradian.offline.analyses.summary import Summary, names_of
from ultradian.offline.spectra import FREQUENCIES_HZ
from ultradian.stream.stage_names import NREM_STAGES, STAGES, UNSCORED

ANIMAL = ["group", "subject", "condition"]
MAIN_STAGES = ("W", "NREM", "REM")
DELTA = "delta_share_of_mean_NREM"

# Each field of the statistics that has a value for each stage, and its columns' prefix.
_PREFIXES = {
    "stage_min": "minutes",
    "share": "share",
    "bouts": "bouts",
    "mean_bout_s": "mean_bout_s",
    "transitions": "transitions",
}
_OF_ONE_STAGE = ("bouts_per_h", *_PREFIXES.values(), "delta_power", "delta_share_of_mean", "delta_windows")
_TOTALS = ("tib_min", "tst_min")
_OF_THE_WHOLE = ("efficiency", "sleep_latency_min", "rem_latency_min", "waso_min", "awakenings")
_DELTA_WINDOWS = "delta_windows_NREM"
_DELTA_POWER = "delta_power_NREM"


def _named(summaries: Sequence[Summary]) -> Iterator[tuple[dict[str, str], Summary]]:
    """Those that have stages, each with the columns that say whose rows they are."""
    for name, summary in zip(names_of(summaries), summaries, strict=True):
        if summary.stages:
            who = {"group": summary.group, "subject": summary.subject, "condition": summary.condition}
            yield who | {"recording": name}, summary


def _measures(found: dict[str, Any]) -> dict[str, Any]:
    columns = {total: found[total] for total in _TOTALS}
    for field, prefix in _PREFIXES.items():
        columns |= {f"{prefix}_{key}": np.nan if value is None else value for key, value in found[field].items()}
    return columns


class _NremDelta:
    """Delta power in the clean NREM windows, and its share of their mean over the whole recording."""

    def __init__(self, summary: Summary) -> None:
        self._has_eeg = bool(len(summary.delta))
        in_nrem = np.isin(summary.window_stages(summary.window_starts_s), sorted(NREM_STAGES))
        self.middles_s = summary.window_starts_s[in_nrem] + summary.settings.windows.length_s / 2
        self._power = summary.delta[in_nrem]
        self._mean = self._power.mean() if in_nrem.any() else np.nan

    def among(self, chosen: Any) -> dict[str, float]:
        if not self._has_eeg:
            return {}
        own = self._power[chosen]
        power = own.mean() if len(own) else np.nan
        return {_DELTA_POWER: power, DELTA: power / self._mean, _DELTA_WINDOWS: len(own)}


def by_recording(summaries: Sequence[Summary]) -> pd.DataFrame:
    rows = []
    for who, summary in _named(summaries):
        found = summary.statistics
        facts = {
            "species": summary.settings.species,
            "session": summary.logbook.session,
            "start_time": found["start_time"],
            "end_time": found["end_time"],
            "lights": summary.settings.lights,
            "simulated": summary.logbook.simulated,
            **{f"{source}_min": summary.source_s.get(source, 0.0) / 60 for source in ("given", "model", "correction")},
        }
        whole = {name: np.nan if found[name] is None else found[name] for name in (*_TOTALS, *_OF_THE_WHOLE)}
        rows.append(who | facts | whole | _measures(found))
    return pd.DataFrame(rows)


def by_hour(summaries: Sequence[Summary]) -> pd.DataFrame:
    """`zt` is empty for a recording with no light schedule, whose hours are the clock's."""
    rows = []
    for who, summary in _named(summaries):
        delta = _NremDelta(summary)
        for hour in summary.statistics["hourly"]:
            when = {key: hour[key] for key in ("time", "day", "zt", "phase")} | {"clock": hour["time"][11:16]}
            inside = slice(*np.searchsorted(delta.middles_s, [hour["start"], hour["end"]]))
            rows.append(who | when | _measures(hour) | delta.among(inside))
    return pd.DataFrame(rows).astype({"zt": "Int64"}) if rows else pd.DataFrame()


def by_phase(summaries: Sequence[Summary]) -> pd.DataFrame:
    """One row for each subject, condition and phase, over all its days and recordings."""
    rows = []
    for who, summary in _named(summaries):
        delta = _NremDelta(summary)
        phases = summary.phases(delta.middles_s)
        for found in summary.statistics["phases"]:
            rows.append(who | {"phase": found["phase"]} | _measures(found) | delta.among(phases == found["phase"]))
    return pooled(pd.DataFrame(rows), [*ANIMAL, "phase"]) if rows else pd.DataFrame()


def by_zeitgeber_time(hourly: pd.DataFrame) -> pd.DataFrame:
    """The average day: one row for each subject, condition and hour since lights on."""
    if hourly.empty or hourly.zt.isna().all():
        return pd.DataFrame()
    timed = hourly.dropna(subset=["zt"])
    order = timed.groupby(ANIMAL, sort=False).ngroup()
    return pooled(timed.iloc[np.lexsort([timed.zt.to_numpy(int), order])], [*ANIMAL, "zt", "phase"])


def pooled(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Rows with the same keys as one. Times and counts are summed, and each mean is weighted by what it rests on."""
    stages = [stage for stage in STAGES if stage != UNSCORED and f"minutes_{stage}" in table]
    weights = {f"mean_bout_s_{stage}": f"bouts_{stage}" for stage in stages}
    if DELTA in table:
        weights |= dict.fromkeys((_DELTA_POWER, DELTA), _DELTA_WINDOWS)
    weighted = table.assign(**{mean: table[mean] * table[weight] for mean, weight in weights.items()})
    sums = weighted.groupby(keys, sort=False)[measure_columns(table)].sum(min_count=1)
    for mean, weight in weights.items():
        sums[mean] /= sums[weight]
    scored_min = sums.tib_min - sums[f"minutes_{UNSCORED}"]
    scored_min = scored_min.where(scored_min > 1e-9)
    for stage in stages:
        sums[f"share_{stage}"] = sums[f"minutes_{stage}"] / scored_min
        sums[f"bouts_per_h_{stage}"] = sums[f"bouts_{stage}"] / scored_min * 60
    return sums.reset_index()


def measure_columns(table: pd.DataFrame) -> list[str]:
    return [column for column in table if column in _TOTALS or column.startswith(_OF_ONE_STAGE)]


def split_column(column: str) -> tuple[str, str]:
    """The measure and the stage that a column holds. The stage of a total is empty."""
    prefix = next((prefix for prefix in _OF_ONE_STAGE if column.startswith(prefix)), None)
    return (prefix, column.removeprefix(f"{prefix}_")) if prefix else (column, "")


def with_nrem(table: pd.DataFrame) -> pd.DataFrame:
    """With `share_NREM` for people too, whose NREM is divided into stages."""
    columns = [f"share_{stage}" for stage in sorted(NREM_STAGES) if f"share_{stage}" in table]
    return table.assign(share_NREM=table[columns].sum(axis=1, min_count=1))


def light_against_dark(phases: pd.DataFrame) -> pd.DataFrame:
    """Each stage's share in the dark minus that in the light, over each group's subjects that have both."""
    rows = []
    for (group, condition), own in with_nrem(phases).groupby(["group", "condition"], sort=False):
        for stage in MAIN_STAGES:
            pairs = own.pivot(index="subject", columns="phase", values=f"share_{stage}")
            pairs = pairs.reindex(columns=["light", "dark"]).dropna()
            if len(pairs):
                means = {"light": pairs.light.mean(), "dark": pairs.dark.mean()}
                effect = paired_difference((pairs.dark - pairs.light).to_numpy())
                rows.append({"group": group, "condition": condition, "stage": stage, "n": 0} | means | effect)
    return pd.DataFrame(rows)


def spectra(summaries: Sequence[Summary]) -> pd.DataFrame:
    """The lead's mean power density in each stage: over all the time, and in each light phase."""
    parts = []
    for who, summary in _named(summaries):
        leads = dict.fromkeys((one.channel, one.unit) for one in summary.spectra)
        for (channel, unit), stage, phase in product(leads, STAGES, ("all", "light", "dark")):
            own = [
                one
                for one in summary.spectra
                if (one.channel, one.unit, one.stage) == (channel, unit, stage) and phase in ("all", one.phase)
            ]
            if own:
                windows = sum(one.windows for one in own)
                what = {"channel": channel, "unit": f"{unit}^2/Hz" if unit else "unknown", "stage": stage}
                density = np.sum([one.summed for one in own], axis=0) / windows
                values = {"phase": phase, "windows": windows, "hz": FREQUENCIES_HZ, "density": density}
                parts.append(pd.DataFrame(who | what | values))
    return pd.concat(parts, ignore_index=True).dropna(subset=["density"]) if parts else pd.DataFrame()
