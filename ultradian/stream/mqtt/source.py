"""The MQTT subscriber. It keeps a persistent session, and acknowledges a message only once it is stored."""

import asyncio
import logging
import math
from collections.abc import Callable, Coroutine, Iterable, Sequence
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from ultradian.errors import InputError
from ultradian.stream.delivery import Receiver
from ultradian.stream.mqtt.broker import Broker
from ultradian.stream.mqtt.filters import Filters
from ultradian.stream.mqtt.intake import MOST_IN_FLIGHT, Intake, origin_of
from ultradian.stream.mqtt.messages import TOPIC_ROOT, check_size
from ultradian.stream.mqtt.paho_link import PahoLink
from ultradian.stream.mqtt.probe import HangUps, ReadProbe, WriteProbe
from ultradian.stream.mqtt.takeovers import TakeoverWatch
from ultradian.stream.mqtt.wire import Message

log = logging.getLogger(__name__)

_SESSION_EXPIRY_S = 30 * 86400
_FIRST_RETRY_S = 0.25
_LONGEST_RETRY_S = 5.0
_CHECK_EVERY_S = 20.0
_RECHECK_S = 3.0  # while something is wrong
_FILTERS_PER_REQUEST = 64
_MOST_STRAY_TOPICS = 10_000
_REFUSED = 0x80  # a code from this up, where a subscription's granted QoS would be

LinkJob = Callable[[PahoLink], Coroutine[Any, Any, None]]


class MqttSource:
    """Stays subscribed to a broker, and finds out what it denies.

    It lives on the event loop. `trouble` and the other findings may be read from any thread.
    """

    def __init__(
        self, broker: Broker, client_id: str | None, filters: Filters, intake: Intake, receiver: Receiver
    ) -> None:
        """Without `client_id` the broker keeps nothing for us."""
        self.broker = broker
        self.filters = filters
        self.link: PahoLink | None = None  # while subscribed
        self.refused: frozenset[str] = frozenset()
        self.at_qos_0: frozenset[str] = frozenset()
        self._hang_ups = HangUps()
        self.read_probe = ReadProbe(filters.own, self._hang_ups)
        self.write_probe = WriteProbe(self._hang_ups)
        self.takeovers = TakeoverWatch(broker)
        self._client_id = client_id
        self._intake = intake
        self._receiver = receiver
        self._version = aiomqtt.ProtocolVersion.V5
        self._connection_trouble: str | None = f"no connection to the broker {broker} yet"
        self.has_subscribed = asyncio.Event()  # to the present filters, on this connection or an earlier one
        self._subscribed: list[str] = []
        self._has_new_filters = asyncio.Event()
        self._stray_topics: set[str] = set()
        self._stale_filters: asyncio.Queue[list[str]] = asyncio.Queue()

    @property
    def trouble(self) -> str | None:
        """Why no input can come, if none can. It completes "There is ...", and names no subject."""
        trouble = self._connection_trouble
        if trouble:
            return trouble
        if (self.refused | self.read_probe.denied).issuperset(self.filters.own):
            return (
                f"no permission to read from the broker {self.broker}, which denies this account the subjects' topics. "
                f"Let it read {TOPIC_ROOT}/# in the broker's ACL"
            )
        return None if self.read_probe.is_settled else f"no answer yet from the broker {self.broker} to our probe"

    async def run(self, jobs: Sequence[LinkJob] = ()) -> None:
        """Subscribe until cancelled, connecting again after every failure. `jobs` run on each connection."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._intake.run())
            try:
                await self._stay_connected(jobs)
            finally:
                await self.takeovers.dismiss_witness()

    def change_filters(self, filters: Filters) -> None:
        """Topics that both the old and the new ones cover are read without a break."""
        self.filters = filters
        self.refused = self.refused.intersection(filters.all)
        self.at_qos_0 = self.at_qos_0.intersection(filters.all)
        self.read_probe.change_filters(filters.own)
        self.has_subscribed.clear()
        self._has_new_filters.set()

    async def unsubscribe(self, link: PahoLink, filters: Iterable[str]) -> None:
        """Unsubscribe from those of `filters` that are not wanted now."""
        unwanted = self.filters.unwanted(filters)
        for first in range(0, len(unwanted), _FILTERS_PER_REQUEST):
            await link.client.unsubscribe(unwanted[first : first + _FILTERS_PER_REQUEST], timeout=math.inf)

    def is_full(self) -> bool:
        return self._intake.is_full

    def on_message(self, link: PahoLink, message: Message, acknowledge: Callable[[], None]) -> None:
        topic_filter = self.filters.match(message.topic)
        if topic_filter:
            self.read_probe.hear(topic_filter, message.topic)
        # An empty message is a probe, or somebody clearing a retained one.
        if self.write_probe.claims(message.topic) or not message.payload:
            acknowledge()
        elif topic_filter:
            self._intake.take(message, acknowledge, link.publish)
        else:
            self._leave_out(message.topic)
            acknowledge()

    def on_oversized(self, topic: str, size_bytes: int) -> None:
        try:
            check_size(size_bytes)
        except InputError as error:
            self._receiver.refuse(origin_of(topic), str(error))

    def _leave_out(self, topic: str) -> None:
        """Report a topic that only an earlier subscription can have brought, and have that one dropped."""
        if topic not in self._stray_topics and len(self._stray_topics) < _MOST_STRAY_TOPICS:
            self._stray_topics.add(topic)
            self._stale_filters.put_nowait(self.filters.suspects(topic))
            self._receiver.refuse(
                origin_of(topic),
                "it is outside mqtt.subjects and mqtt.mappings, so what an earlier subscription brings is left out.",
            )

    async def _stay_connected(self, jobs: Sequence[LinkJob]) -> None:
        wait_s = _FIRST_RETRY_S
        while True:
            link = None
            try:
                link = PahoLink(self._client(), self)
                async with link.client:
                    await self._use(link, jobs)
            except* aiomqtt.MqttError as errors:
                self._note_failure(errors.exceptions[0])
            was_subscribed = self.link is not None
            self.link = None
            if link and was_subscribed:
                was_provoked = self._hang_ups.is_at_risk or link.awaits_answer
                await self.takeovers.note_loss(link.was_taken_over, bool(self._client_id) and not was_provoked)
            self._hang_ups.is_at_risk = False
            wait_s = _FIRST_RETRY_S if was_subscribed else min(2 * wait_s, _LONGEST_RETRY_S)
            await asyncio.sleep(wait_s)

    def _note_failure(self, error: Exception) -> None:
        if "protocol version" in str(error).lower():
            self._version = aiomqtt.ProtocolVersion.V311
        trouble = f"no connection to the broker {self.broker}: {self.broker.explain(error)}"
        if trouble != self._connection_trouble and not self.takeovers.is_unstable:
            log.warning("%s. Trying again.", trouble)
        self._connection_trouble = trouble

    def _client(self) -> aiomqtt.Client:
        if self._version != aiomqtt.ProtocolVersion.V5:
            return self.broker.client(
                identifier=self._client_id, protocol=self._version, clean_session=not self._client_id
            )
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = _SESSION_EXPIRY_S if self._client_id else 0
        properties.ReceiveMaximum = MOST_IN_FLIGHT
        return self.broker.client(
            identifier=self._client_id, protocol=self._version, clean_start=not self._client_id, properties=properties
        )

    async def _use(self, link: PahoLink, jobs: Sequence[LinkJob]) -> None:
        """The end of the connection ends every task here."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(link.run())
            self._subscribed = self.filters.all
            await self._subscribe(link, self._subscribed)
            self.link = link
            self._connection_trouble = None
            if not self.takeovers.is_unstable:
                granted = [topic_filter for topic_filter in self.filters.all if topic_filter not in self.refused]
                log.info("Subscribed to %s at %s.", ", ".join(granted) or "nothing", self.broker)
            tasks.create_task(self.takeovers.dismiss_witness_when_calm())
            for job in (self._follow_filters, self._check_reading, self._drop_stale_filters, *jobs):
                tasks.create_task(_despite_faults(job, link))

    async def _subscribe(self, link: PahoLink, filters: Sequence[str]) -> None:
        """The answer may come behind a long backlog, so only the link's pings set a time limit."""
        answers = await link.client.subscribe([(topic_filter, 1) for topic_filter in filters], timeout=math.inf)
        codes: dict[str, Any] = {}
        for topic_filter, answer in zip(filters, answers, strict=False):
            codes[topic_filter] = getattr(answer, "value", answer)  # MQTT 3.1.1 gives bare numbers
        refused = frozenset(topic_filter for topic_filter in filters if codes.get(topic_filter, _REFUSED) >= _REFUSED)
        for topic_filter in refused - self.refused:
            log.warning("The broker %s refuses the subscription to %s.", self.broker, topic_filter)
        self.refused = refused
        granted_qos_0 = {topic_filter for topic_filter, code in codes.items() if code == 0}
        self.at_qos_0 = self.at_qos_0.difference(filters) | granted_qos_0
        link.best_qos = 0 if self.at_qos_0 else 1

    async def _follow_filters(self, link: PahoLink) -> None:
        while True:
            self._has_new_filters.clear()
            wanted = self.filters.all
            added = [topic_filter for topic_filter in wanted if topic_filter not in self._subscribed]
            if added:
                await self._subscribe(link, [*added, *self.refused])
            await self.unsubscribe(link, self._subscribed)
            self._subscribed = wanted
            if not self._has_new_filters.is_set():
                self.has_subscribed.set()
            await self._has_new_filters.wait()

    async def _check_reading(self, link: PahoLink) -> None:
        """Again and again, because a broker's rules can change while we are connected."""
        while True:
            await self.has_subscribed.wait()
            granted = [topic_filter for topic_filter in self.filters.own if topic_filter not in self.refused]
            await self.read_probe.check(link, granted)
            await asyncio.sleep(_CHECK_EVERY_S if self.read_probe.is_content else _RECHECK_S)
            if self.refused:
                await self._subscribe(link, sorted(self.refused))

    async def _drop_stale_filters(self, link: PahoLink) -> None:
        while True:
            filters = await self._stale_filters.get()
            try:
                await self.unsubscribe(link, filters)
            except BaseException:
                self._stale_filters.put_nowait(filters)  # for the next connection
                raise


async def _despite_faults(job: LinkJob, link: PahoLink) -> None:
    """A side job that fails, say on a journal that cannot be read, must not stop the input."""
    while True:
        try:
            return await job(link)
        except aiomqtt.MqttError:
            raise
        except Exception:
            log.exception("A part of the MQTT client failed. Trying again in %g s.", _CHECK_EVERY_S)
        await asyncio.sleep(_CHECK_EVERY_S)
