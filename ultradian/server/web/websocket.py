"""The websocket: one update a text frame."""

import asyncio
import contextlib
import re

from fastapi import WebSocket, WebSocketDisconnect

from ultradian.errors import InputError, quoted, suggest
from ultradian.online.registry import update_classes
from ultradian.server.journal.store import Store
from ultradian.server.problems import Problems
from ultradian.server.web.hub import Filter, Hub, Subscription

_POLICY_VIOLATION = 1008
_TRY_AGAIN_LATER = 1013
_LONGEST_REASON_BYTES = 120  # a close frame has room for 123
_CLOSE_WAIT_S = 60  # for a slow client to read as far as the reason


def check_kinds(kinds: list[str]) -> list[str]:
    """The same kinds, or an error that suggests the nearest known one."""
    for kind in kinds:
        if kind not in update_classes():
            raise InputError(f"{quoted(kind, 30)} is not a kind of update. {suggest(kind, update_classes())}")
    return kinds


async def serve_updates(socket: WebSocket, hub: Hub, store: Store, problems: Problems, most_clients: int) -> None:
    """Serve one client until it leaves. One that is refused or too slow is closed with the reason."""
    try:
        wanted, after = _read_query(socket)
    except InputError as error:
        await _turn_away(socket, _POLICY_VIOLATION, str(error))
        return
    if len(hub.subscriptions) >= most_clients:
        reason = f"there are already {most_clients} clients. Raise limits.clients."
        problems.add("websocket", reason)
        await _turn_away(socket, _TRY_AGAIN_LATER, reason)
        return

    with hub.subscribe(wanted) as subscription:
        await socket.accept()
        tasks = [
            asyncio.create_task(_send(socket, subscription, store, after)),
            asyncio.create_task(_until_closed(socket)),
            asyncio.create_task(subscription.overflowed.wait()),
        ]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
    with contextlib.suppress(WebSocketDisconnect, RuntimeError, TimeoutError):  # the client has gone
        for task in done:
            task.result()
        if subscription.overflowed.is_set():
            reason = "a client was too slow. Connect again with after=SEQ to resume."
            problems.add("websocket", reason)
            await asyncio.wait_for(socket.close(_TRY_AGAIN_LATER, reason), _CLOSE_WAIT_S)


def _read_query(socket: WebSocket) -> tuple[Filter, int | None]:
    """What the client wants, and the `seq` after which it resumes, if it does."""
    query = socket.query_params
    subjects = frozenset(query.getlist("subject"))
    kinds = frozenset(check_kinds(query.getlist("kind")))
    after = query.get("after")
    if after is None:
        return Filter(subjects, kinds), None
    if not re.fullmatch(r"[0-9]{1,18}", after):
        raise InputError("after must be a seq: a whole number, 0 or more.")
    if len(subjects) != 1:
        raise InputError("after needs exactly one subject, since each subject counts its own updates.")
    return Filter(subjects, kinds), int(after)


async def _turn_away(socket: WebSocket, code: int, reason: str) -> None:
    """The connection is accepted first, because only a close frame can tell a browser the reason."""
    await socket.accept()
    await socket.close(code, reason.encode()[:_LONGEST_REASON_BYTES].decode(errors="ignore"))


async def _send(socket: WebSocket, subscription: Subscription, store: Store, after: int | None) -> None:
    async for frames in subscription.frames(store, after):
        await socket.send({"type": "websocket.send", "frames": frames})


async def _until_closed(socket: WebSocket) -> None:
    """Whatever the client sends is passed over."""
    while (await socket.receive())["type"] != "websocket.disconnect":
        pass
