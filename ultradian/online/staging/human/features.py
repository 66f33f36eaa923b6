"""What the human stager's two models see: an epoch's measures, set against the subject's own past.

`measures` defines the names A5, D5 to D1, delta to gamma, and the entropies. Its powers are logarithms, and every
feature made from them is a difference, so none depends on the amplifier's gain. The features are our own. A model file
knows them by position alone, so their order is a stored format.
"""

from dataclasses import dataclass
from functools import cache

import msgspec
import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.staging.human.measures import ENTROPIES, MEASURES, POWERS, WAVELET_LEVELS
from ultradian.stream.codec import Array

STAGES = ("W", "N1", "N2", "N3", "REM")

RATIOS = ("D1/D2", "alpha/beta", "D3/D2", "theta/alpha", "delta/beta", "D5/D4", "A5/D5", "D3/alpha")
_NUMERATORS = tuple(ratio.split("/")[0] for ratio in RATIOS)
_DENOMINATORS = tuple(ratio.split("/")[1] for ratio in RATIOS)
_MAIN_RATIOS = ("D1/D2", "alpha/beta", "D3/D2", "theta/alpha")
_MAIN_POWERS = (*WAVELET_LEVELS, "alpha", "beta")

# What is compared with the subject's own percentiles.
_TRACKED = (*_MAIN_POWERS, *_MAIN_RATIOS, "delta/beta")
_HISTORY_EPOCHS = 960  # 8 h
_QUANTILES = np.array([0.1, 0.5, 0.9])
_EARLY_EPOCHS = 40  # for so long, the percentiles are renewed at every epoch
_REFRESH_EPOCHS = 10  # and after that, this often
_STEADY_POWERS = ("D4", "D3")  # 3 to 12 Hz, which change least with the stage
_RESEMBLING_LOG_POWER = 0.7  # a factor of 2

# What is compared with the subject's own wake and N2.
_STAGE_MARKERS = (*WAVELET_LEVELS, "alpha", *_MAIN_RATIOS, "D4 entropy", "D3 entropy")
_STAGE_SUMS = "anchor"  # begins the names of the memories behind those means
_SMOOTHED_MARKERS = ("D4", "D3", "D2", "D1", "alpha", "D1/D2", "alpha/beta")

# Weights of the newest epoch in exponential means. Each mean remembers about 1 / weight epochs.
_FAST = 0.4
_MEDIUM = 0.1
_SLOW = 0.025
_PROBABILITY_WEIGHTS = (0.3, 0.08, 0.02, 0.004)
_STAGE_MEAN_WEIGHT = 0.002
_STAGE_MEAN_PRIOR = 0.006  # as three sure epochs: a distance stays near 0 until its stage has been seen

_DIGITS = 6  # trees split at exactly 0, where rounding error would otherwise pick the side


@dataclass(slots=True)
class Table:
    """An array with one row an epoch, whose columns are taken by name: `table["alpha", "beta"]`."""

    names: tuple[str, ...]
    values: Array

    def __getitem__(self, wanted: tuple[str, ...]) -> Array:
        return self.values.take(_positions(self.names, wanted), axis=1)


@cache
def _positions(names: tuple[str, ...], wanted: tuple[str, ...]) -> Array:
    return np.array([names.index(name) for name in wanted])


def _side_by_side(*parts: Array) -> Array:
    return np.concatenate(parts, axis=1)


def _with_ratios(measures: Array) -> Table:
    """The measures, and the logarithm of each of `RATIOS`."""
    measured = Table(MEASURES, measures)
    ratios = measured[_NUMERATORS] - measured[_DENOMINATORS]
    return Table(MEASURES + RATIOS, _side_by_side(measures, ratios))


@kernel
def _exponential_mean(values: Array, weight: float, memory: Array, out: Array) -> None:
    """y[t] = weight * x[t] + (1 - weight) * y[t - 1], down each column. `memory` holds the second term."""
    for row in range(len(values)):
        for column in range(values.shape[1]):
            out[row, column] = weight * values[row, column] + memory[0, column]
            memory[0, column] = (1 - weight) * out[row, column]


class Norms(msgspec.Struct):
    """What a night's epochs are compared with. It is a stored format, as is the order of its columns."""

    quantiles: Array  # of the tracked measures
    stage_sums: dict[str, Array]  # behind the means in wake and in N2


class Context(msgspec.Struct):
    """The subject's past. Its methods take one row an epoch, and give the same features for any split of the rows."""

    epochs: int = 0
    history: Array | None = None  # the tracked measures of the last 8 h
    quantiles: Array | None = None  # of that history, when they were last renewed
    memories: dict[str, Array] = {}  # of each running mean and each previous value, by name
    is_fixed: bool = False  # the quantiles are given, and never renewed
    asleep_at_onset: list[float] = []  # the probability of sleep in each of the first few epochs

    @classmethod
    def fixed_at(cls, norms: Norms) -> Context:
        """One that compares each epoch with a whole night, and not with the epochs before it."""
        memories = {name: sums.copy() for name, sums in norms.stage_sums.items()}
        return cls(_EARLY_EPOCHS, None, norms.quantiles, memories, is_fixed=True)

    def norms(self) -> Norms:
        """Of the last 8 h."""
        assert self.quantiles is not None
        stage_sums = {name: sums.copy() for name, sums in self.memories.items() if name.startswith(_STAGE_SUMS)}
        return Norms(self.quantiles, stage_sums)

    def resembles(self, norms: Norms) -> bool:
        """False if the power so far lies well outside that night's range, as it does after a change of gain."""
        assert self.quantiles is not None
        _, median, _ = Table(_TRACKED, self.quantiles)[_STEADY_POWERS]
        low, _, high = Table(_TRACKED, norms.quantiles)[_STEADY_POWERS]
        return bool((np.maximum(low - median, median - high) < _RESEMBLING_LOG_POWER).all())

    def first_features(self, measures: Array) -> Array:
        """The 104 features of the first model.

        ==  ===================  ===============================================================================
        11  relative             Each of `POWERS` over the sum of theta, alpha and beta
         8  ratios               `RATIOS`
         5  entropies            `ENTROPIES`
        13  from_median          The wavelet levels, alpha, beta and five ratios, less their median over 8 h
         6  from_low             D5 to D1 and beta, less their 10th percentile over 8 h
         4  from_high            D5, D4, D3 and D1, less their 90th percentile
         4  spread               The same four, from the 10th to the 90th percentile
        18  fast                 The running mean of `core`, over about a minute
        18  medium               The same over about 5 min
         8  change               `powers_from_median`, less that of the previous epoch
         8  from_slow            `powers_from_median`, less its running mean over about 20 min
         1  epochs_seen          How many epochs the percentiles rest on, up to 40
        ==  ===================  ===============================================================================
        """
        epoch = _with_ratios(measures)
        epochs_seen = np.minimum(np.arange(self.epochs, self.epochs + len(measures)), _EARLY_EPOCHS)
        reference_power = np.logaddexp.reduce(epoch["theta", "alpha", "beta"], axis=1, keepdims=True)
        relative = Table(POWERS, epoch[POWERS] - reference_power)

        tracked = epoch[_TRACKED]
        low, median, high = self._running_quantiles(tracked)
        from_median = Table(_TRACKED, tracked - median)
        from_low = Table(_TRACKED, tracked - low)
        from_high = Table(_TRACKED, tracked - high)
        spread = Table(_TRACKED, high - low)

        powers_from_median = from_median[_MAIN_POWERS]
        core = _side_by_side(
            relative["D1", "delta", "theta"],
            epoch[_MAIN_RATIOS],
            epoch["D4 entropy", "D3 entropy", "D1 entropy"],
            powers_from_median,
        )
        fast = self._running_mean("fast", core, _FAST)
        medium = self._running_mean("medium", core, _MEDIUM)
        change = core - self._previous("core", core)
        from_slow = core - self._running_mean("slow", core, _SLOW)
        powers = slice(-len(_MAIN_POWERS), None)  # where `powers_from_median` lies in `core`

        features = _side_by_side(
            relative.values,
            epoch[RATIOS],
            epoch[ENTROPIES],
            from_median.values,
            from_low["D5", "D4", "D3", "D2", "D1", "beta"],
            from_high["D5", "D4", "D3", "D1"],
            spread["D5", "D4", "D3", "D1"],
            fast,
            medium,
            change[:, powers],
            from_slow[:, powers],
            epochs_seen[:, None],
        )
        return features.round(_DIGITS)

    def second_features(self, measures: Array, first_features: Array, probabilities: Array) -> Array:
        """The 174 features of the second model and the network. `probabilities` are the first model's.

        ===  ===================================================================================================
        104  The first model's features
          5  Its probability of each of `STAGES`
          5  The same for the previous epoch
         20  Their running means over about 2 min, 6 min, 25 min and 2 h
         13  The wavelet levels, alpha, four ratios and two entropies, less their mean in this subject's wake
          7  The running mean of seven of those distances, over about a minute
         20  The same 13 and 7 for this subject's N2
        ===  ===================================================================================================
        """
        parts = [first_features, probabilities, self._previous("guess", probabilities)]
        for weight in _PROBABILITY_WEIGHTS:
            parts.append(self._running_mean(f"guess {weight}", probabilities, weight, from_zero=True))

        markers = _with_ratios(measures)[_STAGE_MARKERS]
        for stage in (STAGES.index("W"), STAGES.index("N2")):
            distances = Table(_STAGE_MARKERS, self._distances_from_stage(stage, markers, probabilities))
            parts.append(distances.values)
            parts.append(self._running_mean(f"distance {stage}", distances[_SMOOTHED_MARKERS], _FAST))
        return _side_by_side(*parts).round(_DIGITS)

    def _distances_from_stage(self, stage: int, markers: Array, probabilities: Array) -> Array:
        """Each marker less its running mean in one stage. An epoch counts by its squared probability of that stage."""
        weight = probabilities[:, stage, None] ** 2
        weighted = _side_by_side(weight, weight * markers)
        sums = self._running_mean(f"{_STAGE_SUMS} {stage}", weighted, _STAGE_MEAN_WEIGHT, from_zero=True)
        total_weight = sums[:, :1]
        marker_sums = sums[:, 1:]
        return (markers * total_weight - marker_sums) / (total_weight + _STAGE_MEAN_PRIOR)

    def _running_mean(self, name: str, values: Array, weight: float, from_zero: bool = False) -> Array:
        """An exponential mean that goes on from call to call. It starts at the first value, or `from_zero`."""
        if name not in self.memories:
            start = np.zeros_like(values[:1]) if from_zero else values[:1]
            self.memories[name] = np.ascontiguousarray((1 - weight) * start)
        means = np.empty(values.shape)
        _exponential_mean(np.ascontiguousarray(values), weight, self.memories[name], means)
        return means

    def _previous(self, name: str, values: Array) -> Array:
        """The values one epoch earlier. The first epoch of all stands in for the one before it."""
        before = self.memories.get(name, values[:1])
        self.memories[name] = values[-1:].copy()
        return np.concatenate((before, values[:-1]))

    def _running_quantiles(self, values: Array) -> Array:
        """The 10th, 50th and 90th percentile of the 8 h up to each epoch, as (percentile, epoch, column)."""
        if self.is_fixed and self.quantiles is not None:
            return self.quantiles[:, None].repeat(len(values), axis=1)
        known = values if self.history is None else np.concatenate((self.history, values))
        earlier = len(known) - len(values)
        result = np.empty((len(_QUANTILES), *values.shape))
        for row in range(len(values)):
            self.epochs += 1
            if self.epochs <= _EARLY_EPOCHS or self.epochs % _REFRESH_EPOCHS == 0:
                so_far = known[: earlier + row + 1]
                ordered = np.sort(so_far[-_HISTORY_EPOCHS:], axis=0)
                ranks = np.rint(_QUANTILES * (len(ordered) - 1)).astype(int)
                self.quantiles = ordered[ranks]
            result[:, row] = self.quantiles
        self.history = known[-_HISTORY_EPOCHS:]
        return result
