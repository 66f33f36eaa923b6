"""The stager for mice and rats: W, NREM and REM from EEG band powers and, if there is one, the EMG."""

from collections.abc import Iterator
from functools import partial

import msgspec

from ultradian.online.estimator import PAUSE, Chore, Estimator
from ultradian.online.staging.decision import Guess
from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.rodent import filter as first_version
from ultradian.online.staging.rodent.bouts import Bout
from ultradian.online.staging.rodent.calibration import LONG_BREAK_EPOCHS, Calibration
from ultradian.online.staging.rodent.features import measure
from ultradian.online.staging.rodent.prior import STAGES, RodentPrior
from ultradian.online.staging.rodent.upgrade import from_first_version, from_second_version
from ultradian.stream.codec import Array
from ultradian.stream.stage_names import UNSCORED

__all__ = ["STAGES", "RodentStager", "measure"]


class RodentState(msgspec.Struct):
    """What the stager remembers. Other leads start it afresh, since their powers cannot be compared."""

    leads: list[str | None] = []  # the EEG's name and unit, and the EMG's name
    calibration: Calibration | None = msgspec.field(default=None, name="calibration_3")
    bout: Bout = msgspec.field(default_factory=Bout)
    unscored: int = 0  # epochs in a row
    warming_up: bool | None = None  # at the last epoch that was scored. None if only the calibration can tell
    second_calibration: Calibration | None = msgspec.field(default=None, name="calibration_2")  # until it is upgraded
    # With a model file of the first version:
    first_calibration: first_version.Calibration = msgspec.field(
        default_factory=first_version.Calibration, name="calibration"
    )
    in_rem: bool = False


class RodentStager(Estimator[RodentState]):
    """Scores each 4 s epoch. What it learns of an animal is carried over to that animal's next session."""

    reads = (EegEpoch,)
    can_wait = True

    def __init__(self, model: RodentPrior | first_version.RodentModel, name: str) -> None:
        self._name = name
        self._model = model
        self.state = RodentState()

    def carry_over(self) -> RodentState:
        return msgspec.structs.replace(self.state, bout=Bout(), unscored=0, in_rem=False)

    def inherit(self, earlier: RodentState) -> None:
        self.state = msgspec.structs.replace(earlier, unscored=LONG_BREAK_EPOCHS)

    def update(self, epoch: EegEpoch) -> Iterator[Guess | Chore | None]:
        layout = epoch.layout
        emg_name = layout.channels[-1] if layout.has_emg else None
        leads = [layout.channels[0], layout.units[0], emg_name]
        if leads != self.state.leads:
            self.state = RodentState(leads)
        state = self.state
        model = self._model
        if epoch.eeg is None:
            stage = UNSCORED
            confidence = None
            by_stage = None
            state.unscored += 1
        else:
            if isinstance(model, RodentPrior):
                measures = measure(epoch.eeg, epoch.emg, layout.rate_hz)
                yield PAUSE
                choice, probabilities = self._score(measures, model)
            else:
                powers = first_version.measure(epoch.eeg, epoch.emg, layout.rate_hz)
                choice, probabilities = self._score_with_filter(powers, model)
            stage = STAGES[choice]
            confidence = model.decision.calibrated(probabilities[choice])
            by_stage = dict(zip(STAGES, probabilities.tolist(), strict=True))
            state.unscored = 0
        state.in_rem = stage == "REM"
        if stage != UNSCORED or state.warming_up is None:
            state.warming_up = (state.calibration or state.second_calibration or state.first_calibration).warming_up
        if state.calibration and isinstance(model, RodentPrior):
            yield Chore(partial(state.calibration.learn, model))
        yield Guess(epoch.end_s, epoch.duration_s, stage, confidence, state.warming_up, by_stage, self._name)

    def _score(self, measures: Array, prior: RodentPrior) -> tuple[int, Array]:
        """The epoch's place in `STAGES`, and the probability of each."""
        state = self.state
        after_break = state.unscored >= LONG_BREAK_EPOCHS
        if state.calibration is None:
            if state.second_calibration:
                state.calibration = from_second_version(state.second_calibration, prior)
            else:
                state.calibration = from_first_version(state.first_calibration, prior)
            state.second_calibration = None
            state.first_calibration = first_version.Calibration()
            after_break = True
        if after_break:
            state.bout = Bout()
        probabilities = state.calibration.probabilities(measures, prior, after_break)
        return state.bout.choose(probabilities, prior.decision, state.calibration.warming_up), probabilities

    def _score_with_filter(self, powers: Array, model: first_version.RodentModel) -> tuple[int, Array]:
        state = self.state
        state.calibration = None
        state.second_calibration = None
        if state.unscored >= LONG_BREAK_EPOCHS:
            state.first_calibration.resume()
        probabilities = state.first_calibration.probabilities(powers, model)
        return model.decision.choose(probabilities, state.in_rem), probabilities
