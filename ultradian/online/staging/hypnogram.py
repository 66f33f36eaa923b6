"""Which stages are published, the scorer's or the model's, and how well the two agree."""

from collections.abc import Iterator
from typing import Literal

import msgspec

from ultradian.online.estimator import Estimator
from ultradian.online.staging.decision import Guess
from ultradian.stream.events import StageEpoch
from ultradian.stream.stage_names import NREM_STAGES, UNSCORED
from ultradian.updates import Stage

_LONGEST_LAG_EPOCHS = 2880


class HypnogramState(msgspec.Struct):
    has_given: bool = False
    # Whichever side is ahead waits for the other.
    given: list[tuple[float, str]] = []  # (middle, stage)
    guessed: list[tuple[float, float, str]] = []  # (start, end, stage)
    pairs: dict[str, int] = {}  # "given model"


class Hypnogram(Estimator[HypnogramState]):
    reads = (StageEpoch, Guess)

    def __init__(self, stages: Literal["auto", "given", "model"]) -> None:
        self._stages = stages
        self.state = HypnogramState()

    def update(self, epoch: StageEpoch | Guess) -> Iterator[Stage]:
        state = self.state
        stage = epoch.stage or UNSCORED
        t = epoch.end_s
        duration_s = epoch.duration_s
        if isinstance(epoch, StageEpoch):
            state.has_given = True
            if self._stages != "given":
                state.given.append((t - duration_s / 2, stage))
            if self._stages != "model":
                yield Stage(t=t, stage=stage, duration_s=duration_s, source="given")
        else:
            state.guessed.append((t - duration_s, t, stage))
            if self._stages == "model" or not state.has_given:
                yield Stage(
                    t=t,
                    stage=stage,
                    duration_s=duration_s,
                    source="model",
                    confidence=epoch.confidence,
                    warming_up=epoch.warming_up,
                )
        self._pair_up()

    def _pair_up(self) -> None:
        given = self.state.given
        guessed = self.state.guessed
        pairs = self.state.pairs
        while given and guessed:
            (middle, theirs) = given[0]
            (start, end, ours) = guessed[0]
            del (guessed if middle > end else given)[0]
            if start < middle <= end and UNSCORED not in (theirs, ours):
                theirs, ours = ("NREM" if s in NREM_STAGES and "NREM" in (theirs, ours) else s for s in (theirs, ours))
                pairs[f"{theirs} {ours}"] = pairs.get(f"{theirs} {ours}", 0) + 1
        del given[:-_LONGEST_LAG_EPOCHS], guessed[:-_LONGEST_LAG_EPOCHS]

    def agreement(self) -> dict[str, float | None] | None:
        """Cohen's kappa over the session. It is no update, because when it changes depends on arrival."""
        pairs = self.state.pairs.copy()
        if not pairs:
            return None
        total = sum(pairs.values())
        rows = [(pair.split()[0], pair.split()[1], count) for pair, count in pairs.items()]
        same = sum(count for theirs, ours, count in rows if theirs == ours) / total
        chance = sum(a * b for theirs, _, a in rows for _, ours, b in rows if theirs == ours) / total**2
        return {"kappa": (same - chance) / (1 - chance) if chance < 1 else None, "epochs": total}
