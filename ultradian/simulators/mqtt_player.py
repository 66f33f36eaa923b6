"""Sends a recording to an MQTT broker."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Iterable

import aiomqtt

from ultradian.errors import InputError
from ultradian.simulators.player import Pace
from ultradian.stream.delivery import Sender
from ultradian.stream.mqtt.broker import Broker
from ultradian.stream.mqtt.messages import RECEIPT_ROOT, format_payload, topic_for
from ultradian.stream.mqtt.paho_link import on_refused_publish
from ultradian.stream.packets import Data, End, Packet

log = logging.getLogger(__name__)

_RECEIPT_EVERY = 50
_MOST_UNCONFIRMED = 400  # well inside the 1000 messages that a broker queues by default
_FIRST_RECEIPT_S = 2.0
_LATER_RECEIPT_S = 15.0
_RECONNECT_S = 60.0


class MqttPlayer:
    """Waits for a monitor's receipts while one answers, so that a fast replay cannot overflow the broker."""

    def __init__(self, broker: Broker, subject: str, sender: Sender) -> None:
        topic_for(subject, End())
        self._broker = broker
        self._subject = subject
        self._sender = sender
        self._token = secrets.token_hex(8)
        self._sent = self._confirmed = 0
        self._answering = True
        self._retain = False
        self._receipt = asyncio.Event()
        self._connection = contextlib.AsyncExitStack()
        self._client: aiomqtt.Client | None = None
        self._qos = 1
        self._refusal: str | None = None

    async def play(self, packets: Iterable[Data], pace: Pace) -> None:
        begun: set[str] = set()
        self._retain = "retain" in pace.faults
        try:
            await self._connect()
        except aiomqtt.MqttError as error:
            cause = self._broker.explain(error)
            raise InputError(f"cannot connect to {self._broker}: {cause}. Is the broker running?") from None
        try:
            for packet in packets:
                await asyncio.sleep(pace.wait_s(packet, packet.signal not in begun))
                begun.add(packet.signal)
                await self._send(packet)
                await self._wait_for(self._sent - _MOST_UNCONFIRMED)
            await self._send(End())
            await self._wait_for(self._sent)
        finally:
            await self._disconnect()

    async def _connect(self) -> None:
        """MQTT 5 if the broker has it, since only that says when a message is refused."""
        enter = self._connection.enter_async_context
        try:
            client = await enter(self._broker.client(protocol=aiomqtt.ProtocolVersion.V5))
        except aiomqtt.MqttError:
            client = await enter(self._broker.client(protocol=aiomqtt.ProtocolVersion.V311))
        on_refused_publish(client, self._note_refusal)
        granted = (await client.subscribe(f"{RECEIPT_ROOT}/{self._token}/+", qos=1))[0]
        if granted == 0 and self._qos:
            log.warning("The broker grants only QoS 0, so messages can be lost.")
            self._qos = 0
        self._connection.callback(asyncio.create_task(self._read_receipts(client)).cancel)
        self._client = client

    def _note_refusal(self, reason: str) -> None:
        self._refusal = reason

    async def _disconnect(self) -> None:
        self._client = None
        with contextlib.suppress(aiomqtt.MqttError):
            await self._connection.aclose()

    async def _read_receipts(self, client: aiomqtt.Client) -> None:
        with contextlib.suppress(aiomqtt.MqttError):
            async for message in client.messages:
                self._confirmed = max(self._confirmed, int(message.topic.value.rpartition("/")[2]))
                self._answering = True
                self._receipt.set()

    async def _send(self, packet: Packet) -> None:
        self._sent += 1
        ask = isinstance(packet, End) or self._sent % _RECEIPT_EVERY == 1
        sender = Sender() if isinstance(packet, End) else self._sender
        payload = format_payload(packet, sender, f"{self._token}/{self._sent}" if ask else None)
        topic = topic_for(self._subject, packet)
        loop = asyncio.get_running_loop()
        deadline = loop.time() + _RECONNECT_S
        while True:
            try:
                if self._client is None:
                    await self._connect()
                assert self._client
                await self._client.publish(topic, payload, qos=self._qos, retain=self._retain)
                if self._refusal:
                    raise InputError(f"{self._broker} refuses {topic} ({self._refusal}). Allow it in the broker's ACL.")
                return
            except aiomqtt.MqttError as error:
                await self._disconnect()
                if loop.time() > deadline:
                    raise InputError(f"lost the broker {self._broker}: {error}. Start it, and replay again.") from None
                await asyncio.sleep(0.5)

    async def _wait_for(self, number: int) -> None:
        while self._answering and self._confirmed < number:
            self._receipt.clear()
            try:
                await asyncio.wait_for(self._receipt.wait(), _LATER_RECEIPT_S if self._confirmed else _FIRST_RECEIPT_S)
            except TimeoutError:
                self._answering = False
                log.warning("No monitor confirms these messages. They are with the broker, as far as its queue holds.")
