"""From MQTT messages to deliveries. Each subject's keep their order, and none waits behind another's large one."""

import asyncio
import logging
import math
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ultradian.errors import quoted
from ultradian.stream.delivery import Delivery, Receiver
from ultradian.stream.mqtt.mappings import JsonMapping
from ultradian.stream.mqtt.messages import RECEIPT_ROOT
from ultradian.stream.mqtt.parser import ChildParser, Parsed, parse_message
from ultradian.stream.mqtt.spool import OnDisk, Spool
from ultradian.stream.mqtt.wire import Message

log = logging.getLogger(__name__)

# A broker drops what its short queue cannot hold, so a burst is safer in flight, waiting here.
MOST_IN_FLIGHT = 65535
_AT_ONCE_BYTES = 16 << 10
_SMALL_BYTES = 256 << 10
_MEDIUM_BYTES = 2 << 20
_MAPPED_COST = 4  # a mapped message takes about this many times as long to parse as one of ours
_WAIT_FOR_ROOM_S = 0.01
_CHILD_IDLE_S = 60.0
_MOST_NOTICES = 10_000


def origin_of(topic: str) -> str:
    return f"MQTT topic {quoted(topic, 160)}"


@dataclass
class _SizeClass:
    """Messages up to a size share a parser, and a budget for what has been delivered but not yet stored."""

    largest_bytes: float
    budget_bytes: int
    child: ChildParser | None = None
    unstored_bytes: int = 0
    turns: asyncio.Queue[str] = field(default_factory=asyncio.Queue)  # the lanes whose next message is of this class


@dataclass(slots=True)
class _Arrival:
    """A message apart from its payload."""

    message: Message
    size_class: _SizeClass
    acknowledge: Callable[[], None]
    reply: Callable[[str], None]


class Intake:
    """Parses messages and hands their packets to the receiver, on the event loop.

    Messages that must wait do so in lanes, one for each subject, which take turns.
    """

    def __init__(self, mappings: Sequence[JsonMapping], receiver: Receiver, spool_folder: Path | None = None) -> None:
        self._mappings = mappings
        self._receiver = receiver
        self._spool = Spool(spool_folder)
        self._classes = (
            _SizeClass(_SMALL_BYTES, budget_bytes=256 << 20),
            _SizeClass(_MEDIUM_BYTES, budget_bytes=64 << 20, child=ChildParser(mappings)),
            _SizeClass(math.inf, budget_bytes=24 << 20, child=ChildParser(mappings)),
        )
        self._lanes: dict[str, deque[tuple[_Arrival, bytes | OnDisk]]] = {}
        self._waiting = 0
        self._unstored = 0
        self._reported_notices: set[tuple[str, str]] = set()

    @property
    def is_full(self) -> bool:
        return self._spool.is_full

    async def run(self) -> None:
        """Work off the lanes until cancelled."""
        try:
            async with asyncio.TaskGroup() as tasks:
                for size_class in self._classes:
                    tasks.create_task(self._serve(size_class))
        finally:
            lost = sum(not arrival.message.qos for lane in self._lanes.values() for arrival, _ in lane)
            if lost:
                log.warning("%d messages sent with QoS 0 were still waiting, and are lost.", lost)

    def take(self, message: Message, acknowledge: Callable[[], None], reply: Callable[[str], None]) -> None:
        """`acknowledge` is called once the message is stored or refused. `reply` publishes a receipt's topic."""
        if not message.qos and self._is_swamped():
            self._receiver.refuse("MQTT", "the service is behind, and messages sent with QoS 0 are lost. Use QoS 1.")
            return
        name, cost_bytes = self._lane_and_cost(message)
        size_class = next(each for each in self._classes if cost_bytes <= each.largest_bytes)
        if cost_bytes <= _AT_ONCE_BYTES and name not in self._lanes and self._has_room(size_class):
            arrival = _Arrival(message, size_class, acknowledge, reply)
            try:
                self._deliver(arrival, message.payload, parse_message(self._mappings, message.topic, message.payload))
            except Exception as error:
                self._set_aside(arrival, message.payload, error)
            return
        if name not in self._lanes:
            self._lanes[name] = deque()
            size_class.turns.put_nowait(name)
        arrival = _Arrival(message._replace(payload=b""), size_class, acknowledge, reply)
        self._lanes[name].append((arrival, self._spool.put(message.payload)))
        self._waiting += 1

    def _is_swamped(self) -> bool:
        if self._waiting > MOST_IN_FLIGHT:
            return True
        return self._unstored > MOST_IN_FLIGHT and not self._receiver.has_room(MOST_IN_FLIGHT)

    def _lane_and_cost(self, message: Message) -> tuple[str, int]:
        """The subject, or the topic where only the payload names one; and the size, weighted by the work it takes."""
        for mapping in self._mappings:
            match = mapping.matches(message.topic)
            if match:
                return mapping.subject_of(match) or message.topic, _MAPPED_COST * len(message.payload)
        return message.topic.partition("/")[2].partition("/")[0], len(message.payload)

    def _has_room(self, size_class: _SizeClass) -> bool:
        if size_class.unstored_bytes > size_class.budget_bytes:
            return False
        return size_class.child is None or self._receiver.has_room()

    async def _serve(self, size_class: _SizeClass) -> None:
        thread = ThreadPoolExecutor(1, "mqtt-parser")
        try:
            while True:
                try:
                    async with asyncio.timeout(_CHILD_IDLE_S):
                        name = await size_class.turns.get()
                except TimeoutError:
                    if size_class.child:
                        thread.submit(size_class.child.rest)
                    continue
                await self._serve_lane(name, thread)
                await asyncio.sleep(0)
        finally:
            if size_class.child:
                size_class.child.close()
                thread.submit(size_class.child.rest)
            thread.shutdown(wait=False)

    async def _serve_lane(self, name: str, thread: ThreadPoolExecutor) -> None:
        """Deliver the lane's first message, and put the lane in line again for its next."""
        lane = self._lanes[name]
        arrival, held = lane[0]
        while not self._has_room(arrival.size_class):  # noqa: ASYNC110 (a receiver gives no signal)
            await asyncio.sleep(_WAIT_FOR_ROOM_S)
        payload = self._spool.take(held)  # if the disk fails here, the message is not acknowledged, and we stop
        topic = arrival.message.topic
        try:
            child = arrival.size_class.child
            if child:
                parsed = await asyncio.wrap_future(thread.submit(child.parse, topic, payload))
            else:
                parsed = parse_message(self._mappings, topic, payload)
            self._deliver(arrival, payload, parsed)
        except Exception as error:
            self._set_aside(arrival, payload, error)
        lane.popleft()
        self._waiting -= 1
        if lane:
            next_arrival, _ = lane[0]
            next_arrival.size_class.turns.put_nowait(name)
        else:
            del self._lanes[name]

    def _deliver(self, arrival: _Arrival, payload: bytes, parsed: Parsed) -> None:
        message = arrival.message
        for cause in parsed.refusals:
            self._receiver.refuse(origin_of(message.topic), cause)
        for notice in parsed.notices:
            if (message.topic, notice) not in self._reported_notices and len(self._reported_notices) < _MOST_NOTICES:
                self._reported_notices.add((message.topic, notice))
                self._receiver.refuse(origin_of(message.topic), notice)
        if not parsed.packets:
            arrival.acknowledge()
            return
        # From the highest bits down: the packet's index in the message, MQTT's identifier, and the payload's CRC.
        dedup_key = message.mid << 32 | zlib.crc32(payload)
        deliveries = [
            Delivery(subject, packet, parsed.sender, message.retain, dedup_key + (index << 48), message.dup)
            for index, (subject, packet) in enumerate(parsed.packets)
        ]
        deliveries[-1].on_stored = partial(self._on_stored, arrival.size_class, len(payload), arrival.acknowledge)
        if parsed.receipt:
            deliveries[-1].on_analysed = partial(arrival.reply, f"{RECEIPT_ROOT}/{parsed.receipt}")
        for delivery in deliveries:
            self._receiver.deliver(delivery)
        arrival.size_class.unstored_bytes += len(payload)
        self._unstored += 1

    def _on_stored(self, size_class: _SizeClass, size_bytes: int, acknowledge: Callable[[], None]) -> None:
        size_class.unstored_bytes -= size_bytes
        self._unstored -= 1
        acknowledge()

    def _set_aside(self, arrival: _Arrival, payload: bytes, error: Exception) -> None:
        """Acknowledged all the same, or the broker would send it again for ever."""
        self._receiver.set_aside(origin_of(arrival.message.topic), payload, error)
        arrival.acknowledge()
