"""Refits the rival hypotheses a little in each epoch, so that no epoch's stage has to wait for all of it.

All candidates are fitted to the same epochs, those remembered when the refit began, so that their evidence can be
compared. How much is done in an epoch depends on the number of those epochs alone, and never on a clock.
"""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from ultradian.online.staging.rodent.hypothesis import Epochs, Hypothesis, Tally
from ultradian.online.staging.rodent.memory import Memory, weight_among
from ultradian.online.staging.rodent.prior import ACTIVE, ESTABLISHED, N_STATES, QUIET, RodentPrior
from ultradian.stream.codec import Array

_CHALLENGER_ROUNDS = 3
_BLOCK_EPOCHS = 160  # the most that one part of the work reads
FEW_EPOCHS = 45  # a whole round over so few is one part

_AWAKE = np.eye(N_STATES)[[ACTIVE, QUIET]].mean(axis=0)
_ASLEEP = np.eye(N_STATES)[ESTABLISHED]


class Candidate(msgspec.Struct):
    """A hypothesis that is being fitted by rounds of expectation-maximisation."""

    hypothesis: Hypothesis
    rounds_left: int
    nrem_share: float | None = None  # of a challenger that has yet to make its guess
    tally: Tally = msgspec.field(default_factory=Tally)
    epochs_read: int = 0  # in this round

    def advance(self, memory: Memory, n_epochs: int, prior: RodentPrior) -> None:
        """Do the next part of the work on the memory's first `n_epochs`."""
        if self.epochs_read < n_epochs:
            self._read(memory, n_epochs, prior)
            if n_epochs > FEW_EPOCHS:
                return
        whitener, _ = prior.whitener(memory.bands)
        self.hypothesis.maximise(self.tally, whitener, weight_among(n_epochs), prior)
        self.rounds_left -= 1
        if self.rounds_left:
            self.tally = Tally()
            self.epochs_read = 0

    def _read(self, memory: Memory, n_epochs: int, prior: RodentPrior) -> None:
        if self.nrem_share is None:
            block = math.ceil(n_epochs / math.ceil(n_epochs / _BLOCK_EPOCHS))
            stop = min(n_epochs, self.epochs_read + block)
            self.hypothesis.expect(memory.epochs(slice(self.epochs_read, stop), prior), prior, self.tally)
            self.epochs_read = stop
        else:
            self.tally = _guess(memory.epochs(slice(n_epochs), prior), self.nrem_share, prior)
            self.nrem_share = None
            self.epochs_read = n_epochs


class Refit(msgspec.Struct):
    """A refit that is under way, to the memory's first `n_epochs`."""

    n_epochs: int
    candidates: list[Candidate]

    @classmethod
    def begin(
        cls, n_epochs: int, rivals: Sequence[Hypothesis], nrem_shares: Sequence[float], prior: RodentPrior
    ) -> Refit:
        """With one round for each rival, and a challenger for each share of NREM. Its guess is a round too."""
        candidates = [Candidate(Hypothesis(rival.means), rounds_left=1) for rival in rivals]
        rounds = _CHALLENGER_ROUNDS if rivals else 1  # a first epoch needs no more
        candidates += [Candidate(Hypothesis(prior.means), 1 + rounds, share) for share in nrem_shares]
        return cls(n_epochs, candidates)

    @property
    def is_done(self) -> bool:
        return not self.candidates[-1].rounds_left

    def advance(self, memory: Memory, prior: RodentPrior) -> None:
        """Do one epoch's part of the work."""
        next(candidate for candidate in self.candidates if candidate.rounds_left).advance(memory, self.n_epochs, prior)

    def finish(self, memory: Memory, prior: RodentPrior) -> list[tuple[Hypothesis, Array]]:
        """Each hypothesis, brought up to the present, and its likeliest states. The best comes first."""
        while not self.is_done:
            self.advance(memory, prior)
        since = memory.epochs(slice(self.n_epochs, None), prior)
        fitted = []
        for candidate in self.candidates:
            candidate.hypothesis.step(since, prior)
            fitted.append((candidate.hypothesis, np.frombuffer(candidate.tally.states, np.uint8)))
        return sorted(fitted, key=lambda pair: -pair[0].evidence)


def _guess(epochs: Epochs, nrem_share: float, prior: RodentPrior) -> Tally:
    """Call this share of the epochs NREM, the sleepiest, and the rest wake."""
    sleepiness = epochs.whitener.dot((_ASLEEP - _AWAKE).dot(prior.means)).dot(epochs.values)
    n_awake = len(sleepiness) - round(nrem_share * len(sleepiness))
    is_asleep = sleepiness >= (np.partition(sleepiness, n_awake)[n_awake] if n_awake < len(sleepiness) else np.inf)
    return Tally.of_guess(epochs, np.where(is_asleep, _ASLEEP[:, None], _AWAKE[:, None]))
