"""What aiomqtt and paho do not offer. Only this file uses their private parts, so both have bounded versions.

Each use buys a guarantee:

aiomqtt's `_client`
    paho's public `manual_ack_set`, so that a message is acknowledged only once it is stored. It also gives
    the broker's reasons for refusing a message or hanging up, which aiomqtt drops.
paho's `_sock_recv`, `_in_packet` and `_sock_close`, with our own reading of PUBLISH in `wire`
    Nothing is lost in a burst. A broker drops messages while a client's socket stays full, so we empty the socket
    first and parse later. Of 20,000 messages sent at once through a default mosquitto, paho's own `loop_read` got
    under half. With our buffer and paho's parser, which takes three times as long, one trial in six still lost some.
    That parser also keeps every subject waiting 60 ms for a 16 MiB message, and holds one of any size in memory.
paho's `_keepalive` and `_packet_queue`
    The connection outlasts back-pressure. paho hangs up when the answer to its ping waits behind unread messages, so
    we send the pings, and take any bytes for an answer. Acknowledgements take the same way, a commit's in one write.
"""

import asyncio
import math
import struct
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import aiomqtt
from paho.mqtt.client import PINGREQ, PUBACK, PUBCOMP, MQTTMessage, MQTTv5
from paho.mqtt.reasoncodes import ReasonCode

from ultradian.stream.mqtt.broker import KEEP_ALIVE_S
from ultradian.stream.mqtt.messages import MAX_PAYLOAD_BYTES
from ultradian.stream.mqtt.wire import Message, packet_size, publish_header, split_publish

_READ_BYTES = 1 << 18
_BYTES_PER_TURN = 2 << 20
_MOST_BUFFERED_BYTES = 64 << 20
_HEADER_BYTES = 1 << 17  # room for the longest topic
_MOST_QUEUED_PUBLISHES = 10_000
_TURN_S = 0.005  # of parsing, before the event loop's other work goes on
_PAUSE_S = 0.05  # while the listener is full
_PING_S = KEEP_ALIVE_S / 3
_MOST_UNANSWERED_PINGS = 4
_SESSION_TAKEN_OVER = 0x8E  # MQTT 5's reason code
_ACKNOWLEDGEMENT = struct.Struct("!BBH")  # the packet's type, the length of the rest, and the message's identifier
_MID_BYTES = 2
_UNUSED_FILTER = "ultradian-probe/unused"


def on_refused_publish(client: aiomqtt.Client, callback: Callable[[str], None]) -> None:
    """Have `callback` given the reason whenever the broker refuses a message. aiomqtt calls that a success."""
    usual: Any = client._client.on_publish

    def on_publish(paho: Any, data: Any, mid: int, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            callback(str(reason))
        usual(paho, data, mid, reason, properties)

    client._client.on_publish = on_publish


async def round_trip(client: aiomqtt.Client) -> None:
    """Returns once the broker has answered a request that changes nothing, and so has read all that went before."""
    await client.unsubscribe(_UNUSED_FILTER, timeout=math.inf)


@dataclass(slots=True)
class _OwedAcknowledgement:
    """An acknowledgement, which is sent once it and all before it are ready."""

    mid: int
    qos: int
    is_ready: bool = False


class Listener(Protocol):
    """Takes a link's messages, and calls each one's `acknowledge` when the broker may forget it."""

    def is_full(self) -> bool:
        """While true, messages stay with the broker."""

    def on_message(self, link: PahoLink, message: Message, acknowledge: Callable[[], None]) -> None: ...

    def on_oversized(self, topic: str, size_bytes: int) -> None:
        """A message that was too large to be kept. It is acknowledged already."""


class PahoLink:
    """One connection. It acknowledges on request instead of on receipt, and reads the socket in paho's place.

    It empties the socket first, because a broker drops messages for a client whose socket stays full during a burst.
    """

    def __init__(self, client: aiomqtt.Client, listener: Listener) -> None:
        self.client = client
        self.best_qos = 1  # a broker that grants only 0 hangs up on a message with more
        self.was_taken_over = False  # only some brokers say so
        self._listener = listener
        self._paho = client._client
        self._paho.manual_ack_set(True)
        self._paho.max_queued_messages_set(_MOST_QUEUED_PUBLISHES)
        self._paho.on_message = self._from_paho
        self._paho.on_publish = self._on_publish
        self._tell_aiomqtt: Any = self._paho.on_disconnect
        self._paho.on_disconnect = self._on_disconnect
        self._loop = asyncio.get_running_loop()
        self._end: asyncio.Future[str] = self._loop.create_future()
        self._read_socket = self._paho._sock_recv
        self._descriptor = -1
        self._buffer = bytearray()
        self._bytes_for_paho = 0
        self._bytes_to_skip = 0
        self._oversized: tuple[Message, int] | None = None
        self._is_reading = False
        self._is_scheduled = False
        self._socket_has_ended = False
        self._unanswered_pings = 0
        self._owed: deque[_OwedAcknowledgement] = deque()
        self._unsent_acknowledgements = bytearray()
        self._answers: dict[int, asyncio.Future[str | None]] = {}

    @property
    def has_reason_codes(self) -> bool:
        """MQTT 3.1.1 has no way to refuse a message."""
        return self._paho.protocol == MQTTv5

    @property
    def owes_acknowledgements(self) -> bool:
        """If so, the broker may be holding further messages back."""
        return bool(self._owed) or not self._is_reading

    @property
    def awaits_answer(self) -> bool:
        return bool(self._answers)

    async def run(self) -> None:
        """Call once connected. Reads until the connection ends, and then raises `MqttError`."""
        try:
            self._take_over_socket()
            while True:
                await asyncio.wait([self._end], timeout=_PING_S)
                if self._end.done():
                    raise aiomqtt.MqttError(self._end.result())
                self._ping()
        finally:
            self._finish("the connection was closed")

    def _take_over_socket(self) -> None:
        socket = self._paho.socket()
        if not socket:
            return
        self._descriptor = socket.fileno()
        self._paho._sock_recv = self._give_to_paho  # type: ignore[method-assign]
        self._paho._keepalive = 0
        self._paho.on_socket_register_write = self._watch_for_room_to_write
        self._set_reading(True)

    def _watch_for_room_to_write(self, *_: object) -> None:
        """aiomqtt would do this a turn of the event loop later, when the socket may have been closed."""
        self._loop.add_writer(self._descriptor, self._paho.loop_write)

    def publish(self, topic: str, payload: str = "") -> None:
        """With QoS 0."""
        if self._paho.is_connected():
            self._paho.publish(topic, payload)

    def publish_confirmed(self, topic: str, payload: str = "") -> asyncio.Future[str | None]:
        """With QoS 1. Gives the broker's reason if it refuses, or raises `MqttError` if the connection ends first."""
        answer: asyncio.Future[str | None] = self._loop.create_future()
        sent = None if self._end.done() else self._paho.publish(topic, payload, qos=1)
        if sent is None or sent.rc:
            answer.set_exception(aiomqtt.MqttError("the connection was closed"))
        else:
            self._answers[sent.mid] = answer
        return answer

    def _on_publish(self, _client: Any, _data: Any, mid: int, reason: ReasonCode, _properties: Any) -> None:
        answer = self._answers.pop(mid, None)
        if answer and not answer.done():
            answer.set_result(str(reason) if reason.is_failure else None)

    def _on_disconnect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        self.was_taken_over = reason.value == _SESSION_TAKEN_OVER
        if flags.is_disconnect_packet_from_server:
            self._finish(f"it hung up ({reason})")
        else:
            self._finish("the connection was closed")
        self._tell_aiomqtt(client, data, flags, ReasonCode(reason.packetType), properties)

    def _finish(self, cause: str) -> None:
        if self._end.done():
            return
        self._end.set_result(cause)
        self._buffer = bytearray()
        for answer in self._answers.values():
            if not answer.done():
                answer.set_exception(aiomqtt.MqttError(cause))

    def _hang_up(self, cause: str) -> None:
        self._finish(cause)
        self._paho._sock_close()

    def _ping(self) -> None:
        """Any bytes count as an answer, and none is expected while we do not read."""
        if self._is_reading:
            self._unanswered_pings += 1
        if self._unanswered_pings > _MOST_UNANSWERED_PINGS:
            self._hang_up("it has stopped answering")
        else:
            self._paho._packet_queue(PINGREQ, bytes((PINGREQ, 0)), 0, 0)

    def _owe(self, message: Message) -> Callable[[], None]:
        """Note that a message has come, and return the function that acknowledges it."""
        owed = _OwedAcknowledgement(message.mid, message.qos)
        if message.qos:
            self._owed.append(owed)
        return lambda: self._acknowledge(owed)

    def _acknowledge(self, owed: _OwedAcknowledgement) -> None:
        """MQTT wants acknowledgements in the order of receipt."""
        owed.is_ready = True
        while self._owed and self._owed[0].is_ready:
            first = self._owed.popleft()
            if not self._unsent_acknowledgements:
                self._loop.call_soon(self._send_acknowledgements)
            packet_type = PUBACK if first.qos == 1 else PUBCOMP
            self._unsent_acknowledgements += _ACKNOWLEDGEMENT.pack(packet_type, _MID_BYTES, first.mid)

    def _send_acknowledgements(self) -> None:
        """Without a connection the broker sends the messages again, and they are known as duplicates."""
        if self._paho.is_connected():
            self._paho._packet_queue(PUBACK, bytes(self._unsent_acknowledgements), 0, 1)
        self._unsent_acknowledgements.clear()

    def _from_paho(self, _client: object, _data: object, parsed: MQTTMessage) -> None:
        """For the few messages that paho parses, such as those that came before `run`."""
        try:
            topic = parsed.topic
        except UnicodeDecodeError as error:
            topic = error.object.decode(errors="replace")
        message = Message(topic, bytes(parsed.payload), parsed.mid, parsed.qos, bool(parsed.retain), bool(parsed.dup))
        self._listener.on_message(self, message, self._owe(message))

    def _set_reading(self, wanted: bool) -> None:
        if wanted != self._is_reading and self._paho.socket():
            self._is_reading = wanted
            if wanted:
                self._loop.add_reader(self._descriptor, self._on_readable)
                self._loop.call_soon(self._on_readable)  # TLS may hold bytes that the socket no longer shows
            else:
                self._loop.remove_reader(self._descriptor)

    def _on_readable(self) -> None:
        """Move what the socket has into our buffer, before any of it is parsed."""
        if self._end.done():
            self._set_reading(False)
            return
        enough_bytes = min(len(self._buffer) + _BYTES_PER_TURN, _MOST_BUFFERED_BYTES)
        while len(self._buffer) < enough_bytes and not self._socket_has_ended:
            try:
                chunk = self._read_socket(_READ_BYTES)
            except BlockingIOError:
                break
            except OSError:
                chunk = b""
            self._socket_has_ended = not chunk
            self._unanswered_pings = 0
            self._buffer += chunk
            if len(chunk) < _READ_BYTES and not hasattr(self._paho.socket(), "pending"):
                break  # there is no more, unless TLS holds some back
        if not self._is_scheduled:
            self._take_turn()

    def _take_turn(self) -> None:
        """Hand over the packets that are whole, for a moment, and come back for the rest."""
        self._is_scheduled = False
        deadline = time.monotonic() + _TURN_S
        try:
            while not self._end.done():
                is_full = self._listener.is_full()
                if is_full or time.monotonic() > deadline:
                    self._is_scheduled = True
                    self._loop.call_later(_PAUSE_S if is_full else 0, self._take_turn)
                    self._set_reading(not (is_full or self._socket_has_ended))
                    return
                if not self._take_packet():
                    break
        except Exception as error:  # nothing after a packet that cannot be read can be trusted
            self._hang_up(f"it sent what cannot be read ({type(error).__name__}: {error})")
        if self._socket_has_ended:
            self._hang_up("the connection was closed")
        self._set_reading(not self._end.done())

    def _take_packet(self) -> bool:
        """Deal with the packet that the buffer begins with. False if more bytes are needed."""
        if not self._buffer:
            return False
        if self._oversized:
            self._skip(*self._oversized)
            return True
        if self._paho._in_packet["command"]:  # paho began a packet before we took over, or has not finished one
            self._let_paho_read(self._paho._in_packet["to_process"] or 1)
            return True
        with memoryview(self._buffer) as data:
            size = packet_size(data)
            found = split_publish(data, self.has_reason_codes)
            if size is None or len(data) < min(size, _HEADER_BYTES):
                return False
            if size > MAX_PAYLOAD_BYTES + _HEADER_BYTES:
                self._oversized = (publish_header(data), size)
                self._bytes_to_skip = size
                return True
        if found:
            message, _ = found
            del self._buffer[:size]
            self._listener.on_message(self, message, self._owe(message))
        elif size <= len(self._buffer):
            self._let_paho_read(size)
        else:
            return False
        return True

    def _skip(self, message: Message, size: int) -> None:
        """Throw away a message that is too large, as its bytes come."""
        skipped = min(self._bytes_to_skip, len(self._buffer))
        del self._buffer[:skipped]
        self._bytes_to_skip -= skipped
        if not self._bytes_to_skip:
            self._oversized = None
            self._owe(message)()
            self._listener.on_oversized(message.topic, size)

    def _let_paho_read(self, size: int) -> None:
        """Leave the buffer's next bytes to paho, which deals with every packet but a plain PUBLISH."""
        self._bytes_for_paho = size
        self._paho.loop_read()

    def _give_to_paho(self, bufsize: int) -> bytes:
        """Stands in for the socket's `recv`."""
        taken = bytes(self._buffer[: min(bufsize, self._bytes_for_paho)])
        if not taken:
            raise BlockingIOError
        del self._buffer[: len(taken)]
        self._bytes_for_paho -= len(taken)
        return taken
