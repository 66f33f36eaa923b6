"""The length of the epochs that durations were scored in. A fit needs it, to know how coarsely they are rounded."""

import numpy as np
import pandas as pd

from ultradian.errors import InputError
from ultradian.offline.hypnograms import Epochs
from ultradian.stream.codec import Array

UNROUNDED_S = 1.0  # durations that lie on no grid are taken to the second
_FINEST_GRID_MS = 500
_SHARE_ON_GRID = 0.95  # a recording's last epoch may be cut short
_FEWEST_FOR_A_GRID = 12  # so many different durations are all even by chance once in 4096 times


def _distinct_ms(durations_s: Array) -> Array:
    milliseconds = np.unique(np.rint(1000 * durations_s).astype(np.int64))
    return milliseconds[milliseconds > 0]


def _lie_on(distinct_ms: Array, epoch_s: float) -> bool:
    counts = distinct_ms / (1000 * epoch_s)
    is_whole = np.abs(counts - np.rint(counts)) < 0.01
    return bool(is_whole.sum() >= _SHARE_ON_GRID * len(is_whole))


def _coarsest_grid_s(distinct_ms: Array) -> float | None:
    """The longest step of which nearly all the durations are multiples, if there is one."""
    steps_ms = {np.gcd.reduce(distinct_ms), *np.gcd(distinct_ms[:-1], distinct_ms[1:])}
    fitting_ms = [step for step in steps_ms if step >= _FINEST_GRID_MS and _lie_on(distinct_ms, step / 1000)]
    return float(max(fitting_ms) / 1000) if fitting_ms else None


def _evident_grid_s(distinct_ms: Array) -> float | None:
    return _coarsest_grid_s(distinct_ms) if len(distinct_ms) >= _FEWEST_FOR_A_GRID else None


def epoch_of_hypnogram(epochs: Epochs) -> float:
    """Its epochs' length, unless its stages change only on a coarser grid, as when scores were written each second."""
    changes = np.flatnonzero(epochs.stages[1:] != epochs.stages[:-1])
    runs_s = np.diff(epochs.ends_s[changes])
    written_s = round(float(np.median(epochs.durations_s)), 6)
    return _evident_grid_s(_distinct_ms(runs_s)) or written_s


def with_epoch_lengths(cycles: pd.DataFrame, stated_s: float | None = None) -> pd.DataFrame:
    """Fills `epoch_s` in a table of cycles: from that column, or else `stated_s`, or else the durations themselves."""
    epoch_s = cycles.epoch_s if "epoch_s" in cycles else pd.Series(np.nan, cycles.index)
    if stated_s:
        epoch_s = epoch_s.fillna(stated_s)
    for length_s, own in cycles.groupby(epoch_s):
        if not _lie_on(_durations_ms(own), length_s):
            raise InputError(
                f"the cycles are not whole numbers of {length_s:g} s epochs. Correct --epoch or the column epoch_s, or "
                "leave them out to have the length found from the durations."
            )
    unknown = cycles[epoch_s.isna()]
    return cycles.assign(epoch_s=epoch_s.fillna(unknown.recording.map(_epochs_by_recording(unknown))).astype(float))


def _durations_ms(cycles: pd.DataFrame) -> Array:
    return _distinct_ms(np.r_[cycles.rem_pre_s, cycles.nrem_s])


def _epochs_by_recording(cycles: pd.DataFrame) -> dict[object, float]:
    """One with too few cycles to tell takes a grid of the others, or else the one that all such have in common."""
    durations_ms = {recording: _durations_ms(own) for recording, own in cycles.groupby("recording")}
    found = {recording: _evident_grid_s(own) for recording, own in durations_ms.items()}
    evident_s = {grid_s for grid_s in found.values() if grid_s}
    for recording, own in durations_ms.items():
        if found[recording] is None:
            found[recording] = max((grid_s for grid_s in evident_s if _lie_on(own, grid_s)), default=None)
    rest = cycles[cycles.recording.isin([recording for recording, grid_s in found.items() if grid_s is None])]
    common_s = _coarsest_grid_s(_durations_ms(rest)) or UNROUNDED_S
    return {recording: grid_s or common_s for recording, grid_s in found.items()}
