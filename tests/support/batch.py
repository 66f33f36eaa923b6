"""Plain whole-array versions of the EEG measures, with none of the live code in them."""

import numpy as np
from scipy import signal
lazy import antropy

SCALES_S = np.array([2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 24, 30, 40, 50, 60])
BANDS = {"theta": ((4, 7.5), 62, 4), "alpha": ((8, 13), 31, 2), "beta": ((15, 25), 16, 2)}
POWER_BANDS_HZ = {name: hz for name, (hz, *_) in BANDS.items()} | {"delta": (0.5, 4)}


def fractal(x, rate_hz, ends_s):
    """{end: measures of the 600 s before it}"""
    x = signal.resample_poly(x, 125, rate_hz)
    broad = np.convolve(x, signal.firwin(251, (1, 40), pass_zero=False, fs=125), "same")
    envelopes = {
        name: np.abs(signal.hilbert(np.convolve(x, signal.firwin(order + 1, hz, pass_zero=False, fs=125), "same")))
        for name, (hz, order, _) in BANDS.items()
    }
    results = {}
    for end_s in ends_s:
        window = slice(125 * (int(end_s) - 600), 125 * int(end_s))
        hz, density = signal.welch(x[window], 125, "hamming", 1000)
        results[end_s] = {
            "hfd": antropy.higuchi_fd(broad[window].copy(), 8),
            "dfa": {name: dfa(envelopes[name][window], BANDS[name][2]) for name in BANDS},
            "power": {name: density[(hz >= lo) & (hz <= hi)].mean() for name, (lo, hi) in POWER_BANDS_HZ.items()},
        }
    return results


def dfa(envelope, smallest_s):
    profile = np.cumsum(envelope - envelope.mean())
    scales_s = SCALES_S[smallest_s <= SCALES_S]
    fluctuation = [np.sqrt(np.mean(signal.detrend(profile.reshape(-1, 125 * s)) ** 2)) for s in scales_s]
    return np.polyfit(np.log(scales_s), np.log(fluctuation), 1)[0]


def band_powers(filtered, rate_hz):
    """Delta and theta of each 4 s window."""
    windows = filtered[: len(filtered) // (4 * rate_hz) * 4 * rate_hz].reshape(-1, 4 * rate_hz)
    hz, density = signal.welch(windows, rate_hz, "hann", 2 * rate_hz)
    return [density[:, (hz >= low) & (hz < high)].sum(1) * hz[1] for low, high in ((0.5, 4), (4, 8))]
