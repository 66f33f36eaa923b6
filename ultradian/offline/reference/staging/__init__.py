"""The stagers on a whole night at once.

A stager is a trained model, so its features are its definition and are shared with the live code. What is independent
here is the cutting and rejection of epochs, the count behind `warming_up` and, for people, the prediction, which
LightGBM itself makes.
"""

from ultradian.offline.recorded import Signal
from ultradian.offline.reference.staging import human, rodent
from ultradian.offline.reference.staging.epochs import Staged
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array

__all__ = ["Staged", "score"]


def score(eeg: Signal, conditions: Array, settings: Settings) -> Staged:
    """The model's stages. `conditions` are those of the lead's windows."""
    if settings.species == "human":
        return human.score(eeg, conditions, settings)
    return rodent.score(eeg, conditions, settings)
