"""Checks on the rhythm that the cosine fits find: do phases cluster, and does a wavelet find the same period?"""

import numpy as np
from scipy import signal

from ultradian.stream.codec import Array

_MORSE_BETA = 10
_MORSE_GAMMA = 3
_LEAST_RIDGE_AMPLITUDE = 8.0


def rayleigh(degrees: Array) -> dict[str, float]:
    """The mean direction, the resultant's length `rho`, and the test against phases that are spread evenly."""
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
