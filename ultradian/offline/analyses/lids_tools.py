"""The procedures of Winnebeck et al. 2018 on one sleep bout's LIDS, and its tests across bouts."""

import warnings

import numpy as np
import pandas as pd
from scipy import signal

from ultradian.offline.hypnograms import Epochs, spans
from ultradian.stream.codec import Array

_MORSE_BETA = 10
_MORSE_GAMMA = 3
_LEAST_RIDGE_AMPLITUDE = 8.0
_SHORTEST_NREM_S = 900.0
_SHORTEST_REM_S = 300.0


def rayleigh(degrees: Array) -> dict[str, float]:
    n = len(degrees)
    if n < 3:
        return {"n": n, "mean_deg": np.nan, "rho": np.nan, "p": np.nan}
    resultant = np.exp(1j * np.radians(degrees)).sum()
    p = np.exp(np.sqrt(1 + 4 * n + 4 * (n**2 - abs(resultant) ** 2)) - (1 + 2 * n))  # Zar's approximation
    return {"n": n, "mean_deg": np.angle(resultant, deg=True) % 360, "rho": abs(resultant) / n, "p": min(1.0, p)}


def wavelet_period(lids: Array, bin_min: float) -> tuple[float, float]:
    """Rhythmicity index and mean period on the Morse wavelet's ridge, for hours 1 to 7 of a bout of 7 h or more."""
    x = lids[round(60 / bin_min) : round(420 / bin_min)]
    if len(lids) * bin_min < 420 or np.isnan(x).any() or np.ptp(x) == 0:
        return np.nan, np.nan
    x = x - x.mean()
    correlation = np.correlate(x, x, "full")[len(x) - 1 :] / (x @ x)
    lags = [lag for lag in signal.argrelmax(correlation)[0] if 30 <= lag * bin_min <= 180]
    index = max(correlation[lags], default=np.nan)
    if not index > 1 / np.sqrt(len(x)):
        return index, np.nan
    periods = np.geomspace(25, 216, 120)
    padded = np.pad(x, 2 * len(x), "symmetric")
    relative = np.maximum(np.fft.fftfreq(len(padded), bin_min), 0) * periods[:, None]  # 1 at the wavelet's peak
    wavelets = 2 * relative**_MORSE_BETA * np.exp(_MORSE_BETA / _MORSE_GAMMA * (1 - relative**_MORSE_GAMMA))
    edge = round(30 / bin_min)
    amplitude = np.abs(np.fft.ifft(wavelets * np.fft.fft(padded)))[:, 2 * len(x) + edge : 3 * len(x) - edge]
    ridge = periods[amplitude.argmax(0)]
    kept = ridge[(amplitude.max(0) >= _LEAST_RIDGE_AMPLITUDE) & (ridge >= 30) & (ridge <= 180)]
    return index, kept.mean() if len(kept) else np.nan


def decline(cycles: pd.DataFrame, measure: str) -> dict[str, object]:
    """The change for each further cycle, with random intercepts for subjects and for bouts within them."""
    import statsmodels.formula.api as models

    table = cycles.dropna(subset=[measure])
    result = {"measure": measure, "per_cycle": np.nan, "error": np.nan, "p": np.nan}
    if table.cycle.nunique() < 2 or len(table) < 4:
        return result | {"model": "too few cycles"}
    formula = f"{measure} ~ cycle"
    bouts = table.bout.nunique()
    subjects = table.subject.nunique()
    with warnings.catch_warnings(action="ignore"):  # a variance that ends at zero is reported as a warning
        try:
            if 2 < subjects < bouts:
                nested = table.assign(night=table.groupby("subject").bout.rank(method="dense"))
                fit = models.mixedlm(
                    formula, nested, groups="subject", re_formula="1", vc_formula={"bout": "0 + C(night)"}
                ).fit()
                name = "mixed: bouts within subjects"
            elif bouts > 2:
                fit = models.mixedlm(formula, table, groups="bout").fit()
                name = "mixed: bouts"
            else:
                fit = models.ols(formula, table).fit()
                name = "least squares"
        except np.linalg.LinAlgError:
            return result | {"model": "did not converge"}
        return result | {
            "per_cycle": fit.params["cycle"],
            "error": fit.bse["cycle"],
            "p": fit.pvalues["cycle"],
            "model": name,
        }


def nrem_rem_cycles(epochs: Epochs) -> list[tuple[float, float]]:
    """Start and end of each complete cycle, by Feinberg and Floyd's rules.

    A cycle is at least 15 min of NREM from N2 on, then a REM period: REM with under 15 min of NREM between its bouts,
    which lasts 5 min or more unless it is the first.
    """
    onsets = np.flatnonzero(epochs.nrem & (epochs.stages != "N1"))
    periods: list[list[int]] = []
    for first, stop in spans(epochs.rem):
        if periods and epochs.total_s(periods[-1][1], first, epochs.nrem) < _SHORTEST_NREM_S:
            periods[-1][1] = stop
        else:
            periods.append([first, stop])
    cycles: list[tuple[float, float]] = []
    position = 0
    for first, stop in periods:
        start = next((int(onset) for onset in onsets if onset >= position), first)
        long_enough = not cycles or epochs.total_s(first, stop, epochs.rem) >= _SHORTEST_REM_S
        if long_enough and epochs.total_s(start, first, epochs.nrem) >= _SHORTEST_NREM_S:
            cycles.append((epochs.ends_s[start] - epochs.durations_s[start], epochs.ends_s[stop - 1]))
            position = stop
    return cycles
