"""What an LSL stream says of itself, and which of our signals that makes it."""

import re
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import msgspec

from ultradian.stream.channels import role_by_label, unique_labels
from ultradian.stream.delivery import Sender
from ultradian.stream.packets import Layout

RECEIPT_TYPE = "UltradianReceipts"
ALERT_STREAM = "ultradian-alerts"
END_MARKER = "ultradian-end"
_STRING_FORMAT = 3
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
    def of(cls, info: Any) -> "StreamId":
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
            return "stage" if self.rate_hz <= 1 and self.name != ALERT_STREAM else None
        if kind.startswith("acc"):
            return "accel" if self.channels >= 3 else None
        if kind == "counts":
            return "counts"
        # MNE-LSL leaves the type empty when a recording mixes channel types.
        return "eeg" if kind in ("eeg", "exg") or (not kind and self.rate_hz > 50) else None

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
    layout: Layout
    replay: ReplayNote | None
    is_malformed: bool = False  # then it gave no labels or units

    @classmethod
    def of(cls, stream: StreamId, xml: str) -> "Description":
        is_malformed = False
        try:
            desc = ElementTree.fromstring(xml).find("desc")
        except ElementTree.ParseError:
            desc = None
            is_malformed = True
        desc = ElementTree.Element("desc") if desc is None else desc
        channels = desc.findall("channels/channel")[: stream.channels]
        channels += [ElementTree.Element("channel")] * (stream.channels - len(channels))
        labels = unique_labels([item.findtext("label") or item.findtext("name") or "" for item in channels])
        units = tuple((item.findtext("unit") or "").strip()[:40] or None for item in channels)
        try:
            replay = msgspec.json.decode(desc.findtext("ultradian") or "", type=ReplayNote)
        except msgspec.DecodeError:
            replay = None
        types = tuple((item.findtext("type") or "").strip().lower() for item in channels)
        roles = tuple(kind if kind in ("eeg", "emg") else "other" for kind in types)
        if "eeg" not in roles:
            roles = ()
        elif not replay:  # many senders call every channel EEG, whatever its label says
            roles = tuple(role_by_label(a) if role == "eeg" else role for a, role in zip(labels, roles, strict=True))
        return cls(Layout(stream.rate_hz, labels, units, roles), replay, is_malformed)
