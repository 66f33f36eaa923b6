"""The HTTP routes behind the room view, and behind what a session's page shows beside its charts."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response

from ultradian.server.dispatcher import Dispatcher
from ultradian.server.journal.store import Store
from ultradian.server.views.overlays import context
from ultradian.server.views.room import room_row
from ultradian.server.web.routes.data import find_session, json_response

_LONGEST_STRETCH_DAYS = 31
_MOST_SUBJECTS = 64
_FURTHEST_UNIX_S = 1e10

UnixTime = Annotated[float, Query(ge=-_FURTHEST_UNIX_S, le=_FURTHEST_UNIX_S)]


def dashboard_routes(dispatcher: Dispatcher, store: Store) -> APIRouter:
    router = APIRouter(prefix="/api")

    @router.get("/room")
    def room(
        subject: Annotated[list[str], Query(max_length=_MOST_SUBJECTS)],
        start: UnixTime,
        end: UnixTime,
        points: Annotated[int, Query(ge=10, le=4000)] = 1000,
    ) -> Response:
        """Each subject's stages, corrections and dark phases between two Unix times, sampled to about `points`."""
        if not 0 < end - start <= _LONGEST_STRETCH_DAYS * 86400:
            raise HTTPException(422, f"`end` must be after `start`, by at most {_LONGEST_STRETCH_DAYS} days.")
        rows = [room_row(store, dispatcher.check(name), start, end, points) for name in subject]
        return json_response({"subjects": rows})

    @router.get("/subjects/{subject:path}/context")
    def session_context(subject: str, session: str | None = None) -> Response:
        """A session's standing corrections, notes, lights, dark phases and messages about its signal."""
        return json_response(context(find_session(dispatcher, store, subject, session), store))

    return router
