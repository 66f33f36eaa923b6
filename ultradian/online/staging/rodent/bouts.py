"""From probabilities to a hypnogram in which REM comes only out of sleep, and lasts minutes at most."""

import msgspec

from ultradian.online.staging.decision import Decision
from ultradian.online.staging.rodent.hypothesis import LONGEST_REM_EPOCHS
from ultradian.online.staging.rodent.prior import NREM, REM, WAKE
from ultradian.stream.codec import Array

DOUBTFUL_WAKE_EPOCHS = 10  # 40 s
FALLING_ASLEEP = 0.7  # the probability of NREM that ends longer wake, and of sleep that prolongs it in warm-up


class Bout(msgspec.Struct):
    """The run of like stages that has been published last. A stage is final, whatever the calibration learns later."""

    stage: int = WAKE  # an animal is taken to have been awake before its first epoch
    epochs: int = DOUBTFUL_WAKE_EPOCHS + 1

    def choose(self, probabilities: Array, decision: Decision, warming_up: bool) -> int:
        """The next epoch's place in `STAGES`.

        The start of REM is often taken for an arousal. If that shows within 40 s, the way back is through one epoch
        of NREM. What looks like REM after longer wake, or for longer than REM lasts, is theta-rich wake.
        In warm-up the doubt is mostly about the whole bout, so staying asleep takes as much as falling asleep does.
        """
        stage = decision.choose(probabilities, in_rem=self.stage == REM)
        if self.stage == WAKE and self.epochs > DOUBTFUL_WAKE_EPOCHS:
            stage = NREM if probabilities[NREM] > FALLING_ASLEEP else WAKE
        elif warming_up and probabilities[NREM] + probabilities[REM] <= FALLING_ASLEEP:
            stage = WAKE
        elif stage == REM and self.stage == WAKE:
            stage = NREM
        elif stage == REM and self.stage == REM and self.epochs >= LONGEST_REM_EPOCHS:
            self.stage = WAKE  # so that the whole bout counts as wake from here on
            stage = WAKE
        self.epochs = self.epochs + 1 if stage == self.stage else 1
        self.stage = stage
        return stage
