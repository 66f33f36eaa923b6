"""The websocket: one update a text frame."""

import asyncio
import contextlib
import re

from fastapi import WebSocket, WebSocketDisconnect

from ultradian.errors import InputError, quoted, suggest
from ultradian.online.registry import update_classes
from ultradian.server.engine import Engine
from ultradian.server.journal.store import Store
from ultradian.server.web.hub import Hub, Subscription

_POLICY_VIOLATION = 1008
_TRY_AGAIN_LATER = 1013
_LONGEST_REASON_BYTES = 120


def check_kinds(kinds: list[str]) -> list[str]:
    for kind in kinds:
        if kind not in update_classes():
            raise InputError(f"{quoted(kind, 30)} is not a kind of update. {suggest(kind, update_classes())}")
    return kinds


def _filters(socket: WebSocket) -> tuple[list[str], list[str], int | None]:
    query = socket.query_params
    subjects = query.getlist("subject")
    kinds = check_kinds(query.getlist("kind"))
    after = query.get("after")
    if after is not None and not re.fullmatch(r"[0-9]{1,18}", after):
        raise InputError("after must be a seq: a whole number, 0 or more.")
    if after is not None and len(set(subjects)) != 1:
        raise InputError("after needs exactly one subject, since each subject counts its own updates.")
    return subjects, kinds, None if after is None else int(after)


async def serve_updates(socket: WebSocket, hub: Hub, engine: Engine) -> None:
    try:
        subjects, kinds, after = _filters(socket)
    except InputError as error:
        await socket.accept()
        await socket.close(_POLICY_VIOLATION, str(error).encode()[:_LONGEST_REASON_BYTES].decode(errors="ignore"))
        return
    if len(hub.subscriptions) >= (most := engine.config.file.limits.clients):
        engine.refuse("websocket", reason := f"there are already {most} clients. Raise limits.clients.")
        await socket.accept()
        await socket.close(_TRY_AGAIN_LATER, reason)
        return
    with hub.subscribe(subjects, kinds) as subscription:
        await socket.accept()
        jobs = (_send(socket, subscription, engine.store, after), _until_closed(socket), subscription.overflowed.wait())
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
    with contextlib.suppress(WebSocketDisconnect, RuntimeError, TimeoutError):
        for task in done:
            task.result()
        if subscription.overflowed.is_set():
            engine.refuse("websocket", reason := "a client was too slow. Connect again with after=SEQ to resume.")
            await asyncio.wait_for(socket.close(_TRY_AGAIN_LATER, reason), 60)


async def _send(socket: WebSocket, subscription: Subscription, store: Store, after: int | None) -> None:
    async for frames in subscription.frames(store, after):
        await socket.send({"type": "websocket.send", "frames": frames})


async def _until_closed(socket: WebSocket) -> None:
    while (await socket.receive())["type"] != "websocket.disconnect":
        pass
