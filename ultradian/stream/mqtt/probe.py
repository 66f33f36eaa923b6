"""Finding out what the broker's access rules let us do. Mosquitto grants any subscription, and then sends nothing."""

import asyncio
import contextlib
import enum
import math
import time
from collections.abc import Callable, Iterator, Sequence

from ultradian.stream.mqtt.filters import EVERY_SUBJECT
from ultradian.stream.mqtt.messages import PROBE_SUBJECT, TOPIC_ROOT
from ultradian.stream.mqtt.paho_link import PahoLink, round_trip

_QUICK_ECHO_S = 0.5
_SLOW_ECHO_S = 2.0
_POLL_S = 0.01
_MOST_HANG_UPS = 2


def probe_topic(topic_filter: str) -> str:
    """Monitors ignore an empty message. Even one that does not will ignore the end of a subject that it lacks."""
    if topic_filter == EVERY_SUBJECT:
        return f"{TOPIC_ROOT}/{PROBE_SUBJECT}/end"
    return f"{topic_filter.removesuffix('#')}probe"


class Permission(enum.Enum):
    GRANTED = enum.auto()
    DENIED = enum.auto()
    UNKNOWN = enum.auto()


class HangUps:
    """Some brokers hang up on a forbidden message. A probe that they do this to is given up, so that input goes on."""

    def __init__(self) -> None:
        self._in_a_row: dict[str, int] = {}
        self.is_at_risk = False

    def forbid(self, probe: str) -> bool:
        return self._in_a_row.get(probe, 0) >= _MOST_HANG_UPS

    @contextlib.contextmanager
    def risk(self, probe: str) -> Iterator[None]:
        """Counts against the probe unless the block runs to its end."""
        self._in_a_row[probe] = self._in_a_row.get(probe, 0) + 1
        self.is_at_risk = True
        yield
        self.is_at_risk = False
        del self._in_a_row[probe]


async def _wait_until(link: PahoLink, condition: Callable[[], bool], seconds: float) -> bool:
    """The time counts from when the broker has read our messages, and we have read all that it sent before."""
    await round_trip(link.client)
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(_POLL_S)
    if not condition():
        await round_trip(link.client)  # we may have been too busy to read
    return condition()


class ReadProbe:
    """Sends an empty message to ourselves under each filter. It outlives connections.

    Reading is proven by any message, and denied only if the broker says that it took the probe and yet sends nothing.
    """

    def __init__(self, filters: Sequence[str], hang_ups: HangUps) -> None:
        self.denied: frozenset[str] = frozenset()
        self.is_unverified = False
        self.is_settled = False  # whether there is a first result
        self._topics = {topic_filter: probe_topic(topic_filter) for topic_filter in filters}
        self._hang_ups = hang_ups
        self._is_proven = False
        self._heard: set[str] = set()  # the filters under which anything came in this round
        self._echoed: set[str] = set()  # and those under which the probe did
        self._suspected: set[str] = set()
        self._closed_to_probes: set[str] = set()  # data come under these though the probe does not

    def change_filters(self, filters: Sequence[str]) -> None:
        """The earlier ones keep their topics, since a round may be under way."""
        self._topics |= {topic_filter: probe_topic(topic_filter) for topic_filter in filters}
        self.denied = self.denied.intersection(filters)
        self._suspected &= set(filters)

    def hear(self, topic_filter: str, topic: str) -> None:
        self._heard.add(topic_filter)
        self._is_proven = True
        self.is_settled = True
        self.is_unverified = False
        is_echo = topic == self._topics.get(topic_filter)
        if is_echo:
            self._echoed.add(topic_filter)
            self._closed_to_probes.discard(topic_filter)
        if topic_filter in self.denied:
            self.denied -= {topic_filter}
            if not is_echo:
                self._closed_to_probes.add(topic_filter)

    async def check(self, link: PahoLink, filters: Sequence[str]) -> None:
        """One round, over the filters that the broker has granted."""
        used_to_echo = bool(self._echoed)
        self._heard.clear()
        self._echoed.clear()
        if filters and not self._hang_ups.forbid("reading"):
            # QoS 0 comes first because it passes a backlog, and takes no room in the queue of an absent monitor.
            with self._hang_ups.risk("reading"):
                for topic_filter in filters:
                    link.publish(self._topics[topic_filter])
                await round_trip(link.client)
            if await _wait_until(link, lambda: self._heard.issuperset(filters), _QUICK_ECHO_S):
                self._suspected.clear()
            elif link.has_reason_codes and link.best_qos:
                await self._confirm(link, [f for f in filters if f not in self._heard | self._closed_to_probes])
            else:
                self.is_settled = True
                await _wait_until(link, lambda: bool(self._heard), _SLOW_ECHO_S)
        self.is_settled = True
        if used_to_echo and not (self._heard or link.owes_acknowledgements):
            self._is_proven = False  # the rules have changed
        self.is_unverified = not (self._is_proven or self.denied)

    async def _confirm(self, link: PahoLink, silent: list[str]) -> None:
        """Probe again with QoS 1, to which the broker answers whether it took the message."""
        was_held_back = link.owes_acknowledgements
        with self._hang_ups.risk("reading"):
            refusals = await asyncio.gather(*(link.publish_confirmed(self._topics[f]) for f in silent))
        taken = {topic_filter for topic_filter, refusal in zip(silent, refusals, strict=True) if refusal is None}
        self.denied -= set(silent) - taken
        self._suspected &= taken
        if not taken:
            return
        # A last probe under a filter that works shows when the queue ahead of it has been sent.
        control = min(self._echoed, default=None)
        if control:
            self._echoed.remove(control)
            await link.publish_confirmed(self._topics[control])
        await _wait_until(link, lambda: self._heard >= taken, _SLOW_ECHO_S)
        missing = taken - self._heard
        if not (self._heard or was_held_back or link.owes_acknowledgements):
            self.denied |= missing
        elif control in self._echoed:
            self.denied |= missing & self._suspected  # a full queue may drop one probe, but hardly again
            self._suspected = missing

    @property
    def is_content(self) -> bool:
        return not (self.denied or self._suspected or self.is_unverified)


class WriteProbe:
    """Tries whether we may publish on a topic."""

    def __init__(self, hang_ups: HangUps) -> None:
        self._hang_ups = hang_ups
        self._topic: str | None = None
        self._has_echoed = False

    def claims(self, topic: str) -> bool:
        """Whether a message is our own probe, come back."""
        self._has_echoed |= topic == self._topic
        return topic == self._topic

    async def check(self, link: PahoLink, topic: str, payload: str) -> Permission:
        if self._hang_ups.forbid(topic):
            return Permission.DENIED
        if link.has_reason_codes and link.best_qos:
            with self._hang_ups.risk(topic):
                refusal = await link.publish_confirmed(topic, payload)
            return Permission.DENIED if refusal else Permission.GRANTED
        # With no answer from the broker, only an echo tells. Without one, it may be reading that is forbidden.
        self._topic = topic
        self._has_echoed = False
        with self._hang_ups.risk(topic):
            await link.client.subscribe(topic, timeout=math.inf)
            link.publish(topic, payload)
            await round_trip(link.client)
        has_echoed = await _wait_until(link, lambda: self._has_echoed, _SLOW_ECHO_S)
        await link.client.unsubscribe(topic, timeout=math.inf)
        return Permission.GRANTED if has_echoed else Permission.UNKNOWN
