"""Learns one animal's own means while it is staged, without a scorer.

With the gain unknown and one stage seen, wake cannot be told from NREM for sure. So rival hypotheses are kept about the
remembered epochs. Every minute each is refitted, and a challenger is begun from another guess. A wrong start is thus
undone as soon as the animal has shown both stages.
"""

import msgspec
import numpy as np

from ultradian.online.staging.rodent.features import EEG
from ultradian.online.staging.rodent.hypothesis import AFTER_BREAK, Epochs, Hypothesis
from ultradian.online.staging.rodent.memory import MINUTE_EPOCHS, Memory
from ultradian.online.staging.rodent.prior import (
    ACTIVE,
    ESTABLISHED,
    IN_STAGE,
    N_STATES,
    NREM,
    QUIET,
    WAKE,
    RodentPrior,
)
from ultradian.stream.codec import Array

LONG_BREAK_EPOCHS = 75  # 5 min: after so many unscored epochs, the animal may have been unplugged

_MOST_RIVALS = 3
_GUESSES = (0.0, 1.0, 0.5, 0.0, 0.85, 0.15)  # the shares of NREM from which challengers begin, in turn
_CHALLENGER_ROUNDS = 3
_LEAST_DISAGREEMENT = 0.05  # hypotheses that differ in a smaller share of epochs are one
_REFIT_AFTER_SHARE = 0.2  # at first, they are refitted whenever the epochs have grown by this share

_WARM_UP_WAKE_EPOCHS = 30
_WARM_UP_NREM_EPOCHS = 45
_WARM_UP_DISAGREEMENT = 0.05  # the share of remembered epochs that may still depend on which rival is right

# A minute of EEG that is so far above or below the calibration, in natural log units of power, has another gain.
_OTHER_GAIN = 2.0  # in every epoch
_OTHER_GAIN_AFTER_BREAK = 0.7  # in the median epoch
_USUAL_SHAPE = 2.5  # the mean squared distance a band, with the gain taken out. Chewing and scratching are beyond it


class Calibration(msgspec.Struct):
    """What has been learnt of one animal."""

    memory: Memory = msgspec.field(default_factory=Memory)
    rivals: list[Hypothesis] = []  # the best first, as of the last refit
    next_refit: int = 0  # counted in epochs seen
    challengers: int = 0  # so far
    warming_up: bool = True

    def probabilities(self, measures: Array, prior: RodentPrior, after_break: bool = False) -> Array:
        """Learn from one epoch's `MEASURES`, and return the probability of each of `STAGES`."""
        memory = self.memory
        memory.add(measures, after_break)
        if after_break and self.rivals:
            self.next_refit = memory.epochs_seen + MINUTE_EPOCHS - 1  # so that its gain is checked before it is learnt
        if memory.epochs_seen >= self.next_refit or memory.has_lost_a_band():
            if self._has_other_gain(prior):
                self._start_afresh(measures)
            self._refit(prior)
        else:
            epoch = memory.last(1, prior)
            for rival in self.rivals:
                rival.step(epoch, prior)
        beliefs = np.array([rival.belief for rival in self.rivals])
        return np.asarray(self._weights() @ beliefs @ IN_STAGE)

    def _weights(self) -> Array:
        """The probability of each rival."""
        evidence = np.array([rival.evidence for rival in self.rivals])
        weights = np.exp(evidence - evidence.max())
        return weights / weights.sum()

    def _start_afresh(self, measures: Array) -> None:
        self.memory = Memory()
        self.memory.add(measures, after_break=True)
        self.rivals = []
        self.challengers = 0
        self.warming_up = True

    def _has_other_gain(self, prior: RodentPrior) -> bool:
        """Whether the last minute is like the remembered EEG in its shape, and unlike it in its size."""
        if not self.rivals or len(self.memory) <= MINUTE_EPOCHS or self.memory.has_lost_a_band():
            return False
        minute = self.memory.last(MINUTE_EPOCHS, prior)
        gain = minute.whitener[EEG, EEG].sum(axis=1)
        if gain @ gain < 1e-9:
            return False
        residuals = (minute.values[:, None] - self.rivals[0].means @ minute.whitener.T)[..., EEG]  # (epoch, state, row)
        gains = residuals @ gain / (gain @ gain)
        distances = ((residuals - gains[..., None] * gain) ** 2).sum(axis=2)
        nearest_gains = np.take_along_axis(gains, distances.argmin(axis=1)[:, None], axis=1)
        if minute.entries[0] == AFTER_BREAK:
            return bool(abs(np.median(nearest_gains)) > _OTHER_GAIN_AFTER_BREAK)
        if nearest_gains.min() < _OTHER_GAIN and nearest_gains.max() > -_OTHER_GAIN:
            return False
        return bool(np.median(distances.min(axis=1)) < _USUAL_SHAPE * minute.n_bands)

    def _refit(self, prior: RodentPrior) -> None:
        memory = self.memory
        memory.review()
        epochs = memory.last(len(memory), prior)
        fitted = [(rival, rival.refit(epochs, prior)) for rival in self.rivals]
        for _ in range(1 if fitted else 2):
            fitted.append(_challenger(epochs, _GUESSES[self.challengers % len(_GUESSES)], prior))
            self.challengers += 1
        fitted.sort(key=lambda pair: -pair[0].evidence)

        self.rivals = []
        hypnograms: list[Array] = []
        for rival, states in fitted:
            stages = states @ IN_STAGE
            is_new = all(_disagreement(stages, other) > _LEAST_DISAGREEMENT for other in hypnograms)
            if is_new and len(self.rivals) < _MOST_RIVALS:
                self.rivals.append(rival)
                hypnograms.append(stages)
        self.warming_up = self.warming_up and not self._is_sure(hypnograms)

        seen = memory.epochs_seen
        self.next_refit = seen + min(MINUTE_EPOCHS, 1 + int(_REFIT_AFTER_SHARE * seen))
        memory.make_room(fitted[0][1])

    def _is_sure(self, hypnograms: list[Array]) -> bool:
        """Whether the best rival has found both wake and NREM, and no likely rival says otherwise."""
        best = hypnograms[0]
        epochs = best.sum(axis=0)
        doubt = self._weights() @ [_disagreement(best, other) for other in hypnograms]
        has_both = epochs[WAKE] >= _WARM_UP_WAKE_EPOCHS and epochs[NREM] >= _WARM_UP_NREM_EPOCHS
        return bool(has_both and doubt < _WARM_UP_DISAGREEMENT)


def _disagreement(stages: Array, other: Array) -> float:
    """The share of epochs in which two hypnograms of probabilities differ."""
    return float(np.abs(stages - other).sum() / 2 / len(stages))


def _challenger(epochs: Epochs, nrem_share: float, prior: RodentPrior) -> tuple[Hypothesis, Array]:
    """The hypothesis that grows from calling this share of the epochs NREM, the sleepiest, and the rest wake."""
    awake = np.eye(N_STATES)[[ACTIVE, QUIET]].mean(axis=0)
    asleep = np.eye(N_STATES)[ESTABLISHED]
    sleepiness = epochs.values @ (epochs.whitener @ ((asleep - awake) @ prior.means))
    sleepiest_first = np.argsort(-sleepiness, kind="stable")
    states = np.tile(awake, (len(sleepiness), 1))
    states[sleepiest_first[: round(nrem_share * len(sleepiness))]] = asleep
    challenger = Hypothesis.from_states(epochs, states, prior)
    for _ in range(_CHALLENGER_ROUNDS):
        states = challenger.refit(epochs, prior)
    return challenger, states
