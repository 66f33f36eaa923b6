"""The table that the analyses work on: one row for each REM bout and what follows it."""

import numpy as np
import pandas as pd

from ultradian.offline.analyses.summary import Summary
from ultradian.offline.refit.curves import turns_of
from ultradian.offline.refit.epoch_length import epoch_of_hypnogram
from ultradian.online.rem.mixtures import Mixture
from ultradian.online.settings import Settings


def cycles_of(summary: Summary, number: int) -> pd.DataFrame:
    """Those of the recording with this number. A cycle's phase is the one in which its bout ended."""
    epochs = summary.epochs
    cycles = epochs.cycles().drop(columns=["first", "stop"])
    phases = summary.phases(cycles.rem_end_s.to_numpy())
    return with_propensity(cycles.assign(phase=phases), summary.settings).assign(
        subject=summary.subject, recording=number, epoch_s=epoch_of_hypnogram(epochs)
    )


def with_propensity(cycles: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Adds each finished cycle's `type` and `p_at_onset`, and whether any cycle ended where its curve rises."""
    mixtures = [settings.model_for(phase).mixture(pre_s) for phase, pre_s in cycles[["phase", "rem_pre_s"]].to_numpy()]
    pairs = list(zip(mixtures, cycles.nrem_s.tolist(), strict=True))
    is_finished = cycles.rem_post_s.notna().to_numpy()
    types = pd.Series([_type_of(mixture, nrem_s) for mixture, nrem_s in pairs], cycles.index, object)
    turns = [turns_of(mixture) for mixture in mixtures]
    return cycles.assign(
        type=types.where(is_finished, None),
        p_at_onset=np.where(is_finished, [mixture.propensity(nrem_s) for mixture, nrem_s in pairs], np.nan),
        rising=_lies_within(cycles.nrem_s, [turn.rising_s for turn in turns]),
        rising_from_lowest=_lies_within(cycles.nrem_s, [turn.rising_from_lowest_s for turn in turns]),
    )


def _type_of(mixture: Mixture, nrem_s: float) -> str | None:
    if nrem_s == 0:
        return "sequential"
    if mixture.threshold_s is None:
        return None
    return "sequential" if nrem_s < mixture.threshold_s else "single"


def _lies_within(nrem_s: pd.Series, ranges_s: list[tuple[float, float]]) -> pd.Series:
    low_s, high_s = np.reshape(ranges_s, (-1, 2)).T
    return (nrem_s >= low_s) & (nrem_s <= high_s)
