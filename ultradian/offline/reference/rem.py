"""References of propensity and REM cycles."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ultradian.offline.hypnograms import Epochs
from ultradian.offline.reference import Rows
from ultradian.offline.reference.forecast import forecasts, sum_since
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array
from ultradian.stream.timing.zones import find_zone, local_time


def _parts(mixture: Any) -> list[tuple[float, Callable[[Array], Array], Callable[[Array], Array]]]:
    """Weight, log survival and log density of the short and of the long part, as functions of N in seconds."""
    if hasattr(mixture, "w1"):
        laws = (
            (mixture.w1, stats.lognorm(mixture.sigma1, scale=np.exp(mixture.mu1))),
            (1 - mixture.w1, stats.lognorm(mixture.sigma2, scale=np.exp(mixture.mu2))),
        )
        return [(weight, law.logsf, law.logpdf) for weight, law in laws]
    long = stats.truncnorm((0.5 - mixture.mu) / mixture.sigma, np.inf, 60 * mixture.mu, 60 * mixture.sigma)
    norm = np.log(special.exp1(mixture.r / 2))
    return [
        (
            mixture.w,
            lambda n: np.log(special.hyperu(1, 1, mixture.r * n / 60)) - mixture.r * n / 60 - norm,
            lambda n: -mixture.r * n / 60 - np.log(n) - norm,
        ),
        (1 - mixture.w, long.logsf, long.logpdf),
    ]


_cached_parts = lru_cache(maxsize=256)(_parts)


def propensity(mixture: Any, nrem_s: Array, horizon_s: float = 30.0) -> Array:
    """p = 1 - S(N + horizon) / S(N). For a person, N is at least 0.55 min."""
    n = np.asarray(nrem_s, float) if hasattr(mixture, "w1") else np.maximum(nrem_s, 33.0)
    with np.errstate(divide="ignore"):
        now, later = np.logaddexp(
            *(np.log(w) + sf(np.array([n, n + horizon_s])) for w, sf, _ in _cached_parts(mixture))
        )
    return 1 - np.exp(later - now)


@lru_cache(maxsize=256)
def threshold_s(mixture: Any) -> float:
    """Where the long component first overtakes the short one, or NaN if there is no short mode."""
    rodent = hasattr(mixture, "w1")
    grid = np.geomspace(0.1 if rodent else 30.001, 1e5, 200_000)
    with np.errstate(divide="ignore"):
        short, long = (np.log(w) + density(grid) for w, _, density in _parts(mixture))
    crossings = np.flatnonzero((short > long)[:-1] & (short <= long)[1:])
    return np.nan if not len(crossings) or (rodent and np.exp(mixture.mu1) > 200) else grid[crossings[0]]


def rem(epochs: Epochs, start: float, settings: Settings, trends: pd.DataFrame | None = None) -> Rows:
    """The `propensity` and `rem_cycle` updates of a hypnogram whose session began at Unix time `start`."""
    zone = find_zone(settings.timezone)
    horizon_s = settings.propensity.horizon_s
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
    table["forecast"], table["forecast_10min"] = forecasts(epochs, settings, trends)
    columns = {name: table[name].to_numpy(copy=True) for name in ("p", "status", "nrem_s", "rem_pre_s")}
    # Within a cycle, the model is that of the moment when its REM bout ended.
    model_names = np.array([settings.model_at(local_time(start + t, zone)).name for t in epochs.ends_s], object)
    wake_run_s = sum_since(epochs.durations_s, ~epochs.awake)
    for cycle in epochs.cycles().to_dict("records"):
        inside = slice(cycle["first"], cycle["stop"])
        model = settings.model_at(local_time(start + cycle["rem_end_s"], zone))
        model_names[inside] = model.name
        edges = [item.rem_pre_s[1] or np.inf for item in model.bins]
        mixture = model.bins[np.searchsorted(edges, cycle["rem_pre_s"], "right")].params
        nrem_s = np.cumsum((epochs.durations_s * epochs.nrem)[inside]).round(6)
        long_wake = np.maximum.accumulate(wake_run_s[inside]) >= settings.propensity.long_wake_s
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
