"""What an LSL stream says of itself, and which of our signals that makes it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import msgspec

from ultradian.stream.channels import unique_labels
from ultradian.stream.delivery import Sender
from ultradian.stream.labels import Rank, judge_channels
from ultradian.stream.packets import Layout

RECEIPT_TYPE = "UltradianReceipts"
ALERT_STREAM = "ultradian-alerts"
TRIGGER_SOURCE = "ultradian-trigger-"  # begins the source id of a trigger's output
END_MARKER = "ultradian-end"
_STRING_FORMAT = 3  # liblsl's code for a stream of text
_LONGEST_UNIT = 40  # characters
_SLOWEST_UNTYPED_EEG_HZ = 50
_OTHER_SENSOR = re.compile(r"gyro|ppg|magnetometer|telemetry", re.IGNORECASE)


class ReplayNote(msgspec.Struct, frozen=True):
    """Our player's addition to a description: the stamp `origin` stands for the Unix time `start`."""

    origin: float
    start: float
    sender: Sender


@dataclass(frozen=True)
class StreamId:
    """What is known of a stream before connecting to it."""

    name: str
    type: str
    source_id: str
    host: str
    uid: str
    rate_hz: float
    channels: int
    is_text: bool

    @classmethod
    def of(cls, info: Any) -> StreamId:
        return cls(
            info.name(),
            info.type(),
            info.source_id(),
            info.hostname(),
            info.uid(),
            info.nominal_srate(),
            info.channel_count(),
            info.channel_format() == _STRING_FORMAT,
        )

    @property
    def signal(self) -> str | None:
        """What the stream is taken for where no configuration names it."""
        kind = re.sub(r"[^a-z]", "", self.type.lower())
        if self.is_text:
            is_our_own = self.name == ALERT_STREAM or self.source_id.startswith(TRIGGER_SOURCE)
            return "stage" if self.rate_hz <= 1 and not is_our_own else None
        if kind.startswith("acc"):
            return "accel" if self.channels >= 3 else None
        if kind == "counts":
            return "counts"
        # MNE-LSL leaves the type empty when a recording mixes channel types.
        return "eeg" if kind in ("eeg", "exg") or (not kind and self.rate_hz > _SLOWEST_UNTYPED_EEG_HZ) else None

    @property
    def is_untyped(self) -> bool:
        """Numbers of no kind that we know, which a configuration may therefore name as any signal."""
        return self.signal is None and not self.is_text and not _OTHER_SENSOR.match(self.type)

    @property
    def axis(self) -> str | None:
        """`x`, `y` or `z`, for a stream that holds one axis of an accelerometer."""
        match = re.fullmatch(r"acc.*([xyz])", self.type.lower())
        return match[1] if match and self.channels == 1 and not self.is_text else None

    @property
    def subject(self) -> str:
        return self.name.removesuffix("-annotations") if self.is_text else self.name


@dataclass(frozen=True)
class Description:
    """What a stream's XML adds, once connected: labels, units and types of channels, and our player's note."""

    layout: Layout
    replay: ReplayNote | None
    is_malformed: bool = False  # then it gave no labels or units
    lead: int | None = None  # the best EEG channel, where the layout's roles would make another the lead

    @classmethod
    def of(cls, stream: StreamId, xml: str) -> Description:
        is_malformed = False
        try:
            desc = ElementTree.fromstring(xml).find("desc")
        except ElementTree.ParseError:
            desc = None
            is_malformed = True
        if desc is None:
            desc = ElementTree.Element("desc")
        channels = desc.findall("channels/channel")[: stream.channels]
        channels += [ElementTree.Element("channel")] * (stream.channels - len(channels))
        labels = unique_labels([channel.findtext("label") or channel.findtext("name") or "" for channel in channels])
        units = tuple(_text(channel, "unit")[:_LONGEST_UNIT] or None for channel in channels)
        types = [_text(channel, "type").lower() for channel in channels]
        replay = _replay_note(desc)
        roles, lead = _roles_and_lead(types, labels, is_replay=replay is not None)
        return cls(Layout(stream.rate_hz, labels, units, roles), replay, is_malformed, lead)


def _text(element: ElementTree.Element, tag: str) -> str:
    return (element.findtext(tag) or "").strip()


def _replay_note(desc: ElementTree.Element) -> ReplayNote | None:
    try:
        return msgspec.json.decode(desc.findtext("ultradian") or "", type=ReplayNote)
    except msgspec.DecodeError:
        return None


def _roles_and_lead(types: list[str], labels: Sequence[str], is_replay: bool) -> tuple[tuple[str, ...], int | None]:
    """Each channel's role, or none if the types add nothing to the labels. Our player has chosen the lead already."""
    if is_replay and "eeg" in types:
        return tuple(kind if kind in ("eeg", "eog", "emg") else "other" for kind in types), None
    judged = judge_channels(labels, types)
    if [judgement.role for judgement in judged] == [judgement.role for judgement in judge_channels(labels)]:
        return (), None
    roles = tuple("other" if judgement.rank == Rank.UNFIT else judgement.role for judgement in judged)
    eeg = [column for column, role in enumerate(roles) if role == "eeg"]
    lead = min(eeg, key=lambda column: judged[column].rank, default=None)
    return roles, None if [lead] == eeg[:1] else lead
