"""Reading MQTT's packets from bytes."""

from typing import NamedTuple

from paho.mqtt.client import PUBLISH


class Message(NamedTuple):
    topic: str
    payload: bytes
    mid: int
    qos: int
    retain: bool
    dup: bool


def _variable_length(data: memoryview, at: int) -> tuple[int, int]:
    """MQTT's number of seven bits a byte, and where it ends."""
    value = 0
    for shift in (0, 7, 14, 21):
        value = value | (data[at] & 127) << shift
        at = at + 1
        if data[at - 1] < 128:
            return value, at
    raise IndexError


def split_publish(data: memoryview, has_properties: bool) -> tuple[Message, int] | None:
    """The message that `data` begins with, and its size. None for another packet, or one that is not all there."""
    first = data[0]
    qos = data[0] >> 1 & 3
    if first & 0xF0 != PUBLISH or qos > 1:
        return None
    try:
        length, start = _variable_length(data, 1)
        at = topic_end = start + 2 + (data[start] << 8 | data[start + 1])
        mid, at = (data[at] << 8 | data[at + 1], at + 2) if qos else (0, at)
        at = sum(_variable_length(data, at)) if has_properties else at
    except IndexError:
        return None
    if not at <= start + length <= len(data):
        return None
    topic = str(data[start + 2 : topic_end], "utf-8", "replace")
    payload = bytes(data[at : start + length])
    return Message(topic, payload, mid, qos, bool(first & 1), bool(first & 8)), start + length


def packet_size(data: memoryview) -> int | None:
    """Of the packet that `data` begins with. None until its header is there."""
    try:
        return sum(_variable_length(data, 1))
    except IndexError:
        if len(data) > 4:
            raise ValueError("the broker does not speak MQTT") from None
        return None


def publish_header(data: memoryview) -> Message:
    """The message that `data` begins with, without its payload."""
    qos = data[0] >> 1 & 3
    start = _variable_length(data, 1)[1] + 2
    end = start + int.from_bytes(data[start - 2 : start])
    mid = int.from_bytes(data[end : end + 2]) if qos else 0
    return Message(str(data[start:end], "utf-8", "replace"), b"", mid, qos, bool(data[0] & 1), bool(data[0] & 8))
