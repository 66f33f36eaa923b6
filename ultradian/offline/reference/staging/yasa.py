"""The causal form of YASA's classifier, on a whole night at once. LightGBM itself runs the trees."""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
lazy import lightgbm

from ultradian.offline.recorded import Signal
from ultradian.offline.reference.staging.epochs import Cut, is_alive
from ultradian.online.settings import Settings
from ultradian.online.staging.human.features import STAGES
from ultradian.online.staging.human.monitor import Limits
from ultradian.online.staging.human.yasa.classifier import classifier, model_lines, unweighted
from ultradian.online.staging.human.yasa.context import NightClock
from ultradian.online.staging.human.yasa.measures import measure
from ultradian.online.staging.human.yasa.opinion import LOG_AMPLITUDE_LIMITS, columns_by_role, log_amplitude
from ultradian.online.staging.probabilities import blend
from ultradian.stream.codec import Array

_PRIOR_EPOCHS = 60
_HISTORY_EPOCHS = 960
_KEEP_EVERY_EPOCHS = 4


class _Scaling(NamedTuple):
    """One channel's tables, indexed by the epochs in which it is used."""

    measures: pd.DataFrame
    smoothed: pd.DataFrame
    percentiles: list[pd.DataFrame]
    prior_weight: pd.Series

    def features(self, epochs: list[int], prior: Array) -> Array:
        weight = self.prior_weight.loc[epochs].to_numpy()[:, None]
        low, median, high = (own.loc[epochs].to_numpy() for own in self.percentiles)
        usual_low, usual_median, usual_high = prior
        centre = (1 - weight) * median + weight * usual_median
        spread = (1 - weight) * (high - low) + weight * (usual_high - usual_low)
        return np.hstack((self.measures.loc[epochs], (self.smoothed.loc[epochs] - centre) / spread))


def channel_measures(eeg: Signal, night: Cut, settings: Settings) -> dict[str, pd.DataFrame]:
    """By role, the measures of each epoch in which that channel is fit to use. The index counts the usable epochs."""
    tables = {}
    epochs = list(range(len(night.usable)))
    for role, column in columns_by_role(eeg.layout).items():
        samples = ((epoch, night.pieces[night.usable[epoch]][column]) for epoch in epochs if eeg.layout.units[column])
        measured = {epoch: measure(one) for epoch, one in samples if is_alive(one, eeg.rate_hz, settings)}
        table = pd.DataFrame(np.array(list(measured.values())), list(measured))
        if len(table):
            table = table[_is_within(log_amplitude(table.to_numpy()), LOG_AMPLITUDE_LIMITS[role])]
        if len(table):
            tables[role] = table
        if role == "eeg":
            epochs = table.index.tolist()
    return tables


def _is_within(values: Array, limits: Limits) -> Array:
    medians = pd.Series(values).rolling(limits.epochs, min_periods=1).median()
    verdicts = pd.Series(np.nan, medians.index)
    verdicts[medians.between(limits.low + limits.margin, limits.high - limits.margin)] = 1
    verdicts[~medians.between(limits.low, limits.high)] = 0
    return (verdicts.ffill() != 0).to_numpy()


def epochs_by_roles(tables: Mapping[str, pd.DataFrame]) -> dict[tuple[str, ...], list[int]]:
    """The epochs that each variant of the classifier is for."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for epoch in tables["eeg"].index if tables else ():
        groups.setdefault(tuple(role for role, table in tables.items() if epoch in table.index), []).append(epoch)
    return groups


def clock_readings(own: Array) -> tuple[Array, Array]:
    """At each epoch, the hours of the night and whether the subject is up. `own` are our own model's probabilities."""
    clock = NightClock()
    hours = []
    is_up = []
    for awake, _, *sound_asleep in own.tolist():
        clock.advance(awake, sum(sound_asleep))
        hours.append(clock.hours)
        is_up.append(clock.is_up)
    return np.array(hours), np.array(is_up)


def _scaling(measures: pd.DataFrame, is_up: Array) -> _Scaling:
    count = len(measures)
    triangle = np.arange(8.0, 0, -1)
    sums = np.apply_along_axis(np.convolve, 0, measures.to_numpy(), triangle)[:count]
    triangular = sums / np.convolve(np.ones(count), triangle)[:count, None]
    smoothed = pd.DataFrame(np.hstack((triangular, measures.rolling(4, min_periods=1).mean())), measures.index)

    is_of_the_night = ~is_up[measures.index]
    is_of_the_night[0] = True
    kept = smoothed[is_of_the_night].iloc[::_KEEP_EVERY_EPOCHS].astype(np.float32)
    history = kept.rolling(_HISTORY_EPOCHS // _KEEP_EVERY_EPOCHS, min_periods=1)
    percentiles = [
        history.quantile(share, interpolation="nearest").reindex(measures.index, method="ffill")
        for share in (0.05, 0.5, 0.95)
    ]
    prior_weight = _PRIOR_EPOCHS / (_PRIOR_EPOCHS + np.minimum(is_of_the_night.cumsum(), _HISTORY_EPOCHS))
    return _Scaling(measures, smoothed, percentiles, pd.Series(prior_weight, measures.index))


@cache
def _booster(roles: tuple[str, ...]) -> lightgbm.Booster:
    return lightgbm.Booster(model_str="\n".join([*model_lines(roles), "end of trees\n"]))


def opinions(tables: Mapping[str, pd.DataFrame], own: Array) -> tuple[Array, list[tuple[str, ...]]]:
    """For each usable epoch, YASA's probabilities and the signals that it used: NaN and none where it stands aside."""
    hours, is_up = clock_readings(own)
    scalings = {role: _scaling(table, is_up) for role, table in tables.items()}

    def classify(roles: tuple[str, ...], epochs: list[int]) -> Array:
        variant = classifier(roles)
        channels = [scalings[role].features(epochs, variant.priors[role]) for role in roles]
        return unweighted(np.asarray(_booster(roles).predict(variant.inputs(channels, hours[epochs]))))

    probabilities = np.full((len(own), len(STAGES)), np.nan)
    used: list[tuple[str, ...]] = [()] * len(own)
    for roles, epochs in epochs_by_roles(tables).items():
        probabilities[epochs] = classify(("eeg",), epochs)
        if len(roles) > 1:
            prior_weight = np.max([scalings[role].prior_weight.loc[epochs] for role in roles], axis=0)
            probabilities[epochs] = blend(classify(roles, epochs), probabilities[epochs], prior_weight)
        for epoch in epochs:
            used[epoch] = roles
    return probabilities, used
