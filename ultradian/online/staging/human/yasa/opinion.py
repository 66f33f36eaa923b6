"""YASA's probabilities for each epoch, from those of the EEG, EOG and EMG that are fit to use."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.human.monitor import Limits, Monitor
from ultradian.online.staging.human.yasa.classifier import classifier
from ultradian.online.staging.human.yasa.context import ChannelContext, NightClock, prior_weight
from ultradian.online.staging.human.yasa.measures import MEASURES, measure
from ultradian.online.staging.probabilities import blend
from ultradian.stream.codec import Array
from ultradian.stream.packets import Layout

# The classifier reads amplitudes. They are judged by the RMS at 4 to 16 Hz, which depends little on the stage.
AMPLITUDES_UV = {"eeg": (2.0, 50.0), "eog": (0.7, 50.0), "emg": (0.02, 150.0)}
LOG_AMPLITUDE_LIMITS = {
    role: Limits(math.log(low_uv), math.log(high_uv), margin=0.15, epochs=9)
    for role, (low_uv, high_uv) in AMPLITUDES_UV.items()
}
_IS_MID_BAND = np.isin(MEASURES, ("theta", "alpha", "sigma")).astype(float)
_POWER = MEASURES.index("abspow")


def log_amplitude(measures: Array) -> Array:
    """The logarithm of the RMS at 4 to 16 Hz, of one epoch or of each row."""
    return np.log(measures @ _IS_MID_BAND * measures[..., _POWER]) / 2


def columns_by_role(layout: Layout) -> dict[str, int]:
    """Where the lead is, and the EOG and the EMG if there are any."""
    columns = {"eeg": 0, "eog": layout.eog_column, "emg": len(layout.channels) - 1 if layout.has_emg else None}
    return {role: column for role, column in columns.items() if column is not None}


def measure_readable(epoch: EegEpoch) -> dict[str, Array]:
    """The measures of each signal that has samples and a known unit, by role. Without the lead's there are none."""
    measured = {}
    for role, column in columns_by_role(epoch.layout).items():
        samples = getattr(epoch, role)
        if samples is not None and epoch.layout.units[column] is not None:
            measured[role] = measure(samples)
        elif role == "eeg":
            break
    return measured


class Opinion(NamedTuple):
    """The probability of each stage, and the signals that it came from."""

    probabilities: Array
    roles: tuple[str, ...]


class Channel(msgspec.Struct):
    """What is remembered of the channel in one role."""

    label: str
    amplitude: Monitor = msgspec.field(default_factory=Monitor)
    context: ChannelContext = msgspec.field(default_factory=ChannelContext)


class CausalYasa(msgspec.Struct):
    """The past that YASA's classifier needs. A channel that fails keeps its own, for when it comes back."""

    clock: NightClock = msgspec.field(default_factory=NightClock)
    channels: dict[str, Channel] = {}  # by role

    def opinion(
        self, layout: Layout, measured: Mapping[str, Array], own: Array, previous_night: Array | None = None
    ) -> Opinion | None:
        """Of an epoch, as `measure_readable` gives it. None if the lead's unit is unknown or its scale absurd.

        `own` are our own model's probabilities, which set the clock. `previous_night` are the lead's percentiles then.
        """
        awake, _, *sound_asleep = own.tolist()
        self.clock.advance(awake, sum(sound_asleep))
        contexts = {}
        for role, column in columns_by_role(layout).items():
            if role in measured and (context := self._take(role, layout.channels[column], measured[role])):
                contexts[role] = context
            elif role == "eeg":
                return None
        (probabilities,) = self._probabilities(contexts, previous_night)
        return Opinion(probabilities, tuple(contexts))

    def _take(self, role: str, label: str, measures: Array) -> ChannelContext | None:
        """The channel's context with this epoch in it, or None if its amplitude is not plausible."""
        if role not in self.channels or self.channels[role].label != label:
            self.channels[role] = Channel(label)
        channel = self.channels[role]
        channel.amplitude.add(float(log_amplitude(measures)), LOG_AMPLITUDE_LIMITS[role])
        if channel.amplitude.is_outside:
            return None
        channel.context.add(measures, is_of_the_night=not self.clock.is_up)
        return channel.context

    def _probabilities(self, contexts: Mapping[str, ChannelContext], previous_night: Array | None) -> Array:
        """An EOG or an EMG differs too much between laboratories for a prior, so it counts as its own past grows."""
        from_eeg = self._classify({"eeg": contexts["eeg"]}, previous_night)
        if len(contexts) == 1:
            return from_eeg
        fewest_epochs = min(context.epochs for context in contexts.values())
        return blend(self._classify(contexts, previous_night), from_eeg, prior_weight(fewest_epochs))

    def _classify(self, contexts: Mapping[str, ChannelContext], previous_night: Array | None) -> Array:
        """One row of probabilities, from the variant for these signals."""
        variant = classifier(tuple(contexts))
        parts = []
        for role, context in contexts.items():
            prior = variant.priors[role]
            if role == "eeg" and previous_night is not None:
                prior = (prior + previous_night) / 2
            parts.append(context.features(prior)[None])
        return variant.probabilities(variant.inputs(parts, np.array([self.clock.hours])))
