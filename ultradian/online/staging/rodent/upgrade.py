"""Goes on from the calibrations of earlier versions, so that an animal need not warm up again after an upgrade."""

import msgspec
import numpy as np

from ultradian.online.staging.rodent import filter as first_version
from ultradian.online.staging.rodent.calibration import Calibration
from ultradian.online.staging.rodent.features import EEG, FEATURES, MUSCLE
from ultradian.online.staging.rodent.hypothesis import AFTER_BREAK, Hypothesis, Tally
from ultradian.online.staging.rodent.prior import ACTIVE, ESTABLISHED, N_FITTED, N_STATES, QUIET, RodentPrior

# The first version's offsets are from its shipped prior: these log powers of its five bands, in wake and in NREM.
_FIRST_PRIOR = np.array([[8.5942, 8.0172, 6.8187, 6.9839, 6.5466], [9.348, 9.1851, 7.7666, 7.5825, 6.6028]])
_WIDTHS_HZ = np.array([high - low for low, high in first_version.BANDS_HZ.values()])
# The share that each of our bands has in each of its bands.
FIRST_BANDS = np.array(
    [
        [0.35, 0.45, 0.2, 0, 0, 0, 0, 0],
        [0, 0, 0.3, 0.7, 0, 0, 0, 0],
        [0, 0, 0, 0.4, 0.6, 0, 0, 0],
        [0, 0, 0, 0, 0.35, 0.65, 0, 0],
        [0, 0, 0, 0, 0, 0, 1.0, 0],
    ]
)
_EPOCHS_OF_A_STAGE = 45
_SECOND_AFTER_BREAK = N_FITTED  # the second version had the fitted states alone, and this entry came after them


def from_first_version(earlier: first_version.Calibration, prior: RodentPrior) -> Calibration:
    """A calibration that remembers 3 min each of the animal's mean wake and NREM. Real epochs displace them."""
    calibration = Calibration()
    if earlier.warming_up:
        return calibration
    best = max(earlier.learners, key=lambda learner: learner.evidence)
    offsets = best.offsets.reshape(first_version.N_STAGES, -1)[: len(_FIRST_PRIOR), first_version.EEG]
    memory = calibration.memory
    for state, densities in zip((QUIET, ESTABLISHED), _FIRST_PRIOR + offsets - np.log(_WIDTHS_HZ), strict=True):
        features = prior.means[state].copy()
        features[EEG] += (densities - FIRST_BANDS @ features[EEG]).mean()
        features[EEG] += np.linalg.pinv(FIRST_BANDS) @ (densities - FIRST_BANDS @ features[EEG])
        features[FEATURES.index("gamma")] = np.nan  # it was not measured
        features[MUSCLE] = np.nan
        memory.append(np.tile(features, (_EPOCHS_OF_A_STAGE, 1)), entry=state)
    memory.review()
    epochs = memory.epochs(slice(None), prior)
    states = np.eye(N_STATES)[:, np.repeat((QUIET, ESTABLISHED), _EPOCHS_OF_A_STAGE)]
    hypothesis = Hypothesis(prior.means)
    hypothesis.maximise(Tally.of_guess(epochs, states), epochs.whitener, epochs.weight, prior)
    calibration.rivals = [hypothesis]
    calibration.warming_up = False
    return calibration


def from_second_version(earlier: Calibration, prior: RodentPrior) -> Calibration:
    """The same epochs and rivals, with the state of movement artefact added."""
    entries = earlier.memory.entries
    memory = msgspec.structs.replace(
        earlier.memory, entries=np.where(entries == _SECOND_AFTER_BREAK, AFTER_BREAK, entries)
    )
    rivals = []
    for rival in earlier.rivals:
        means = np.vstack((rival.means, rival.means[ACTIVE] + prior.artefact))
        rivals.append(Hypothesis(means, np.append(rival.belief, 0.0), rival.evidence))
    return msgspec.structs.replace(earlier, memory=memory, rivals=rivals, refit=None)
