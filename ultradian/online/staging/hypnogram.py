"""Which stages are published, the scorer's or the model's, and how well the two agree."""

import bisect
import math
from collections import Counter
from collections.abc import Iterator
from typing import Literal

import msgspec

from ultradian.online.estimator import Estimator
from ultradian.online.staging.decision import Guess
from ultradian.stream.events import Rescored, StageEpoch
from ultradian.stream.stage_names import NREM_STAGES, UNSCORED
from ultradian.updates import Correction, Gap, Stage

_LONGEST_LAG_EPOCHS = 2880  # a day of human epochs
_STOPPED_S = 3600.0  # a model that trails the scorer by more has no EEG to score
_ROUNDING_S = 1e-6
_TIME_DIGITS = 6


class HypnogramState(msgspec.Struct):
    """Whose turn it is to be published, and the counts behind kappa.

    For kappa, whichever side is ahead, scorer or model, has epochs waiting for the other's.
    """

    published_s: float = -math.inf  # the end of the furthest published epoch
    modelled_from_s: float = math.inf  # the start of the model's first published epoch
    guessed_s: float = -math.inf  # how far the model has scored the EEG
    heard_s: float | None = None  # where the EEG stood at the scorer's last stage. None while it is the model's turn
    withheld: list[Stage] = []  # the model's epochs that the scorer has yet to reach
    skipped: list[tuple[float, float]] = []  # stretches that the scorer passed over before the model had reached them
    given: list[tuple[float, str]] = []  # the scorer's waiting epochs: (middle_s, stage)
    guessed: list[tuple[float, float, str]] = []  # the model's: (start_s, end_s, stage)
    pairs: dict[str, int] = {}  # epochs by the scorer's stage and the model's, as in "N2 N3"


class Hypnogram(Estimator[HypnogramState]):
    """Publishes each epoch once: the `given` stage, or the `model`'s, or with `auto` the scorer's while they come.

    Once `timeout_s` of EEG have passed without one, the model takes over, from where the scorer stopped.
    A scorer's stage for an epoch that is already published becomes a correction.
    """

    reads = (StageEpoch, Rescored, Gap, Guess)

    def __init__(self, stages: Literal["auto", "given", "model"], timeout_s: float = 300.0) -> None:
        self._source = stages
        self._timeout_s = timeout_s
        self.state = HypnogramState()

    def update(self, event: StageEpoch | Rescored | Gap | Guess) -> Iterator[Stage | Correction]:
        if isinstance(event, Guess):
            self.state.guessed.append((event.end_s - event.duration_s, event.end_s, event.stage))
            yield from self._from_model(event)
        elif isinstance(event, StageEpoch):
            if self._source != "given":
                self.state.given.append((event.end_s - event.duration_s / 2, event.stage or UNSCORED))
            if self._source != "model":
                yield from self._from_scorer(event)
        elif isinstance(event, Rescored) and self._source != "model":
            if self.state.heard_s is not None:
                self._hear_scorer(self.state.heard_s)
            yield Correction(t=event.end_s, start=event.start_s, end=event.end_s, stage=event.stage, source="given")
        elif isinstance(event, Gap) and event.signal == "stage" and self._source == "auto":
            yield from self._after_scorers_gap(event)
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

    def _from_scorer(self, epoch: StageEpoch) -> Iterator[Stage | Correction]:
        state = self.state
        stage = Stage(t=epoch.end_s, stage=epoch.stage or UNSCORED, duration_s=epoch.duration_s, source="given")
        start_s = round(epoch.end_s - epoch.duration_s, _TIME_DIGITS)
        is_published = state.modelled_from_s <= _middle_s(stage) <= state.published_s
        if epoch.stage is not None:
            self._hear_scorer(epoch.end_s)
        elif is_published or state.heard_s is None:
            return  # the model scores this part of the scorer's gap
        if is_published:
            yield Correction(t=stage.t, start=start_s, end=stage.t, stage=stage.stage, source="given")
            return
        if self._source == "auto" and start_s > state.published_s + _ROUNDING_S:
            state.skipped.append((state.published_s, start_s))
        state.published_s = max(state.published_s, stage.t)
        del state.withheld[: bisect.bisect_right(state.withheld, stage.t, key=_middle_s)]
        yield stage

    def _hear_scorer(self, at_least_s: float) -> None:
        """A scorer who is ahead of the EEG is not silent until the EEG has passed their last epoch."""
        self.state.heard_s = max(self.state.guessed_s, at_least_s)

    def _after_scorers_gap(self, gap: Gap) -> Iterator[Stage]:
        """A long gap is the model's, even if its EEG is still on the way. Without EEG, a gap is sent as unscored."""
        state = self.state
        if state.guessed_s < gap.start - _STOPPED_S:
            self._hear_scorer(gap.end)
        elif gap.end - gap.start >= self._timeout_s - _ROUNDING_S:
            state.heard_s = None
            yield from self._release(bisect.bisect_left(state.withheld, gap.end, key=_middle_s))

    def _from_model(self, epoch: Guess) -> Iterator[Stage]:
        state = self.state
        state.guessed_s = epoch.end_s
        stage = Stage(
            t=epoch.end_s,
            stage=epoch.stage,
            duration_s=epoch.duration_s,
            source="model",
            confidence=epoch.confidence,
            warming_up=epoch.warming_up,
            probabilities=epoch.probabilities,
            model=epoch.model,
        )
        middle_s = _middle_s(stage)
        if state.skipped:
            state.skipped = [(start_s, end_s) for start_s, end_s in state.skipped if end_s > middle_s]
        if middle_s > state.published_s:
            state.withheld.append(stage)
        elif any(start_s < middle_s for start_s, _ in state.skipped):
            yield stage
        if state.heard_s is not None and epoch.end_s >= state.heard_s + self._timeout_s - _ROUNDING_S:
            state.heard_s = None
        # A scorer who keeps on, but ever further behind, must not make the model's epochs pile up.
        most_withheld = 0 if state.heard_s is None else _LONGEST_LAG_EPOCHS + round(self._timeout_s / epoch.duration_s)
        yield from self._release(max(0, len(state.withheld) - most_withheld))

    def _release(self, count: int) -> list[Stage]:
        """Publish so many of the model's withheld epochs."""
        state = self.state
        released = state.withheld[:count]
        del state.withheld[:count]
        if released:
            state.modelled_from_s = min(state.modelled_from_s, released[0].t - released[0].duration_s)
            state.published_s = released[-1].t
        return released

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


def _middle_s(epoch: Stage) -> float:
    return epoch.t - epoch.duration_s / 2


def _pair_name(scorer_stage: str, model_stage: str) -> str:
    """If one side does not divide NREM, the other's N1, N2 and N3 all agree with it."""
    stages = (scorer_stage, model_stage)
    if "NREM" in stages and all(stage in NREM_STAGES for stage in stages):
        return "NREM NREM"
    return f"{scorer_stage} {model_stage}"
