"""Questions about any subject, put over NATS to the worker that holds it."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from functools import partial
from http import HTTPStatus
from typing import Any

from fastapi import HTTPException
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.errors import NoRespondersError

from ultradian.errors import quoted
from ultradian.server.cluster import questions
from ultradian.server.cluster.jetstream.chains import together
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS, RETRY_S
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import shard_of
from ultradian.server.cluster.members import Members
from ultradian.server.cluster.replica import lending
from ultradian.server.cluster.replica.nats_journal import NatsJournal
from ultradian.server.cluster.shard_engine import HeldShard
from ultradian.server.dispatcher import Dispatcher, Overview
from ultradian.server.engine import Engine
from ultradian.server.journal.deletion.tombstones import is_being_deleted
from ultradian.server.notify.silences import Silences
from ultradian.stream.packets import SERVICE

_OVERVIEW_TIMEOUT_S = 1.0
_ANSWER_TIMEOUT_S = 10.0
_EVERYONE_TIMEOUT_S = 25.0
_LENDERS: dict[str, Callable[..., Awaitable[Any]]] = {
    "inputs": lending.lend_inputs,
    "ages": lending.lend_ages,
    "deferred offsets": lending.lend_deferred_offsets,
}


class SharedDispatcher(Dispatcher):
    """Lets any worker's routes serve every subject. It asks the others, and answers them through its base class."""

    def __init__(self, engine: Engine, silences: Silences, link: Link, journal: NatsJournal, members: Members) -> None:
        super().__init__(engine, silences)
        self._link = link
        self._journal = journal
        self._members = members
        self._last_seen: dict[str, Overview] = {"subjects": {}, "alerts": {}}
        self._replies: set[asyncio.Task[None]] = set()  # the event loop keeps only weak references

    # Asking

    def knows(self, subject: str) -> bool:
        return self._is_stored_or_configured(subject) or subject in self._last_seen["subjects"]

    def _is_stored_or_configured(self, subject: str) -> bool:
        if is_being_deleted(self._journal, subject):
            return False
        if subject == SERVICE or subject in self.engine.config.file.subjects:
            return True
        first_input = self._journal.ages(subject, after=0, count=1)
        return bool(first_input)

    async def overview(self, part: str) -> Overview:
        """All workers' together. A subject that is between two workers is shown as it was last seen."""
        requests = [self._request(f"worker.{worker}", part, _OVERVIEW_TIMEOUT_S) for worker in self._members.alive]
        merged: Overview = {}
        for answer in await asyncio.gather(*requests, return_exceptions=True):
            if not isinstance(answer, BaseException):
                merged.update(answer)
        if part in self._last_seen:
            for subject, seen in self._last_seen[part].items():
                if subject not in merged and self._is_stored_or_configured(subject):
                    merged[subject] = seen
            self._last_seen[part] = merged
        return merged.copy()

    async def ask(self, subject: str, action: str, **arguments: Any) -> Any:
        """Waits a while if the subject's shard has no owner."""
        if action == "stored raw" and self._journal.holdings.is_whole(shard_of(subject)):
            return await super().ask(subject, action, **arguments)
        deadline = time.monotonic() + _ANSWER_TIMEOUT_S
        question = (subject, action, arguments)
        while time.monotonic() < deadline:
            try:
                return await self._request(f"shard.{shard_of(subject)}", question, _ANSWER_TIMEOUT_S)
            except NoRespondersError:  # nobody has heard it, so it can be asked again
                await asyncio.sleep(RETRY_S)
            except NATS_ERRORS:
                break
        raise _no_answer(subject)

    async def ask_everyone(self, request: str, **arguments: Any) -> list[Any]:
        """The first refusal is raised, with its worker's name."""
        workers = self._members.alive.copy()
        if not workers:
            raise HTTPException(
                HTTPStatus.SERVICE_UNAVAILABLE, "no worker is in touch with JetStream. Try again later."
            )
        question = (request, arguments)
        return await together(*(self._ask_worker(worker, health.name, question) for worker, health in workers.items()))

    async def _ask_worker(self, worker: str, name: str, question: object) -> Any:
        try:
            return await self._request(f"everyone.{worker}", question, _EVERYONE_TIMEOUT_S)
        except HTTPException as error:
            raise HTTPException(error.status_code, f"worker {name}: {error.detail}") from None
        except NATS_ERRORS:
            raise HTTPException(HTTPStatus.SERVICE_UNAVAILABLE, f"worker {name} does not answer. Try again.") from None

    async def _request(self, address: str, question: object, timeout_s: float) -> Any:
        return await questions.ask(
            self._link.client, questions.address_of(self._link.name, address), question, timeout_s
        )

    # Answering

    async def answer_for_worker(self, worker: str, stack: contextlib.AsyncExitStack) -> None:
        """Give the overview of this worker's subjects, and do what everyone is asked, until `stack` closes."""
        await self._subscribe(f"worker.{worker}", super().overview, stack)
        await self._subscribe(f"everyone.{worker}", self._answer_as_everyone, stack)

    async def _answer_as_everyone(self, question: tuple[str, dict[str, Any]]) -> Any:
        request, arguments = question
        return await self.for_everyone[request](**arguments)

    async def answer_for_shard(self, held: HeldShard, stack: contextlib.AsyncExitStack) -> None:
        """Act for the shard's subjects, until `stack` closes."""
        await self._subscribe(f"shard.{held.shard}", partial(self._answer_while_held, held), stack)

    async def _answer_while_held(self, held: HeldShard, question: tuple[str, str, dict[str, Any]]) -> Any:
        subject, action, arguments = question
        if not held.is_open or not self._journal.holds(held.shard):
            raise _no_answer(subject)
        act = partial(super().ask, subject, action, **arguments)
        if action in _LENDERS:
            answer = await _LENDERS[action](self._journal, subject, **arguments)
        elif action in ("raw", "stored raw"):
            answer = await lending.drawn_signal(self._journal, subject, act)
        else:
            answer = await act()
        if not self._journal.holds(held.shard):  # then what it did may not have been stored
            raise _no_answer(subject)
        return answer

    async def _subscribe(self, address: str, answerer: questions.Answerer, stack: contextlib.AsyncExitStack) -> None:
        async def on_question(message: Msg) -> None:
            """Each has its own task, or one that waits for a subject's backlog would hold up the whole shard's."""
            task = asyncio.create_task(questions.answer(self._link.client, message, answerer))
            self._replies.add(task)
            task.add_done_callback(self._replies.discard)

        subscription = await self._link.client.subscribe(questions.address_of(self._link.name, address), cb=on_question)
        stack.push_async_callback(_unsubscribe, subscription)


async def _unsubscribe(subscription: Subscription) -> None:
    with contextlib.suppress(*NATS_ERRORS):
        await subscription.unsubscribe()


def _no_answer(subject: str) -> HTTPException:
    return HTTPException(
        HTTPStatus.SERVICE_UNAVAILABLE,
        f"{quoted(subject)} is moving to another worker, or far behind its input. "
        "Look whether this took effect, and try again.",
    )
