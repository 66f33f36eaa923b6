"""Reading PUBLISH packets from bytes, by section 3.3 of the MQTT standard. `paho_link` says why paho does not.

A packet has a byte of type and flags, the length of the rest, the topic, a packet identifier unless its QoS is 0,
properties in MQTT 5, and then the payload.
"""

from typing import NamedTuple

from paho.mqtt.client import PUBLISH

# The bits of a packet's first byte
_TYPE = 0b1111_0000
_DUP = 0b0000_1000
_QOS = 0b0000_0110
_RETAIN = 0b0000_0001

_MORE_FOLLOWS = 0b1000_0000  # in each byte of a length, whose other seven bits are digits
_MOST_LENGTH_BYTES = 4


class Message(NamedTuple):
    """A PUBLISH packet, with paho's names for its fields."""

    topic: str
    payload: bytes
    mid: int  # the packet identifier, or 0 with QoS 0
    qos: int
    retain: bool
    dup: bool  # the broker may have sent it before


def packet_size(data: memoryview) -> int | None:
    """The size in bytes of the packet that `data` begins with, or None until its length is there."""
    try:
        length, start = _read_length(data, 1)
    except IndexError:
        if len(data) > _MOST_LENGTH_BYTES:
            raise ValueError("the broker does not speak MQTT") from None
        return None
    return start + length


def split_publish(data: memoryview, has_properties: bool) -> tuple[Message, int] | None:
    """The message that `data` begins with, and its size.

    None for another kind of packet, for QoS 2, and for a packet that is not all there.
    """
    flags = data[0]
    qos = _qos_of(flags)
    if flags & _TYPE != PUBLISH or qos > 1:
        return None
    try:
        length, start = _read_length(data, 1)
        topic, mid, payload_start = _read_topic_and_mid(data, start, qos)
        if has_properties:
            properties_bytes, properties_start = _read_length(data, payload_start)
            payload_start = properties_start + properties_bytes
    except IndexError:
        return None
    size = start + length
    if not payload_start <= size <= len(data):
        return None
    payload = bytes(data[payload_start:size])
    return Message(topic, payload, mid, qos, bool(flags & _RETAIN), bool(flags & _DUP)), size


def publish_header(data: memoryview) -> Message:
    """The message that `data` begins with, without its payload, which need not be there."""
    flags = data[0]
    qos = _qos_of(flags)
    _, start = _read_length(data, 1)
    topic, mid, _ = _read_topic_and_mid(data, start, qos)
    return Message(topic, b"", mid, qos, bool(flags & _RETAIN), bool(flags & _DUP))


def _qos_of(flags: int) -> int:
    return (flags & _QOS) >> 1


def _read_length(data: memoryview, start: int) -> tuple[int, int]:
    """A "variable byte integer", and the position after it. Raises `IndexError` if it does not end."""
    length = 0
    for index in range(_MOST_LENGTH_BYTES):
        byte = data[start + index]
        length |= (byte & ~_MORE_FOLLOWS) << (7 * index)
        if not byte & _MORE_FOLLOWS:
            return length, start + index + 1
    raise IndexError


def _read_topic_and_mid(data: memoryview, start: int, qos: int) -> tuple[str, int, int]:
    """The topic, the packet identifier, and the position after them."""
    topic_start = start + 2
    topic_end = topic_start + _read_two_bytes(data, start)
    topic = str(data[topic_start:topic_end], "utf-8", "replace")
    if qos == 0:
        return topic, 0, topic_end
    return topic, _read_two_bytes(data, topic_end), topic_end + 2


def _read_two_bytes(data: memoryview, start: int) -> int:
    return data[start] << 8 | data[start + 1]
