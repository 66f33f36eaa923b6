"""The stager for mice and rats: W, NREM and REM from EEG band powers and, if there is one, the EMG."""

from collections.abc import Iterator
from functools import lru_cache

import msgspec
import numpy as np

from ultradian.online.dsp.spectrum import welch
from ultradian.online.estimator import Estimator
from ultradian.online.staging.decision import Guess
from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.rodent_filter import BANDS_HZ, STAGES, Calibration, RodentModel
from ultradian.stream.codec import Array
from ultradian.stream.stage_names import UNSCORED

_HZ = np.arange(201) / 2
_EMG = 1.0 * ((_HZ >= 10) & (np.abs(_HZ - 50) > 2) & (np.abs(_HZ - 60) > 2) & (_HZ < 98))
LONG_BREAK_EPOCHS = 75


@lru_cache(maxsize=64)
def _band_sums(bins: int) -> Array:
    return np.array([(low <= _HZ) & (high > _HZ) for low, high in BANDS_HZ], float)[:, :bins]


def measure(eeg: Array, emg: Array | None, rate_hz: float) -> Array:
    """Log power in each EEG band, and in the EMG above 10 Hz without the mains."""
    density = welch(eeg[None] if emg is None else np.array((eeg, emg)), round(2 * rate_hz), rate_hz, len(_HZ))
    bins = density.shape[1]
    powers = np.empty(len(BANDS_HZ) + 1)
    powers[:-1] = _band_sums(bins) @ density[0]
    powers[-1] = np.nan if emg is None else density[1] @ _EMG[:bins]
    return np.log(powers / 2 + 1e-200)


class RodentState(msgspec.Struct):
    leads: list[str | None] = []
    calibration: Calibration = msgspec.field(default_factory=Calibration)
    in_rem: bool = False
    unscored: int = 0


class RodentStager(Estimator[RodentState]):
    reads = (EegEpoch,)
    can_wait = True

    def __init__(self, model: RodentModel) -> None:
        self._model = model
        self.state = RodentState()

    def carry_over(self) -> RodentState:
        return RodentState(self.state.leads, self.state.calibration)

    def inherit(self, earlier: RodentState) -> None:
        self.state = RodentState(earlier.leads, earlier.calibration, unscored=LONG_BREAK_EPOCHS)

    def update(self, epoch: EegEpoch) -> Iterator[Guess]:
        layout = epoch.layout
        decision = self._model.decision
        leads = [layout.channels[0], layout.units[0], layout.channels[-1] if layout.has_emg else None]
        if leads != self.state.leads:
            self.state = RodentState(leads)
        state = self.state
        stage = UNSCORED
        confidence = None
        if epoch.eeg is not None:
            if state.unscored >= LONG_BREAK_EPOCHS:
                state.calibration.resume()
            probabilities = state.calibration.probabilities(measure(epoch.eeg, epoch.emg, layout.rate_hz), self._model)
            choice = decision.choose(probabilities, state.in_rem)
            stage = STAGES[choice]
            confidence = decision.calibrated(probabilities[choice])
        state.in_rem = stage == "REM"
        state.unscored = state.unscored + 1 if epoch.eeg is None else 0
        yield Guess(epoch.end_s, epoch.duration_s, stage, confidence, state.calibration.warming_up)
