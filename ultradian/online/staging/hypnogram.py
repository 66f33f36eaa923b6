"""Which stages are published, the scorer's or the model's, and how well the two agree."""

from collections import Counter
from collections.abc import Iterator
from typing import Literal

import msgspec

from ultradian.online.estimator import Estimator
from ultradian.online.staging.decision import Guess
from ultradian.stream.events import StageEpoch
from ultradian.stream.stage_names import NREM_STAGES, UNSCORED
from ultradian.updates import Stage

_LONGEST_LAG_EPOCHS = 2880  # a day of human epochs


class HypnogramState(msgspec.Struct):
    """The counts behind kappa. Whichever side is ahead, scorer or model, has epochs waiting for the other's."""

    has_given: bool = False  # whether a scorer has sent any stage
    given: list[tuple[float, str]] = []  # the scorer's waiting epochs: (middle_s, stage)
    guessed: list[tuple[float, float, str]] = []  # the model's: (start_s, end_s, stage)
    pairs: dict[str, int] = {}  # epochs by the scorer's stage and the model's, as in "N2 N3"


class Hypnogram(Estimator[HypnogramState]):
    """Publishes the `given` stages, or the `model`'s, or with `auto` the model's until a scorer sends one."""

    reads = (StageEpoch, Guess)

    def __init__(self, stages: Literal["auto", "given", "model"]) -> None:
        self._source = stages
        self.state = HypnogramState()

    def update(self, epoch: StageEpoch | Guess) -> Iterator[Stage]:
        if isinstance(epoch, StageEpoch):
            yield from self._from_scorer(epoch)
        else:
            yield from self._from_model(epoch)
        self._count_pairs()

    def agreement(self) -> dict[str, float | None] | None:
        """Cohen's kappa over the session. It is not an update, because its course depends on which side is ahead."""
        pairs = self.state.pairs.copy()
        if not pairs:
            return None
        scorer_epochs: Counter[str] = Counter()
        model_epochs: Counter[str] = Counter()
        agreed = 0
        for pair, count in pairs.items():
            scorer_stage, model_stage = pair.split()
            scorer_epochs[scorer_stage] += count
            model_epochs[model_stage] += count
            if scorer_stage == model_stage:
                agreed += count
        total = sum(pairs.values())
        chance = sum(count * model_epochs[stage] for stage, count in scorer_epochs.items()) / total**2
        kappa = (agreed / total - chance) / (1 - chance) if chance < 1 else None
        return {"kappa": kappa, "epochs": total}

    def _from_scorer(self, epoch: StageEpoch) -> Iterator[Stage]:
        stage = epoch.stage or UNSCORED
        self.state.has_given = True
        if self._source != "given":
            self.state.given.append((epoch.end_s - epoch.duration_s / 2, stage))
        if self._source != "model":
            yield Stage(t=epoch.end_s, stage=stage, duration_s=epoch.duration_s, source="given")

    def _from_model(self, epoch: Guess) -> Iterator[Stage]:
        self.state.guessed.append((epoch.end_s - epoch.duration_s, epoch.end_s, epoch.stage))
        if self._source == "model" or not self.state.has_given:
            yield Stage(
                t=epoch.end_s,
                stage=epoch.stage,
                duration_s=epoch.duration_s,
                source="model",
                confidence=epoch.confidence,
                warming_up=epoch.warming_up,
                probabilities=epoch.probabilities,
                model=epoch.model,
            )

    def _count_pairs(self) -> None:
        """Pair each of the scorer's epochs with the model's epoch that holds its middle."""
        state = self.state
        while state.given and state.guessed:
            middle_s, scorer_stage = state.given[0]
            start_s, end_s, model_stage = state.guessed[0]
            if middle_s > end_s:
                del state.guessed[0]
                continue
            del state.given[0]
            if start_s < middle_s and UNSCORED not in (scorer_stage, model_stage):
                pair = _pair_name(scorer_stage, model_stage)
                state.pairs[pair] = state.pairs.get(pair, 0) + 1
        del state.given[:-_LONGEST_LAG_EPOCHS]
        del state.guessed[:-_LONGEST_LAG_EPOCHS]


def _pair_name(scorer_stage: str, model_stage: str) -> str:
    """If one side does not divide NREM, the other's N1, N2 and N3 all agree with it."""
    stages = (scorer_stage, model_stage)
    if "NREM" in stages and all(stage in NREM_STAGES for stage in stages):
        return "NREM NREM"
    return f"{scorer_stage} {model_stage}"
