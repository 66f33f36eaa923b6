"""What the user is told when the signal keeps the stager from doing its best."""

import math
from collections.abc import Iterator

import msgspec

from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.human.measures import MEASURES
from ultradian.online.staging.human.monitor import Limits, Monitor
from ultradian.online.staging.human.yasa.opinion import AMPLITUDES_UV, Opinion, columns_by_role
from ultradian.stream.codec import Array
from ultradian.updates import Quality

# The logarithm of the power at 30 to 45 Hz over that at 13 to 30 Hz. No night of Sleep-EDF has a median below -2.9.
_BANDWIDTH_LIMITS = Limits(low=-4.3, high=math.inf, margin=0.6, epochs=120)
_GAMMA = MEASURES.index("gamma")
_BETA = MEASURES.index("beta")
_LOWEST_RATE_HZ = 80
_PATIENCE_EPOCHS = 4  # a condition is told of once it has lasted for 2 min

_OK = "ok"
_LEAD_MESSAGES = {
    "narrow_band": "The EEG lacks the bandwidth for staging: it has next to nothing above 30 Hz. Wake and REM will be "
    "missed, and confidence is too high. Record at 100 Hz or more, with any low-pass filter at 45 Hz or above.",
    "implausible_scale": "The EEG's amplitude is not a person's in µV ({:g} to {:g} µV RMS at 4 to 16 Hz), so it is "
    "staged without YASA's classifier, and less well. Check the gain and eeg.unit.".format(*AMPLITUDES_UV["eeg"]),
    _OK: "The EEG is fit for staging again.",
}
_OTHER_MESSAGES = {
    "unknown_unit": "The unit of the {} is unknown, so staging goes on without it. Set eeg.unit.",
    "unusable": "The {} is flat, missing or of an implausible amplitude, so staging goes on without it.",
    _OK: "The {} is used for staging again.",
}


class Condition(msgspec.Struct):
    """What was last told of a channel, and what has held since `since_s`."""

    told: str = _OK
    present: str = _OK
    since_s: float = 0.0
    epochs: int = 0

    def is_news(self, condition: str, epoch: EegEpoch) -> bool:
        """Take one epoch's condition, and say whether it is to be told now."""
        if condition != self.present:
            self.present = condition
            self.since_s = epoch.end_s - epoch.duration_s
            self.epochs = 0
        self.epochs += 1
        if condition == self.told or self.epochs < _PATIENCE_EPOCHS:
            return False
        self.told = condition
        return True


class Notices(msgspec.Struct):
    """Gives a `Quality` with a message when the lead, the EOG or the EMG becomes unfit for staging, or fit again."""

    bandwidth: Monitor = msgspec.field(default_factory=Monitor)
    conditions: dict[str, Condition] = {}  # by role

    def of_lead(self, epoch: EegEpoch, measures: Array, is_scale_absurd: bool) -> Iterator[Quality]:
        """They name no channel, so as to stand beside the condition of the lead's windows."""
        self.bandwidth.add(float(measures[_GAMMA] - measures[_BETA]), _BANDWIDTH_LIMITS)
        condition = _OK
        if is_scale_absurd:
            condition = "implausible_scale"
        elif self.bandwidth.is_outside or epoch.layout.rate_hz < _LOWEST_RATE_HZ:
            condition = "narrow_band"
        yield from self._tell("eeg", None, condition, _LEAD_MESSAGES[condition], epoch)

    def of_eog_and_emg(self, epoch: EegEpoch, opinion: Opinion) -> Iterator[Quality]:
        for role, column in columns_by_role(epoch.layout).items():
            if role == "eeg":
                continue
            condition = _OK
            if role not in opinion.roles:
                condition = "unusable" if epoch.layout.units[column] else "unknown_unit"
            message = _OTHER_MESSAGES[condition].format(role.upper())
            yield from self._tell(role, epoch.layout.channels[column], condition, message, epoch)

    def _tell(self, role: str, channel: str | None, condition: str, message: str, epoch: EegEpoch) -> Iterator[Quality]:
        known = self.conditions.setdefault(role, Condition())
        if known.is_news(condition, epoch):
            yield Quality(
                t=epoch.end_s, signal="eeg", channel=channel, condition=condition, start=known.since_s, message=message
            )
