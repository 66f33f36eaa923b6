"""From probabilities to a hypnogram in which REM comes only out of sleep, and lasts minutes at most."""

import msgspec

from ultradian.online.staging.decision import Decision
from ultradian.online.staging.rodent.hypothesis import LONGEST_REM_EPOCHS
from ultradian.online.staging.rodent.prior import NREM, REM, WAKE
from ultradian.stream.codec import Array

DOUBTFUL_WAKE_EPOCHS = 10  # 40 s


class Bout(msgspec.Struct):
    """The run of like stages that has been published last. A stage is final, whatever the calibration learns later."""

    stage: int = NREM  # at a start any stage may come, as it may after NREM
    epochs: int = 0

    def choose(self, probabilities: Array, decision: Decision) -> int:
        """The next epoch's place in `STAGES`.

        The start of REM is often taken for an arousal. If that shows within 40 s, the way back is through one epoch
        of NREM. What looks like REM after longer wake, or for longer than REM lasts, is theta-rich wake.
        """
        stage = decision.choose(probabilities, in_rem=self.stage == REM)
        if stage == REM and self.stage == WAKE:
            stage = NREM if self.epochs <= DOUBTFUL_WAKE_EPOCHS else WAKE
        elif stage == REM and self.stage == REM and self.epochs >= LONGEST_REM_EPOCHS:
            self.stage = WAKE  # so that the whole bout counts as wake from here on
            stage = WAKE
        self.epochs = self.epochs + 1 if stage == self.stage else 1
        self.stage = stage
        return stage
