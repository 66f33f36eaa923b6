"""References of the REM forecasts, from a whole hypnogram."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from ultradian.offline.hypnograms import Epochs, spans
from ultradian.offline.recorded import Signal
from ultradian.offline.reference.staging.epochs import cut
from ultradian.offline.reference.staging.human import model_content
from ultradian.offline.training import eeg_forecast, human
from ultradian.offline.training.nights import Night
from ultradian.online.model_files import shipped
from ultradian.online.rem.eeg_forecast import SHIPPED_NAME
from ultradian.online.rem.eeg_trends import LEAST_PROBABILITY, REM_SHARE_SPANS, SPANS
from ultradian.online.rem.forecast import forecast_model
from ultradian.online.rem.history import LONG_WAKE_S, MEMORIES, NEW_NIGHT_S, TYPICAL_LOG_REM_PRE
from ultradian.online.settings import Settings
from ultradian.online.staging.human.features import STAGES
from ultradian.online.staging.human.measures import MEASURES, measure
from ultradian.stream.codec import Array
from ultradian.stream.packets import EPOCH_S


def sum_since(values: Array, resets: Array) -> Array:
    """The running sum of `values`, which is 0 at each reset."""
    return pd.Series(values * ~resets).groupby(np.cumsum(resets)).cumsum().to_numpy().round(6)


def _exponential_mean(values: Array, decays: Array) -> Array:
    """y[t] = decay[t] * y[t - 1] + (1 - decay[t]) * x[t], from 0."""
    means = []
    mean = 0.0
    for value, decay in zip(values.tolist(), decays.tolist(), strict=True):
        mean = decay * mean + (1 - decay) * value
        means.append(mean)
    return np.array(means)


def _night_variables(epochs: Epochs, epoch_s: float) -> dict[str, Array]:
    """The forecast's features after each epoch of one night. `online.rem.history` defines them."""
    durations_s = epochs.durations_s
    asleep = ~epochs.awake
    deep = epochs.stages == "N3"
    stage_s = pd.Series(durations_s).groupby(np.cumsum(epochs.stages != np.roll(epochs.stages, 1))).cumsum()
    times = {
        "nrem_s": sum_since(durations_s * epochs.nrem, epochs.rem),
        "rem_pre_s": stage_s.where(epochs.rem).ffill().fillna(0).to_numpy(),
        "asleep_s": np.cumsum(durations_s * asleep),
        "stage_s": stage_s.to_numpy(),
        "since_wake_s": sum_since(durations_s, epochs.awake),
        "wake_s": sum_since(durations_s * epochs.awake, epochs.rem),
        "deep_s": sum_since(durations_s * deep, epochs.rem),
        "since_deep_s": sum_since(durations_s * asleep, deep),
    }
    values = {name: np.log1p(seconds / epoch_s) for name, seconds in times.items()}
    for name, memory in MEMORIES.items():
        in_state = epochs.rem if memory.state == "rem" else epochs.awake
        decays = np.exp(-durations_s / epoch_s / memory.time_constant_epochs)
        values[name] = np.sqrt(_exponential_mean(in_state, decays))
    cycled = times["rem_pre_s"] > 0
    long_wake = sum_since(1.0 * (sum_since(durations_s, asleep) >= LONG_WAKE_S), epochs.rem) > 0
    gates = {"always": np.ones(len(durations_s)), "first": ~cycled, "cycled": cycled, "long_wake": cycled & long_wake}
    return (
        values
        | gates
        | {"n1": epochs.stages == "N1", "n3": deep, "log_rem_pre": cycled * (values["rem_pre_s"] - TYPICAL_LOG_REM_PRE)}
    )


def _history_variables(epochs: Epochs, species: str) -> pd.DataFrame:
    """One row an epoch. A person's history begins anew after a long time awake."""
    nights = [0]
    if species == "human":
        nights += [
            stop for start, stop in spans(epochs.awake) if start == 0 or epochs.total_s(start, stop) >= NEW_NIGHT_S
        ]
    tables = []
    for first, stop in pairwise(sorted({*nights, len(epochs.stages)})):
        night = Epochs(epochs.stages[first:stop], epochs.durations_s[first:stop])
        tables.append(pd.DataFrame(_night_variables(night, EPOCH_S[species])))
    return pd.concat(tables, ignore_index=True).astype(float)


def eeg_trends(eeg: Signal, conditions: Array, settings: Settings) -> pd.DataFrame | None:
    """One row for each epoch that the stager can score, by its number. `online.rem.eeg_trends` defines them.

    None where the forecast does not look at the EEG.
    """
    if settings.species != "human" or settings.forecast:
        return None
    night = cut(eeg, conditions, settings)
    if not len(night.usable):
        return None
    measures = np.array([measure(night.pieces[number][0]) for number in night.usable])
    (by_own_model,) = human.probabilities(model_content(settings), [Night("", measures, np.full(len(measures), -1))])
    probabilities = pd.DataFrame(by_own_model, night.usable, STAGES)
    values = np.log(probabilities + LEAST_PROBABILITY).join(pd.DataFrame(measures, night.usable, MEASURES))
    means = {span: values.ewm(alpha=weight, adjust=False).mean() for span, weight in SPANS.items()}
    parts = [means[span][list(STAGES)].add_suffix(f" {span}") for span in SPANS]
    for shorter, longer in pairwise(SPANS):
        parts.append((means[shorter] - means[longer]).add_suffix(f" {shorter}-{longer}"))
    trends = pd.concat(parts, axis=1)
    for span, weight in REM_SHARE_SPANS.items():
        share = _exponential_mean(probabilities.REM.to_numpy(), np.full(len(trends), 1 - weight))
        trends[f"REM share {span}"] = np.log(share + LEAST_PROBABILITY)
    return trends


def forecasts(epochs: Epochs, settings: Settings, trends: pd.DataFrame | None = None) -> Array:
    """`forecast` and `forecast_10min`, as two rows. The EEG's `trends` go with a person's automatic stages."""
    result = np.full((2, len(epochs.stages)), np.nan)
    if not epochs.nrem.any():
        return result
    values = _history_variables(epochs, settings.species)
    if trends is not None:
        features = values[epochs.nrem].join(trends)
        result[:, epochs.nrem] = eeg_forecast.predict(shipped(SHIPPED_NAME), features)
        return result
    model = forecast_model(settings.species, settings.forecast)
    has_forecast = epochs.nrem & ((values["cycled"] > 0) | (not model.needs_prior_rem))
    for row, curves in zip(result, (model.next_rem, model.ten_minutes), strict=True):
        if curves:
            log_odds = sum(
                values[curve.gate] * np.interp(values[curve.variable], curve.knots, curve.heights) for curve in curves
            )
            row[:] = np.where(has_forecast, special.expit(log_odds), np.nan)
    return result
