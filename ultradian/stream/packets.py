"""Input as it arrives from any source. `t` is the Unix time of a packet's first sample or epoch start."""

import re
from functools import lru_cache
from typing import Literal

import msgspec

from ultradian.errors import InputError, quoted
from ultradian.stream.codec import Array

Species = Literal["human", "mouse", "rat"]  # no `type` statement, so that its words can be listed
type SampledSignal = Literal["eeg", "accel"]

SERVICE = "(service)"  # the subject of alerts about the service itself
EPOCH_S: dict[str, float] = {"human": 30.0, "mouse": 4.0, "rat": 4.0}
MAX_CHANNELS = 512
MAX_VALUES_PER_S = 1_100_000
MAX_RATE_HZ = 50_000.0
MAX_NAME_LENGTH = 128
_SURROGATE = re.compile(r"[\ud800-\udfff]")
# about the years 1897 and 2984
_EARLIEST = -2.3e9
_LATEST = 3.2e10


class Layout(msgspec.Struct, frozen=True, cache_hash=True):
    """What a sampled signal's columns are. `roles`, where known, has `eeg`, `eog`, `emg` or `other` for each.

    Once channels have been selected, the EEG comes first, then any EOG, then any EMG. The properties assume that.
    """

    rate_hz: float
    channels: tuple[str, ...]
    units: tuple[str | None, ...]
    roles: tuple[str, ...] = ()

    @property
    def has_emg(self) -> bool:
        """Whether the last column is an EMG."""
        return self.roles[-1:] == ("emg",)

    @property
    def has_eog(self) -> bool:
        """Whether an EOG follows the EEG."""
        return "eog" in self.roles[-2:]

    @property
    def eeg_count(self) -> int:
        """How many of the first columns are EEG."""
        return len(self.channels) - self.has_eog - self.has_emg

    @property
    def eog_column(self) -> int | None:
        return self.eeg_count if self.has_eog else None


class Samples(msgspec.Struct, frozen=True, eq=False, tag="samples"):
    """Evenly spaced samples, one row each. A missing value is NaN."""

    signal: SampledSignal
    t: float
    layout: Layout
    values: Array

    @property
    def duration_s(self) -> float:
        return len(self.values) / self.layout.rate_hz if self.layout.rate_hz else 0.0


class Counts(msgspec.Struct, frozen=True, tag="counts"):
    t: float
    duration_s: float
    count: float | None

    @property
    def signal(self) -> str:
        return "counts"


class Scored(msgspec.Struct, frozen=True, tag="stage"):
    """A scorer's stage, for one epoch or several."""

    t: float
    duration_s: float
    stage: str

    @property
    def signal(self) -> str:
        return "stage"


class End(msgspec.Struct, frozen=True, tag="end"):
    """Ends the session."""


Data = Samples | Counts | Scored  # no `type` statement, so that `isinstance` takes it
type Packet = Samples | Counts | Scored | End


def check_subject(name: str) -> str:
    if not name.strip() or len(name) > MAX_NAME_LENGTH or not name.isprintable() or name in (".", "..", SERVICE):
        raise InputError(f"{quoted(name)} cannot name a subject. Use 1 to {MAX_NAME_LENGTH} printable characters.")
    return name


def check_packet(packet: Data) -> None:
    """Refuse what no device can mean."""
    if not _EARLIEST < packet.t < _LATEST:
        scales = (("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9))
        guess = next((f" It looks like {name}." for name, by in scales if 1e8 < packet.t / by < 1e10), "")
        raise InputError(f"the time {packet.t:g} is out of range.{guess} Send Unix time in seconds.")
    if isinstance(packet, Samples):
        _check_samples(packet)
        return
    if isinstance(packet, Scored):
        _check_text("stage", (packet.stage,))
    longest_s = 600 if isinstance(packet, Counts) else 86400
    if not 0.1 <= packet.duration_s <= longest_s:
        raise InputError(f"the duration must be 0.1 to {longest_s} seconds, not {packet.duration_s:g}.")
    if isinstance(packet, Counts) and packet.count is not None and not 0 <= packet.count < 1e15:
        raise InputError(f"a count must be 0 or more, or null if it is missing, not {packet.count:g}.")


def _check_samples(packet: Samples) -> None:
    if packet.values.ndim != 2 or not packet.values.size:
        raise InputError("there are no samples. Send one row for each sample, one column for each channel.")
    _check_layout(packet.layout, packet.values.shape[1])


@lru_cache(maxsize=256)  # a sender's packets all have the same
def _check_layout(layout: Layout, width: int) -> None:
    if not (layout.rate_hz == 0 or 1 <= layout.rate_hz <= MAX_RATE_HZ):
        raise InputError(f"the rate must be 1 to {MAX_RATE_HZ:g} Hz, or 0 if unknown, not {layout.rate_hz:g}.")
    if width > MAX_CHANNELS:
        raise InputError(f"{width} channels are over the limit of {MAX_CHANNELS}. Is each row one sample?")
    if width * layout.rate_hz > MAX_VALUES_PER_S:
        raise InputError(
            f"{width} channels at {layout.rate_hz:g} Hz are over the limit of {MAX_VALUES_PER_S} values a second."
        )
    if width != len(layout.channels):
        raise InputError(
            f"each row has {width} values, but {len(layout.channels)} channels are named. Send one row for each sample."
        )
    if max(map(len, layout.channels)) > MAX_NAME_LENGTH:
        raise InputError(f"a channel's label is longer than {MAX_NAME_LENGTH} characters.")
    _check_text("channel label", layout.channels)
    _check_text("unit", layout.units)
    _check_text("role", layout.roles)


def _check_text(what: str, texts: tuple[str | None, ...]) -> None:
    """Refuse half of a surrogate pair. Python makes one of a byte that it could not decode, and UTF-8 has none."""
    for text in texts:
        if isinstance(text, str) and not text.isascii() and _SURROGATE.search(text):
            raise InputError(
                f"the {what} {quoted(text)} is not valid Unicode. "
                "It was probably read in the wrong encoding: correct that at the sender."
            )
