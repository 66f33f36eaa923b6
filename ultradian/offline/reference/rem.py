"""References of propensity, REM cycles and the forecast."""

from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ultradian.offline.hypnograms import Epochs, spans
from ultradian.offline.reference import Rows
from ultradian.online.rem.forecast import forecast_model
from ultradian.online.rem.history import LONG_WAKE_S, MEMORIES, NEW_NIGHT_S
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array
from ultradian.stream.packets import EPOCH_S
from ultradian.stream.timing.zones import find_zone, local_time


def _parts(m: Any) -> list[tuple[float, Callable[[Array], Array], Callable[[Array], Array]]]:
    """Weight, log survival and log density of the short and of the long part, as functions of N in seconds."""
    if hasattr(m, "w1"):
        laws = (
            (m.w1, stats.lognorm(m.sigma1, scale=np.exp(m.mu1))),
            (1 - m.w1, stats.lognorm(m.sigma2, scale=np.exp(m.mu2))),
        )
        return [(weight, law.logsf, law.logpdf) for weight, law in laws]
    long = stats.truncnorm((0.5 - m.mu) / m.sigma, np.inf, 60 * m.mu, 60 * m.sigma)
    norm = np.log(special.exp1(m.r / 2))
    return [
        (
            m.w,
            lambda n: np.log(special.hyperu(1, 1, m.r * n / 60)) - m.r * n / 60 - norm,
            lambda n: -m.r * n / 60 - np.log(n) - norm,
        ),
        (1 - m.w, long.logsf, long.logpdf),
    ]


_cached_parts = lru_cache(maxsize=256)(_parts)


def propensity(mixture: Any, nrem_s: Array, horizon_s: float = 30.0) -> Array:
    n = np.asarray(nrem_s, float) if hasattr(mixture, "w1") else np.maximum(nrem_s, 33.0)
    with np.errstate(divide="ignore"):
        now, later = np.logaddexp(
            *(np.log(w) + sf(np.array([n, n + horizon_s])) for w, sf, _ in _cached_parts(mixture))
        )
    return 1 - np.exp(later - now)


@lru_cache(maxsize=256)
def threshold_s(mixture: Any) -> float:
    rodent = hasattr(mixture, "w1")
    grid = np.geomspace(0.1 if rodent else 30.001, 1e5, 200_000)
    with np.errstate(divide="ignore"):
        short, long = (np.log(w) + density(grid) for w, _, density in _parts(mixture))
    crossings = np.flatnonzero((short > long)[:-1] & (short <= long)[1:])
    return np.nan if not len(crossings) or (rodent and np.exp(mixture.mu1) > 200) else grid[crossings[0]]


def _since(values: Array, resets: Array) -> Array:
    """The running sum of `values`, which is 0 at each reset."""
    return pd.Series(values * ~resets).groupby(np.cumsum(resets)).cumsum().to_numpy().round(6)


def _night_variables(e: Epochs, epoch_s: float) -> dict[str, Array]:
    d = e.durations_s
    asleep = ~e.awake
    deep = e.stages == "N3"
    stage_s = pd.Series(d).groupby(np.cumsum(e.stages != np.roll(e.stages, 1))).cumsum()
    times = {
        "nrem_s": _since(d * e.nrem, e.rem),
        "rem_pre_s": stage_s.where(e.rem).ffill().fillna(0).to_numpy(),
        "asleep_s": np.cumsum(d * asleep),
        "stage_s": stage_s.to_numpy(),
        "since_wake_s": _since(d, e.awake),
        "wake_s": _since(d * e.awake, e.rem),
        "deep_s": _since(d * deep, e.rem),
        "since_deep_s": _since(d * asleep, deep),
    }
    values = {name: np.log1p(seconds / epoch_s) for name, seconds in times.items()}
    for name, (_, tau) in MEMORIES.items():
        steps = zip(
            np.exp(-d / epoch_s / tau).tolist(), (e.rem if name.startswith("rem") else e.awake).tolist(), strict=True
        )
        values[name] = np.sqrt(
            list(accumulate(steps, lambda y, step: step[0] * y + (1 - step[0]) * step[1], initial=0.0))[1:]
        )
    cycled = times["rem_pre_s"] > 0
    long_wake = _since(1.0 * (_since(d, asleep) >= LONG_WAKE_S), e.rem) > 0
    gates = {"always": np.ones(len(d)), "first": ~cycled, "cycled": cycled, "long_wake": cycled & long_wake}
    return values | gates | {"n1": e.stages == "N1", "n3": deep, "log_rem_pre": cycled * (values["rem_pre_s"] - 2.5)}


def forecasts(epochs: Epochs, s: Settings) -> Array:
    """`forecast` and `forecast_10min`, as two rows."""
    model = forecast_model(s.species, s.forecast)
    result = np.full((2, len(epochs.stages)), np.nan)
    nights = [0]
    if s.species == "human":
        nights += [
            stop for start, stop in spans(epochs.awake) if start == 0 or epochs.total_s(start, stop) >= NEW_NIGHT_S
        ]
    for first, stop in pairwise(sorted({*nights, len(epochs.stages)})):
        night = Epochs(epochs.stages[first:stop], epochs.durations_s[first:stop])
        values = _night_variables(night, EPOCH_S[s.species])
        for row, curves in zip(result, (model.next_rem, model.ten_minutes), strict=True):
            if curves:
                log_odds = sum(values[c.gate] * np.interp(values[c.variable], c.knots, c.heights) for c in curves)
                row[first:stop] = np.where(
                    night.nrem & (values["cycled"] | (not model.needs_prior_rem)), special.expit(log_odds), np.nan
                )
    return result


def rem(epochs: Epochs, start: float, s: Settings) -> Rows:
    zone = find_zone(s.timezone)
    horizon_s = s.propensity.horizon_s
    rows = []
    table = pd.DataFrame(
        {
            "kind": "propensity",
            "t": epochs.ends_s,
            "p": np.nan,
            "status": "no_prior_rem",
            "nrem_s": np.nan,
            "rem_pre_s": np.nan,
        }
    )
    table["forecast"], table["forecast_10min"] = forecasts(epochs, s)
    columns = {name: table[name].to_numpy(copy=True) for name in ("p", "status", "nrem_s", "rem_pre_s")}
    # Within a cycle, the model is that of the moment when its REM bout ended.
    model_names = np.array([s.model_at(local_time(start + t, zone)).name for t in epochs.ends_s], object)
    wake_run_s = _since(epochs.durations_s, ~epochs.awake)
    for cycle in epochs.cycles().to_dict("records"):
        inside = slice(cycle["first"], cycle["stop"])
        model = s.model_at(local_time(start + cycle["rem_end_s"], zone))
        model_names[inside] = model.name
        edges = [item.rem_pre_s[1] or np.inf for item in model.bins]
        mixture = model.bins[np.searchsorted(edges, cycle["rem_pre_s"], "right")].params
        nrem_s = np.cumsum((epochs.durations_s * epochs.nrem)[inside]).round(6)
        long_wake = np.maximum.accumulate(wake_run_s[inside]) >= s.propensity.long_wake_s
        p = np.where(long_wake, np.nan, propensity(mixture, nrem_s, horizon_s))
        for name, values in zip(
            columns, (p, np.where(long_wake, "long_wake", "ok"), nrem_s, cycle["rem_pre_s"]), strict=True
        ):
            columns[name][inside] = values
        if cycle["stop"] < len(epochs.stages):
            n = cycle["nrem_s"]
            border = threshold_s(mixture)
            kind = "sequential" if n == 0 or n < border else "single" if n >= border else None
            times = {name: cycle[name] for name in ("rem_pre_s", "nrem_s", "wake_s", "irem_s")}
            rows.append(
                {
                    "kind": "rem_cycle",
                    "t": epochs.ends_s[cycle["stop"]],
                    **times,
                    "long_wake": long_wake[-1],
                    "type": kind,
                    "p_at_onset": p[-1],
                    "model": model.name,
                }
            )
    columns["status"][epochs.rem] = "in_rem"
    columns["status"][epochs.stages == "unscored"] = "unscored"
    columns["p"][epochs.stages == "unscored"] = np.nan
    return rows + table.assign(**columns, model=model_names).to_dict("records")
