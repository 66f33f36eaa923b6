"""The HTTP routes that give data."""

import time
from typing import Annotated

import msgspec
from fastapi import APIRouter, HTTPException, Query, Request, Response

from ultradian.errors import quoted
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.web import details
from ultradian.server.web.chart import SessionView, chart
from ultradian.server.web.websocket import check_kinds

MAX_UPDATES_PER_PAGE = 10_000
Seconds = Annotated[float | None, Query(ge=-1e10, le=1e10)]


def json_response(content: object) -> Response:
    return Response(msgspec.json.encode(content), media_type="application/json")


def find_session(dispatcher: Dispatcher, subject: str, session: str | None) -> SessionView:
    """The subject's latest session, unless one is named."""
    sessions = dispatcher.engine.store.sessions(dispatcher.check(subject))
    found = [index for index, stored in enumerate(sessions) if session in (None, stored.id)]
    if not found:
        raise HTTPException(404, f"{quoted(subject)} has no session {quoted(session) if session else 'yet'}.")
    return SessionView(dispatcher.engine.store, sessions, found[-1])


def data_routes(dispatcher: Dispatcher) -> APIRouter:
    router = APIRouter(prefix="/api")
    engine = dispatcher.engine

    @router.get("/subjects")
    async def subjects() -> Response:
        """Every subject, with its signals and its latest update of each kind."""
        return json_response([status for _, status in sorted((await dispatcher.overview("subjects")).items())])

    @router.get("/status")
    async def status(request: Request) -> Response:
        """The service's clock, the caller's role, and input that was refused lately."""
        return json_response(
            {
                "now": time.time(),
                "role": request.scope["role"],
                "locked": request.scope["locked"],
                "problems": sorted(
                    (await dispatcher.overview("problems")).values(), key=lambda problem: -problem["time"]
                ),
            }
        )

    @router.get("/subjects/{subject:path}/updates")
    def updates(
        subject: str,
        after: Annotated[int, Query(ge=0, lt=2**63)] = 0,
        kind: Annotated[list[str] | None, Query()] = None,
        limit: Annotated[int, Query(ge=1)] = 1000,
    ) -> Response:
        """Stored updates in order of seq. While `next` is not null, pass it as `after` for more."""
        limit = min(limit, MAX_UPDATES_PER_PAGE)
        found = engine.store.updates(dispatcher.check(subject), after, check_kinds(kind or []), limit + 1)
        page = [msgspec.Raw(update.json) for update in found[:limit]]
        return json_response({"updates": page, "next": found[limit - 1].seq if len(found) > limit else None})

    @router.get("/subjects/{subject:path}/sessions")
    def sessions(subject: str) -> Response:
        """The subject's sessions, oldest first. `start` is a Unix time."""
        stored = engine.store.sessions(dispatcher.check(subject))
        return json_response(
            [{"id": s.id, "start": s.start, "ended": s.ended, "first_seq": s.first_seq} for s in stored]
        )

    @router.get("/subjects/{subject:path}/chart")
    def chart_data(
        subject: str,
        session: str | None = None,
        start: Seconds = None,
        end: Seconds = None,
        span_s: Annotated[float, Query(gt=0, le=1e10)] = 43200,
        points: Annotated[int, Query(ge=10, le=4000)] = 1500,
        channel: str | None = None,
    ) -> Response:
        """Updates from `start` to `end`, or of the last `span_s`, thinned to about `points` of each kind."""
        return json_response(chart(find_session(dispatcher, subject, session), start, end, span_s, points, channel))

    @router.get("/subjects/{subject:path}/raw")
    async def raw(subject: str, channel: str | None = None, whole_epoch: bool = False) -> Response:
        """The open session's last 10 s of EEG and EMG, or its last whole epoch, thinned for drawing."""
        return json_response(
            await dispatcher.ask(dispatcher.check(subject), "raw", channel=channel, whole_epoch=whole_epoch)
        )

    @router.get("/subjects/{subject:path}/spectrogram")
    def spectrogram(subject: str, session: str | None = None, start: Seconds = None, end: Seconds = None) -> Response:
        """The lead's spectrum for each 30 s, thinned to 1000 columns."""
        view = find_session(dispatcher, subject, session)
        return json_response(
            details.spectrogram(
                view, engine.store, -1e10 if start is None else start, 1e10 if end is None else end, 1000
            )
        )

    @router.get("/subjects/{subject:path}/distributions")
    def distributions(subject: str, session: str | None = None) -> Response:
        """The propensity curve that now applies, and the durations of recent bursts."""
        return json_response(details.distributions(find_session(dispatcher, subject, session), engine.store))

    return router
