"""MQTT topics and payloads, in JSON or MessagePack."""

import json
import re
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import Any, Literal

import msgspec
import numpy as np

from ultradian.errors import InputError, quoted, suggest
from ultradian.stream.channels import unique_labels
from ultradian.stream.codec import Array
from ultradian.stream.delivery import Sender
from ultradian.stream.packets import (
    Counts,
    End,
    Layout,
    Packet,
    SampledSignal,
    Samples,
    Scored,
    Species,
    check_packet,
    check_subject,
)
from ultradian.stream.stage_names import parse_stage

TOPIC_ROOT = "ultradian"
RECEIPT_ROOT = "ultradian-receipts"
PROBE_SUBJECT = "(probe)"  # monitors send themselves empty messages under this name
MAX_PAYLOAD_BYTES = 16 << 20
_MSGPACK_MAP_BYTES = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])  # what a map begins with, and no JSON does
_CONTEXT_CHARACTERS = 20
_CACHED_BYTES = 1 << 14  # a larger message could fill the cache with huge labels


class _Message(msgspec.Struct, kw_only=True, omit_defaults=True):
    species: Species | None = None
    simulated: bool = False
    receipt: str | None = None


class _SamplesMessage(_Message, kw_only=True):
    t: float
    rate: float
    channels: tuple[str | int, ...] | None = None
    unit: str | tuple[str | None, ...] | None = None
    roles: tuple[Literal["eeg", "eog", "emg", "other"], ...] = ()
    samples: list[tuple[float | None, ...] | float | None]


class _UnreadSamplesMessage(_SamplesMessage, kw_only=True):
    samples: msgspec.Raw  # type: ignore[assignment]


class _CountsMessage(_Message, kw_only=True):
    t: float
    duration: float
    count: float | None


class _StageMessage(_Message, kw_only=True):
    t: float
    duration: float
    stage: str | int


_TYPES = {
    "eeg": _SamplesMessage,
    "accel": _SamplesMessage,
    "counts": _CountsMessage,
    "stage": _StageMessage,
    "end": _Message,
}
_JSON = {signal: msgspec.json.Decoder(kind) for signal, kind in _TYPES.items()}
_MSGPACK = {signal: msgspec.msgpack.Decoder(kind) for signal, kind in _TYPES.items()}
_UNREAD_SAMPLES = msgspec.json.Decoder(_UnreadSamplesMessage)
_NUMBERS = msgspec.json.Decoder(list[float])
_NUMBERS_AND_SPACES = b"0123456789+-.eE \t\r\n"
_NO_HINTS = Sender()


def topic_for(subject: str, packet: Packet) -> str:
    if re.search(r"[/+#]", subject):
        raise InputError(f"the subject {quoted(subject)} cannot be part of an MQTT topic. Leave out /, + and #.")
    return f"{TOPIC_ROOT}/{subject}/{'end' if isinstance(packet, End) else packet.signal}"


@lru_cache(maxsize=16384)
def parse_topic(topic: str) -> tuple[str, str]:
    """The subject and the signal."""
    parts = topic.split("/")
    if len(parts) != 3:
        raise InputError(f"the topic is not of the form {TOPIC_ROOT}/SUBJECT/SIGNAL.")
    if parts[2] not in _TYPES:
        raise InputError(f"{quoted(parts[2])} is not a signal. {suggest(parts[2], _TYPES)}")
    if parts[1:] == [PROBE_SUBJECT, "end"]:
        raise InputError("monitors keep this topic for testing the broker. Give the subject another name.")
    return check_subject(parts[1]), parts[2]


def _text_at_fault(error: UnicodeError) -> str:
    """The stretch of text that could not be encoded or decoded, quoted."""
    if isinstance(error, UnicodeDecodeError | UnicodeEncodeError):
        return quoted(error.object[max(0, error.start - _CONTEXT_CHARACTERS) : error.start + _CONTEXT_CHARACTERS])
    return quoted(error)


def check_size(size_bytes: int) -> None:
    if size_bytes > MAX_PAYLOAD_BYTES:
        raise InputError(f"{size_bytes} bytes are over the limit of {MAX_PAYLOAD_BYTES}. Send shorter packets.")


def _decode_plain_table(payload: bytes) -> tuple[_SamplesMessage, Array] | None:
    """The usual JSON, whose samples are equal rows of numbers. Reading them as one list takes half the time.

    It gives None for anything else, which `_decode` then reads or refuses.
    """
    try:
        message = _UNREAD_SAMPLES.decode(payload)
        text = bytes(message.samples)
        punctuation = text.translate(None, _NUMBERS_AND_SPACES)
        first_row = punctuation[1 : punctuation.find(b"]") + 1]
        channels = len(first_row) - 1
        rows = punctuation.count(b"[") - 1
        if first_row != b"[%s]" % (b"," * (channels - 1)) or len(punctuation) != rows * (channels + 2) + 1:
            return None
        if punctuation != b"[%s%s]" % ((first_row + b",") * (rows - 1), first_row):
            return None
        numbers = _NUMBERS.decode(b"[%s]" % text.translate(None, b"[]"))
        return message, np.fromiter(numbers, np.float64, rows * channels).reshape(rows, channels)
    except msgspec.DecodeError, ValueError, RecursionError, OverflowError:
        return None


def _decode(signal: str, payload: bytes) -> Any:
    try:
        if payload and payload[0] in _MSGPACK_MAP_BYTES:
            return _MSGPACK[signal].decode(payload)
        try:
            return _JSON[signal].decode(payload)
        except msgspec.DecodeError:
            # Python's own encoder writes NaN and Infinity, which strict JSON lacks.
            return msgspec.convert(json.loads(payload), _TYPES[signal])
    except msgspec.ValidationError as error:
        raise InputError(f"the payload does not fit the signal {signal!r}: {str(error)[:200]}.") from None
    except UnicodeError as error:
        raise InputError(
            f"the payload has text that is not valid Unicode: {_text_at_fault(error)}. Send UTF-8."
        ) from None
    except (msgspec.DecodeError, ValueError, RecursionError, OverflowError) as error:
        raise InputError(f"the payload is not a JSON or MessagePack object: {str(error)[:200]}.") from None


@lru_cache(maxsize=2048)
def _layout(
    rate_hz: float, names: tuple[str | int, ...], unit: str | tuple[str | None, ...] | None, roles: tuple[str, ...]
) -> Layout:
    labels = unique_labels(list(map(str, names)))
    units = unit if isinstance(unit, tuple) else (unit,) * len(labels)
    if len(units) != len(labels) or any(len(unit or "") > 40 for unit in units):
        raise InputError("give one short unit for all channels, or a list with one for each.")
    if len(roles) not in (0, len(labels)):
        raise InputError("give one role for each channel, or none.")
    return Layout(rate_hz, labels, units, roles)


def _array(rows: list[Any]) -> Array:
    """NumPy reads nested sequences slowly, so the usual rows are laid end to end."""
    with suppress(TypeError, ValueError):  # for bare numbers, or rows that differ in length
        (width,) = set(map(len, rows))
        return np.fromiter(chain.from_iterable(rows), np.float64, width * len(rows)).reshape(len(rows), width)
    try:
        values = np.array(rows, np.float64)
    except ValueError:
        raise InputError("the rows of samples differ in length. Send one value for each channel in each.") from None
    return values[:, None] if values.ndim == 1 else values


def _samples(signal: SampledSignal, message: _SamplesMessage, values: Array, is_small: bool) -> Samples:
    names = ("",) * values.shape[1] if message.channels is None else message.channels
    make_layout = _layout if is_small else _layout.__wrapped__  # with the cache, or without
    layout = make_layout(message.rate, names, message.unit, message.roles)
    return Samples(signal, message.t, layout, values)


def parse_payload(signal: str, payload: bytes) -> tuple[Packet, Sender, str | None]:
    """The packet, what the sender says of its subject, and the receipt that it asks for."""
    check_size(len(payload))
    table = _decode_plain_table(payload) if _TYPES[signal] is _SamplesMessage else None
    message = table[0] if table else _decode(signal, payload)
    packet: Packet = End()
    if isinstance(message, _SamplesMessage):
        values = table[1] if table else _array(message.samples)
        packet = _samples("eeg" if signal == "eeg" else "accel", message, values, len(payload) < _CACHED_BYTES)
    elif isinstance(message, _CountsMessage):
        count = message.count
        packet = Counts(message.t, message.duration, count if count is not None and np.isfinite(count) else None)
    elif isinstance(message, _StageMessage):
        packet = Scored(message.t, message.duration, parse_stage(str(message.stage)))
    if not isinstance(packet, End):
        check_packet(packet)
    if message.receipt is not None and not re.fullmatch(r"[A-Za-z0-9_-]{1,64}/[0-9]{1,12}", message.receipt):
        raise InputError("a receipt is a token of letters and digits, a slash and a number.")
    sender = Sender(message.species, message.simulated)
    return packet, sender, message.receipt


def format_payload(packet: Packet, sender: Sender = _NO_HINTS, receipt: str | None = None) -> bytes:
    extra: dict[str, Any] = msgspec.structs.asdict(sender) | {"receipt": receipt}
    message = _Message(**extra)
    if isinstance(packet, Samples):
        layout = packet.layout
        message = _SamplesMessage(
            t=packet.t,
            rate=layout.rate_hz,
            channels=layout.channels,
            unit=layout.units[0] if len(set(layout.units)) == 1 else layout.units,
            roles=layout.roles,  # type: ignore[arg-type]
            samples=packet.values.tolist(),
            **extra,
        )
    elif isinstance(packet, Counts):
        message = _CountsMessage(t=packet.t, duration=packet.duration_s, count=packet.count, **extra)
    elif isinstance(packet, Scored):
        message = _StageMessage(t=packet.t, duration=packet.duration_s, stage=packet.stage, **extra)
    return msgspec.json.encode(message)
