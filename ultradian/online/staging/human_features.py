"""What the human stager sees: an epoch's spectrum, set against the subject's own past. None depends on gain."""

from functools import lru_cache

import msgspec
import numpy as np
import pywt

from ultradian.online.dsp import design
from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.spectrum import mean_powers
from ultradian.stream.codec import Array

POWERS = 11  # an epoch's first columns are log powers: wavelet levels A5, D5 to D1, then five bands
CENTRES_HZ = np.array([0.8, 2.2, 4.4, 8.8, 18, 35, 1.5, 5.5, 10, 19, 36])
_LEVEL_SIZES = np.array([100, 100, 194, 381, 755, 1503])
_BANDS_HZ = ((0.5, 4), (4, 8), (8, 13), (13, 30), (30, 45))
_HZ = np.arange(101) / 2
_IN_BAND = np.array([(low <= _HZ) & (high >= _HZ) for low, high in _BANDS_HZ], float).T
_SEGMENTS = np.arange(0, 3001, 100)[:, None] + np.arange(200)
_TAPER = design.taper("hann", 200)
_TREND = np.linalg.qr(np.vander(np.arange(3000.0), 2))[0].T.copy()
_LEVEL_STARTS = _LEVEL_SIZES.cumsum() - _LEVEL_SIZES
_DETAILS = [(int(start), int(start + size)) for start, size in zip(_LEVEL_STARTS, _LEVEL_SIZES, strict=True)][:0:-1]
_LOW, _HIGH = (np.array(taps[::-1]) for taps in pywt.Wavelet("db4").filter_bank[:2])
_DIGITS = 6  # trees split at exactly 0, where rounding error would otherwise pick the side
_HISTORY_EPOCHS = 960
_REFRESH_EPOCHS = 10
_EARLY_EPOCHS = 40


def _pick(x: Array, *columns: int) -> Array:
    return x.take(_indices(columns), 1)


_indices = lru_cache(maxsize=None)(np.array)


def _joined(*parts: Array) -> Array:
    return np.concatenate(parts, 1)


def describe(variances: Array, shares: Array, entropies: Array) -> Array:
    """Epochs' 16 numbers, from wavelet variances, band shares and the entropies of the detail levels."""
    total = (variances @ _LEVEL_SIZES)[:, None]
    return _joined(np.log(variances + 1e-12 * total), np.log((shares + 1e-9) * total), entropies)


@kernel
def _halve(x: Array, low: Array, high: Array, padded: Array, smooth: Array, detail: Array) -> None:
    """One level of the wavelet transform, with the signal mirrored at its ends, as PyWavelets' `symmetric` mode."""
    n = len(x)
    for i in range(n):
        padded[6 + i] = x[i]
    for i in range(6):
        padded[5 - i] = x[i]
    for i in range(7):
        padded[n + 6 + i] = x[n - 1 - i]
    for i in range(len(smooth)):
        a = d = 0.0
        for k in range(8):
            a = a + low[k] * padded[2 * i + k]
            d = d + high[k] * padded[2 * i + k]
        smooth[i] = a
        detail[i] = d


def measure(eeg: Array) -> Array:
    """One 30 s epoch at any rate, measured as the training data were: at 100 Hz, with a db4 wavelet."""
    first = eeg[0]
    rise = eeg[-1] - eeg[0]
    spectrum = np.fft.rfft(eeg - first - rise * _unit_ramp(len(eeg)))[:1455]  # up to 48.5 Hz, below the mains
    padded = np.zeros(3200)
    x = np.fft.irfft(spectrum * (3000 / len(eeg)), 3000, out=padded[100:-100])
    x -= (_TREND @ x) @ _TREND
    power = mean_powers(padded[_SEGMENTS] * _TAPER, 1, len(_HZ))
    levels = np.empty(_LEVEL_SIZES.sum())
    room = np.empty(3013)
    for start, stop in _DETAILS:
        _halve(x, _LOW, _HIGH, room, x := np.empty(stop - start), levels[start:stop])
    levels[: len(x)] = x
    means = np.add.reduceat(levels, _LEVEL_STARTS) / _LEVEL_SIZES
    squares = levels * levels
    energies = np.add.reduceat(squares, _LEVEL_STARTS)
    shares = squares / (energies + 1e-300).repeat(_LEVEL_SIZES)
    entropies = -np.add.reduceat(shares * np.log(shares + 1e-12), _LEVEL_STARTS)[1:]
    variances = energies / _LEVEL_SIZES - means * means + 1e-200
    return describe(variances[None], power @ _IN_BAND / (power.sum() + 1e-300), entropies[None])[0]


@lru_cache(maxsize=64)
def _unit_ramp(length: int) -> Array:
    return np.linspace(0, 1, length)


@kernel
def _forget(x: Array, weight: float, memory: Array, out: Array) -> None:
    for row in range(len(x)):
        for i in range(x.shape[1]):
            out[row, i] = weight * x[row, i] + memory[0, i]
            memory[0, i] = (1 - weight) * out[row, i]


class Context(msgspec.Struct):
    """The subject's past. Both methods take one row an epoch, and give the same for any split of the rows."""

    epochs: int = 0
    history: Array | None = None
    quantiles: Array | None = None
    memories: dict[str, Array] = {}

    def _smooth(self, name: str, x: Array, weight: float, from_zero: bool = False) -> Array:
        if name not in self.memories:
            self.memories[name] = np.ascontiguousarray((1 - weight) * x[:1] * (not from_zero))
        _forget(np.ascontiguousarray(x), weight, self.memories[name], y := np.empty(x.shape))
        return y

    def _previous(self, name: str, x: Array) -> Array:
        before = self.memories.get(name, x[:1])
        self.memories[name] = x[-1:].copy()
        return np.concatenate((before, x[:-1]))

    def _running_quantiles(self, levels: Array) -> Array:
        """The 10th, 50th and 90th percentile of the last 8 h, as (which, epoch, column)."""
        known = levels if self.history is None else np.concatenate((self.history, levels))
        result = np.empty((3, *levels.shape))
        for row in range(len(levels)):
            self.epochs += 1
            if self.epochs <= _EARLY_EPOCHS or self.epochs % _REFRESH_EPOCHS == 0:
                ordered = np.sort(known[: len(known) - len(levels) + row + 1][-_HISTORY_EPOCHS:], 0)
                self.quantiles = ordered[np.rint(np.array([0.1, 0.5, 0.9]) * (len(ordered) - 1)).astype(int)]
            result[:, row] = self.quantiles
        self.history = known[-_HISTORY_EPOCHS:]
        return result

    def first_features(self, measures: Array) -> Array:
        p = measures[:, :POWERS]
        entropies = measures[:, POWERS:]
        shares = p - np.logaddexp.reduce(p[:, 7:10], 1, keepdims=True)
        ratios = _pick(p, 5, 8, 3, 7, 6, 1, 0, 3) - _pick(p, 4, 9, 4, 8, 9, 2, 1, 8)
        levels = _joined(p[:, :6], p[:, 8:10], ratios[:, :5])
        ages = np.minimum(np.arange(self.epochs, self.epochs + len(p)), _EARLY_EPOCHS)
        low, middle, high = self._running_quantiles(levels)
        relative = levels - middle
        core = _joined(shares[:, 5:8], ratios[:, :4], _pick(entropies, 1, 2, 4), relative[:, :8])
        parts = (
            *(shares, ratios, entropies, relative),
            _pick(levels - low, 1, 2, 3, 4, 5, 7),
            _pick(levels - high, 1, 2, 3, 5),
            _pick(high - low, 1, 2, 3, 5),
            self._smooth("fast", core, 0.4),
            self._smooth("medium", core, 0.1),
            (core - self._previous("core", core))[:, 10:],
            (core - self._smooth("slow", core, 0.025))[:, 10:],
            ages[:, None],
        )
        return _joined(*parts).round(_DIGITS)

    def second_features(self, measures: Array, first: Array, guess: Array) -> Array:
        """Adds the course of the first model's guesses, and the distance from this subject's own wake and N2."""
        parts = [first, guess, self._previous("guess", guess)]
        parts += [self._smooth(f"guess {weight}", guess, weight, True) for weight in (0.3, 0.08, 0.02, 0.004)]
        p = measures[:, :POWERS]
        marks = _joined(p[:, :6], p[:, 8:9], _pick(p, 5, 8, 3, 7) - _pick(p, 4, 9, 4, 8), measures[:, 12:14])
        for stage in (0, 2):
            weight = guess[:, stage : stage + 1] ** 2
            sums = self._smooth(f"anchor {stage}", _joined(weight, weight * marks), 0.002, True)
            distance = (marks * sums[:, :1] - sums[:, 1:]) / (sums[:, :1] + 0.006)
            parts += [distance, self._smooth(f"distance {stage}", distance[:, 2:9], 0.4)]
        return _joined(*parts).round(_DIGITS)
