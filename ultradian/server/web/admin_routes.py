"""The HTTP routes that change which subjects there are: archiving, deleting and reloading the configuration."""

import asyncio

from fastapi import APIRouter, Response

from ultradian.server.admin.reloading import Reloader
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.web.routes import json_response


def archive_routes(dispatcher: Dispatcher) -> APIRouter:
    router = APIRouter(prefix="/api")

    @router.post("/subjects/{subject:path}/archive")
    async def archive(subject: str) -> Response:
        """Ends the subject's session and its alerts, and takes it out of the overview. Its data stay."""
        await dispatcher.ask(dispatcher.check(subject), "archive")
        return json_response({"archived": True})

    @router.delete("/subjects/{subject:path}/archive")
    async def unarchive(subject: str) -> Response:
        """Brings an archived subject back."""
        await dispatcher.ask(dispatcher.check(subject), "unarchive")
        return json_response({"archived": False})

    return router


def reload_routes(reloader: Reloader) -> APIRouter:
    router = APIRouter(prefix="/api")

    @router.post("/reload")
    async def reload() -> Response:
        """Applies the edited configuration, and says what needs a restart. A bad one is answered 422."""
        return json_response(await asyncio.shield(reloader.reload_everywhere()))

    return router
