"""The stager for mice and rats: W, NREM and REM from EEG band powers and, if there is one, the EMG."""

from collections.abc import Iterator
from functools import lru_cache

import msgspec
import numpy as np

from ultradian.online.dsp.spectrum import welch
from ultradian.online.estimator import Estimator
from ultradian.online.staging.decision import Guess
from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.rodent.filter import BANDS_HZ, EEG, EMG, FEATURES, STAGES, Calibration, RodentModel
from ultradian.stream.codec import Array
from ultradian.stream.stage_names import UNSCORED

LONG_BREAK_EPOCHS = 75  # 5 min: after so many unscored epochs, the animal may have been unplugged

_SEGMENT_S = 2
_FREQUENCIES_HZ = np.arange(201) / _SEGMENT_S
_NEAR_MAINS = (np.abs(_FREQUENCIES_HZ - 50) <= 2) | (np.abs(_FREQUENCIES_HZ - 60) <= 2)
_IN_EMG_BAND = ((_FREQUENCIES_HZ >= 10) & (_FREQUENCIES_HZ < 98) & ~_NEAR_MAINS).astype(float)


def measure(eeg: Array, emg: Array | None, rate_hz: float) -> Array:
    """One epoch's `FEATURES`, each the logarithm of a power by Welch's method with 2 s segments.

    =====  ========================================================================
    delta  EEG, 0.5 to 5 Hz. High in NREM
    theta  EEG, 5 to 9 Hz. High against delta in REM
    alpha  EEG, 9 to 12 Hz
    beta   EEG, 12 to 20 Hz
    gamma  EEG, 20 to 30 Hz
    emg    EMG, 10 to 98 Hz without the mains. High in wake. NaN if there is no EMG
    =====  ========================================================================
    """
    signals = eeg[None] if emg is None else np.array((eeg, emg))
    densities = welch(signals, round(_SEGMENT_S * rate_hz), rate_hz, len(_FREQUENCIES_HZ))
    bins = densities.shape[1]  # fewer at a rate below 200 Hz
    sums = np.empty(len(FEATURES))
    sums[EEG] = _in_eeg_bands(bins) @ densities[0]
    sums[EMG] = np.nan if emg is None else densities[1] @ _IN_EMG_BAND[:bins]
    return np.log(sums / _SEGMENT_S + 1e-200)  # a bin is 1 / _SEGMENT_S Hz wide


@lru_cache(maxsize=64)
def _in_eeg_bands(bins: int) -> Array:
    """1 where a bin lies in a band, as (band, bin)."""
    frequencies_hz = _FREQUENCIES_HZ[:bins]
    return np.array([(low <= frequencies_hz) & (frequencies_hz < high) for low, high in BANDS_HZ.values()], float)


class RodentState(msgspec.Struct):
    """What the stager remembers. Other leads start it afresh, since their powers cannot be compared."""

    leads: list[str | None] = []  # the EEG's name and unit, and the EMG's name
    calibration: Calibration = msgspec.field(default_factory=Calibration)
    in_rem: bool = False
    unscored: int = 0  # epochs in a row


class RodentStager(Estimator[RodentState]):
    """Scores each 4 s epoch. What it learns of an animal is carried over to that animal's next session."""

    reads = (EegEpoch,)
    can_wait = True

    def __init__(self, model: RodentModel, name: str) -> None:
        self._name = name
        self._model = model
        self.state = RodentState()

    def carry_over(self) -> RodentState:
        return RodentState(self.state.leads, self.state.calibration)

    def inherit(self, earlier: RodentState) -> None:
        self.state = RodentState(earlier.leads, earlier.calibration, unscored=LONG_BREAK_EPOCHS)

    def update(self, epoch: EegEpoch) -> Iterator[Guess]:
        layout = epoch.layout
        emg_name = layout.channels[-1] if layout.has_emg else None
        leads = [layout.channels[0], layout.units[0], emg_name]
        if leads != self.state.leads:
            self.state = RodentState(leads)
        state = self.state
        if epoch.eeg is None:
            stage = UNSCORED
            confidence = None
            by_stage = None
            state.unscored += 1
        else:
            stage, confidence, by_stage = self._score(measure(epoch.eeg, epoch.emg, layout.rate_hz))
            state.unscored = 0
        state.in_rem = stage == "REM"
        yield Guess(
            epoch.end_s, epoch.duration_s, stage, confidence, state.calibration.warming_up, by_stage, self._name
        )

    def _score(self, features: Array) -> tuple[str, float, dict[str, float]]:
        """The epoch's stage, the confidence in it, and the probability of each stage."""
        state = self.state
        decision = self._model.decision
        if state.unscored >= LONG_BREAK_EPOCHS:
            state.calibration.resume()
        probabilities = state.calibration.probabilities(features, self._model)
        choice = decision.choose(probabilities, state.in_rem)
        by_stage = dict(zip(STAGES, probabilities.tolist(), strict=True))
        return STAGES[choice], decision.calibrated(probabilities[choice]), by_stage
