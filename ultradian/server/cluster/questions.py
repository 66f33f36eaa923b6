"""A question to a worker and its answer, over plain NATS.

A question is JSON, on `NAME.ask.worker.ID`, `NAME.ask.everyone.ID` or `NAME.ask.shard.SHARD`. The reply is compressed
JSON: an HTTP status, and the answer or the reason why there is none. It comes in as many messages as it needs.
"""

import asyncio
import logging
import zlib
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import Any

import msgspec
from fastapi import HTTPException
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import NoRespondersError

from ultradian.errors import InputError
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS, listening

log = logging.getLogger(__name__)

type Answerer = Callable[[Any], Awaitable[Any]]

_COUNT_HEADER = "Ultradian-Messages"  # how many the reply has. Only the server's "no responders" lacks it.
_HEADERS_BYTES = 1 << 10  # kept free in each message
_LARGE_BYTES = 1 << 16  # from here on, a reply is compressed off the event loop


def address_of(monitor: str, addressee: str) -> str:
    return f"{monitor}.ask.{addressee}"


async def ask(client: Client, address: str, question: object, timeout_s: float) -> Any:
    """Raises a refusal as `HTTPException`, and `NoRespondersError` if nobody has heard the question."""
    async with asyncio.timeout(timeout_s), listening(client) as replies:
        await client.publish(address, msgspec.json.encode(question), replies.address)
        messages = await replies.take(timeout_s)
        count = (messages[0].headers or {}).get(_COUNT_HEADER)
        if count is None:
            raise NoRespondersError
        while len(messages) < int(count):
            messages += await replies.take(timeout_s)
    status, answer = msgspec.json.decode(zlib.decompress(b"".join(message.data for message in messages)))
    if status != HTTPStatus.OK:
        raise HTTPException(status, answer)
    return answer


async def answer(client: Client, question: Msg, answerer: Answerer) -> None:
    """Whatever `answerer` raises becomes a refusal."""
    reply = await _reply_to(question, answerer)
    if len(reply) < _LARGE_BYTES:
        reply = zlib.compress(reply, zlib.Z_BEST_SPEED)
    else:
        reply = await asyncio.to_thread(zlib.compress, reply, zlib.Z_BEST_SPEED)
    most_bytes = client.max_payload - _HEADERS_BYTES
    starts = range(0, len(reply), most_bytes)
    try:
        for start in starts:
            await client.publish(
                question.reply, reply[start : start + most_bytes], headers={_COUNT_HEADER: str(len(starts))}
            )
    except NATS_ERRORS as error:
        log.warning("Cannot answer a request on %s: %s", question.subject, error)


async def _reply_to(question: Msg, answerer: Answerer) -> bytes:
    try:
        return msgspec.json.encode((HTTPStatus.OK, await answerer(msgspec.json.decode(question.data))))
    except HTTPException as error:
        return msgspec.json.encode((error.status_code, error.detail))
    except InputError as error:
        return msgspec.json.encode((HTTPStatus.BAD_REQUEST, str(error)))
    except Exception:
        log.exception("A request on %s met a fault.", question.subject)
        reason = "this met a fault in Ultradian. The log of the subject's worker has it."
        return msgspec.json.encode((HTTPStatus.INTERNAL_SERVER_ERROR, reason))
