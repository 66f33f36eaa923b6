"""Learns one animal's own means while it is staged, without a scorer.

With the gain unknown and one stage seen, wake cannot be told from NREM for sure. So rival hypotheses are kept about the
remembered epochs. Every minute or two each is refitted, and a challenger is begun from another guess. A wrong start is
thus undone as soon as the animal has shown both stages.
"""

import math

import msgspec
import numpy as np

from ultradian.online.staging.rodent.features import BURST_EPOCHS, EEG, EMG, emg_burst
from ultradian.online.staging.rodent.hypothesis import AFTER_BREAK, Hypothesis
from ultradian.online.staging.rodent.memory import MINUTE_EPOCHS, Memory, weight_among
from ultradian.online.staging.rodent.prior import IN_STAGE, NREM, STAGE_OF_STATE, STAGES, WAKE, RodentPrior
from ultradian.online.staging.rodent.refit import FEW_EPOCHS, Refit
from ultradian.stream.codec import Array

LONG_BREAK_EPOCHS = 75  # 5 min: after so many unscored epochs, the animal may have been unplugged

_MOST_RIVALS = 3
_GUESSES = (1.0, 0.5, 0.0, 0.85, 0.15, 0.0)  # the shares of NREM from which challengers begin, in turn
_LEAST_DISAGREEMENT = 0.05  # hypotheses that differ in a smaller share of epochs are one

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
    challengers: int = 0  # that have taken their turn in `_GUESSES`
    warming_up: bool = True
    refit: Refit | None = None  # while one is under way
    next_gain_check: int = 0
    unlearnt: Array | None = None  # the last epoch's measures, until `learn` has been called
    is_remembered: bool = True  # false while `memory` has yet to get them

    def probabilities(self, measures: Array, prior: RodentPrior, after_break: bool = False) -> Array:
        """The probability of each of `STAGES`, given one more epoch's `MEASURES` and what the earlier ones taught."""
        self.learn(prior)
        emg_before = self.memory.emg[-BURST_EPOCHS:].tolist() if self.rivals and not after_break else []
        if self.rivals and not after_break and not self.memory.lacks_a_band(measures):
            self._follow(measures, prior)
        else:
            self._follow_change(measures, prior, after_break)
        burst = emg_burst([*emg_before, float(measures[EMG])])
        return np.array(_favour_wake(self._belief_by_stage(), prior.burst_weight * burst))

    def _follow(self, measures: Array, prior: RodentPrior) -> None:
        """Move each rival's belief on to an ordinary epoch. All else about that epoch is left to `learn`."""
        features = self.memory.features_of_next(measures)
        weight = weight_among(len(self.memory) + 1)
        for rival in self.rivals:
            rival.follow(features, self.memory.bands, weight, prior)
        self.unlearnt = measures
        self.is_remembered = False

    def _follow_change(self, measures: Array, prior: RodentPrior, after_break: bool) -> None:
        """The same for the very first epoch, one after a break, or one that has lost a band."""
        if not self.rivals:
            self._start_afresh(measures, prior)
            return
        self.memory.add(measures, after_break)
        if after_break and not self.memory.is_overfull():
            self.refit = None
            self.next_gain_check = self.memory.epochs_seen + MINUTE_EPOCHS - 1
            self.next_refit = self.next_gain_check  # so that the gain is checked before it is learnt
        if self.memory.lacks_a_band(measures):
            self._begin_refit(prior)
        else:
            self.unlearnt = measures
        epoch = self.memory.epochs(slice(-1, None), prior)
        for rival in self.rivals:
            rival.step(epoch, prior)

    def learn(self, prior: RodentPrior) -> None:
        """Do the last epoch's part of the learning, unless it has been done. Its stage need not wait for this.

        The part is the most urgent task. Only one is done for each epoch, so that none takes long.
        """
        measures = self.unlearnt
        if measures is None:
            return
        self.unlearnt = None
        if not self.is_remembered:
            self.memory.add(measures, after_break=False)
            self.is_remembered = True
        seen = self.memory.epochs_seen
        if seen >= self.next_gain_check:
            self.next_gain_check = seen + MINUTE_EPOCHS
            if self._has_other_gain(prior):
                self._start_afresh(measures, prior)
        elif self.refit is None:
            if seen >= self.next_refit or seen <= FEW_EPOCHS:
                self._begin_refit(prior)
        elif self.refit.is_done:
            self._adopt(self.refit, prior)
        else:
            self.refit.advance(self.memory, prior)

    def _belief_by_stage(self) -> list[float]:
        """The mean over the rivals, each weighted by its probability."""
        by_stage = [0.0] * len(STAGES)
        for weight, rival in zip(self._weights(), self.rivals, strict=True):
            for stage, chance in zip(STAGE_OF_STATE.tolist(), rival.belief.tolist(), strict=True):
                by_stage[stage] += weight * chance
        return by_stage

    def _weights(self) -> list[float]:
        """The probability of each rival."""
        highest = max(rival.evidence for rival in self.rivals)
        odds = [math.exp(rival.evidence - highest) for rival in self.rivals]
        total = sum(odds)
        return [own / total for own in odds]

    def _start_afresh(self, measures: Array, prior: RodentPrior) -> None:
        self.memory = Memory()
        self.memory.add(measures, after_break=True)
        self.rivals = []
        self.challengers = 0
        self.warming_up = True
        self.next_refit = MINUTE_EPOCHS
        self.next_gain_check = 2 * MINUTE_EPOCHS
        self._adopt(self._begin_refit(prior), prior)

    def _has_other_gain(self, prior: RodentPrior) -> bool:
        """Whether the last minute is like the remembered EEG in its shape, and unlike it in its size."""
        if len(self.memory) <= MINUTE_EPOCHS:
            return False
        minute = self.memory.epochs(slice(-MINUTE_EPOCHS, None), prior)
        gain = minute.whitener[EEG, EEG].sum(axis=1)
        if gain @ gain < 1e-9:
            return False
        residuals = minute.values[EEG].T[:, None] - self.rivals[0].means @ minute.whitener[EEG].T  # (epoch, state, row)
        gains = residuals @ gain / (gain @ gain)
        distances = ((residuals - gains[..., None] * gain) ** 2).sum(axis=2)
        nearest_gains = gains[np.arange(MINUTE_EPOCHS), distances.argmin(axis=1)]
        if minute.entries[0] == AFTER_BREAK:
            return bool(abs(np.median(nearest_gains)) > _OTHER_GAIN_AFTER_BREAK)
        if nearest_gains.min() < _OTHER_GAIN and nearest_gains.max() > -_OTHER_GAIN:
            return False
        return bool(np.median(distances.min(axis=1)) < _USUAL_SHAPE * minute.n_bands)

    def _begin_refit(self, prior: RodentPrior) -> Refit:
        memory = self.memory
        memory.review()
        guesses = self._guesses()
        self.refit = Refit.begin(len(memory), self.rivals, guesses, prior)
        return self.refit

    def _guesses(self) -> list[float]:
        """The shares of NREM from which the next refit's challengers begin.

        The first minutes change the means quickly, so refits then follow each other at once. Those in between the
        usual ones save time by having no challenger, unless a lone rival needs its opposite.
        """
        seen = self.memory.epochs_seen
        if not self.rivals:
            return [0.0, 1.0]
        if seen >= self.next_refit:
            self.next_refit = seen + MINUTE_EPOCHS
            self.challengers += 1
            return [_GUESSES[self.challengers % len(_GUESSES)]]
        if len(self.rivals) == 1:
            is_awake = self.rivals[0].belief @ IN_STAGE[:, WAKE] > 0.5
            return [float(is_awake)]
        return []

    def _adopt(self, refit: Refit, prior: RodentPrior) -> None:
        """Put the best candidates that differ in place of the rivals. One epoch is too few to show a difference."""
        candidates = refit.finish(self.memory, prior)
        self.refit = None
        self.rivals = []
        hypnograms: list[Array] = []
        for hypothesis, states in candidates:
            stages = STAGE_OF_STATE[states]
            is_new = all(_disagreement(stages, other) > _LEAST_DISAGREEMENT for other in hypnograms)
            if (is_new or refit.n_epochs == 1) and len(self.rivals) < _MOST_RIVALS:
                self.rivals.append(hypothesis)
                hypnograms.append(stages)
        self.warming_up = self.warming_up and not self._is_sure(hypnograms)
        self.memory.make_room(candidates[0][1])

    def _is_sure(self, hypnograms: list[Array]) -> bool:
        """Whether the best rival has found both wake and NREM, and no likely rival says otherwise."""
        best = hypnograms[0]
        epochs = np.bincount(best, minlength=len(STAGES))
        doubt = np.dot(self._weights(), [_disagreement(best, other) for other in hypnograms])
        has_both = epochs[WAKE] >= _WARM_UP_WAKE_EPOCHS and epochs[NREM] >= _WARM_UP_NREM_EPOCHS
        return bool(has_both and doubt < _WARM_UP_DISAGREEMENT)


def _favour_wake(probabilities: list[float], log_odds: float) -> list[float]:
    """Move probability from NREM to wake. REM keeps its own, since it has twitches.

    The hidden Markov model misses most arousals of one epoch, because its EMG features scatter as widely in sleep as
    in wake. The rivals are not told of this evidence, or a restless mouse would seem to be aroused again and again.
    """
    if log_odds == 0:
        return probabilities
    wake, nrem, rem = probabilities
    nrem_left = nrem * math.exp(-log_odds)
    scale = (wake + nrem) / (wake + nrem_left + 1e-300)
    return [wake * scale, nrem_left * scale, rem]


def _disagreement(stages: Array, other: Array) -> float:
    """The share of epochs in which two hypnograms differ."""
    return int(np.count_nonzero(stages != other)) / len(stages)
