"""Telling why a connection keeps ending: another client with our id, or a broker or network that fails."""

import asyncio
import contextlib
import math
import time
from collections import deque

import aiomqtt

from ultradian.stream.mqtt.broker import Broker
from ultradian.stream.mqtt.paho_link import round_trip

_REPEATED_TAKEOVERS = 3
_REPEATED_LOSSES = 10
_WINDOW_S = 120.0
_CALM_S = 15.0  # a rival tries again sooner than this
_ANSWER_S = 2.0


class _Repeats:
    """Notices an event that keeps happening, until it has stopped for a while."""

    def __init__(self, count: int) -> None:
        self._times: deque[float] = deque([-math.inf] * count, maxlen=count)

    def add(self) -> None:
        self._times.append(time.monotonic())

    @property
    def is_going_on(self) -> bool:
        first = self._times[0]
        last = self._times[-1]
        return last - first < _WINDOW_S and time.monotonic() - last < _CALM_S


class TakeoverWatch:
    """A broker may hang up on a takeover just as it does when it stops.

    So after a loss we open a second connection under no id, as a witness. If that outlasts the next loss, the broker
    and the network were there, and we alone were put out.
    """

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._takeovers = _Repeats(_REPEATED_TAKEOVERS)
        self._losses = _Repeats(_REPEATED_LOSSES)
        self._witness: aiomqtt.Client | None = None
        self._witness_connection = contextlib.AsyncExitStack()

    @property
    def is_contested(self) -> bool:
        return self._takeovers.is_going_on

    @property
    def is_unstable(self) -> bool:
        """Connections keep ending, for whatever cause."""
        return self._losses.is_going_on

    async def note_loss(self, broker_said_takeover: bool, may_be_takeover: bool) -> None:
        """Call before connecting again: a broker that names clients by their account would let the witness oust us."""
        self._losses.add()
        if broker_said_takeover or (may_be_takeover and await self._witness_answers()):
            self._takeovers.add()
        elif may_be_takeover:
            await self.dismiss_witness()
            with contextlib.suppress(aiomqtt.MqttError):
                client = self._broker.client(timeout=_ANSWER_S)
                self._witness = await self._witness_connection.enter_async_context(client)

    async def dismiss_witness_when_calm(self) -> None:
        await asyncio.sleep(_CALM_S)
        await self.dismiss_witness()

    async def dismiss_witness(self) -> None:
        self._witness = None
        with contextlib.suppress(aiomqtt.MqttError):
            await self._witness_connection.aclose()

    async def _witness_answers(self) -> bool:
        if self._witness is None:
            return False
        try:
            await asyncio.wait_for(round_trip(self._witness), _ANSWER_S)
        except aiomqtt.MqttError, TimeoutError:
            return False
        return True
