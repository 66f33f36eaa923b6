"""The HTTP routes that change which subjects there are: archiving, deleting and reloading the configuration."""

import asyncio
from http import HTTPStatus

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from ultradian.errors import quoted
from ultradian.server.admin.deleting import Deleter
from ultradian.server.admin.reloading import Reloader
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.web.routes.data import json_response


class Confirmation(BaseModel):
    """`confirm` repeats the name of the subject that is to be deleted."""

    confirm: str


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


def deletion_routes(deleter: Deleter) -> APIRouter:
    router = APIRouter(prefix="/api")

    @router.post("/subjects/{subject:path}/delete")
    async def delete(subject: str, confirmation: Confirmation) -> Response:
        """Erases all of the subject's data, for good. 202 says that it is gone from view, and still being erased."""
        if confirmation.confirm != subject:
            raise HTTPException(422, f"confirm must be the subject's name, {quoted(subject)}. Nothing was deleted.")
        answer = await deleter.delete(subject)
        return JSONResponse(answer, HTTPStatus.OK if answer["state"] == "erased" else HTTPStatus.ACCEPTED)

    @router.get("/subjects/{subject:path}/deletion")
    async def deletion(subject: str) -> Response:
        """Whether a deleted subject's data are `erased` or still `erasing`, and what deleting has `not_reached`."""
        return json_response(await deleter.state(subject))

    return router


def reload_routes(reloader: Reloader) -> APIRouter:
    router = APIRouter(prefix="/api")

    @router.post("/reload")
    async def reload() -> Response:
        """Applies the edited configuration, and says what needs a restart. A bad one is answered 422."""
        return json_response(await asyncio.shield(reloader.reload_everywhere()))

    return router
