"""Questions about any subject, put to the worker that holds it."""

import asyncio
import contextlib
import time
import zlib
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec
from fastapi import HTTPException
from nats.aio.msg import Msg
from nats.errors import NoRespondersError

from ultradian.errors import InputError, quoted
from ultradian.server.cluster.jetstream.link import RETRY_S, TROUBLES, Link
from ultradian.server.cluster.jetstream.nats_journal import NatsJournal
from ultradian.server.cluster.jetstream.shards import shard_of
from ultradian.server.cluster.members import Members
from ultradian.server.cluster.shard_engine import ShardLease
from ultradian.server.dispatcher import Dispatcher, Overview
from ultradian.server.engine import Engine
from ultradian.server.notify.silences import Silences
from ultradian.stream.packets import SERVICE

_OVERVIEW_S = 1.0
_ANSWER_S = 10.0


class SharedDispatcher(Dispatcher):
    def __init__(self, engine: Engine, silences: Silences, link: Link, journal: NatsJournal, members: Members) -> None:
        super().__init__(engine, silences)
        self._link = link
        self._journal = journal
        self._members = members
        self._last_seen: dict[str, Overview] = {"subjects": {}, "alerts": {}}

    def knows(self, subject: str) -> bool:
        named = (
            subject == SERVICE or subject in self.engine.config.file.subjects or subject in self._last_seen["subjects"]
        )
        return named or bool(self._journal.ages(subject, 0, 1))

    async def overview(self, part: str) -> Overview:
        """A subject that is between two workers is shown as it was last seen."""
        asked = (self._request(f"worker.{worker}", part, _OVERVIEW_S) for worker in self._members.alive)
        found = self._last_seen.get(part, {})
        for answer in await asyncio.gather(*asked, return_exceptions=True):
            if not isinstance(answer, BaseException):
                found |= answer
        return found.copy()

    async def ask(self, subject: str, action: str, **arguments: Any) -> Any:
        deadline = time.monotonic() + _ANSWER_S
        with contextlib.suppress(*TROUBLES):
            while time.monotonic() < deadline:
                with contextlib.suppress(NoRespondersError):  # nobody has heard it, so it can be asked again
                    return await self._request(f"shard.{shard_of(subject)}", (subject, action, arguments), _ANSWER_S)
                await asyncio.sleep(RETRY_S)
        raise _moving(subject)

    async def _request(self, whom: str, question: object, wait_s: float) -> Any:
        reply = await self._link.client.request(f"{self._link.name}.ask.{whom}", msgspec.json.encode(question), wait_s)
        status, answer = msgspec.json.decode(zlib.decompress(reply.data))
        if status != 200:
            raise HTTPException(status, answer)
        return answer

    async def answer_for_worker(self, worker: str, stack: contextlib.AsyncExitStack) -> None:
        await self._answer(f"worker.{worker}", super().overview, stack)

    async def answer_for_shard(self, shard_lease: ShardLease, stack: contextlib.AsyncExitStack) -> None:
        async def answer(question: tuple[str, str, dict[str, Any]]) -> Any:
            subject, action, arguments = question
            if shard_lease.is_open and self._journal.holds(shard_lease.shard):
                result = await Dispatcher.ask(self, subject, action, **arguments)
                if self._journal.holds(shard_lease.shard):  # so what it did has been stored
                    return result
            raise _moving(subject)

        await self._answer(f"shard.{shard_lease.shard}", answer, stack)

    async def _answer(
        self, whom: str, answer: Callable[[Any], Awaitable[Any]], stack: contextlib.AsyncExitStack
    ) -> None:
        async def reply(message: Msg) -> None:
            try:
                result = 200, await answer(msgspec.json.decode(message.data))
            except HTTPException as error:
                result = error.status_code, error.detail
            except InputError as error:
                result = 400, str(error)
            await message.respond(zlib.compress(msgspec.json.encode(result), 1))

        async def stop() -> None:
            with contextlib.suppress(*TROUBLES):
                await subscription.unsubscribe()

        subscription = await self._link.client.subscribe(f"{self._link.name}.ask.{whom}", cb=reply)
        stack.push_async_callback(stop)


def _moving(subject: str) -> HTTPException:
    return HTTPException(
        503, f"{quoted(subject)} is moving to another worker. Look whether this took effect, and try again."
    )
