"""The HTTP routes that give data."""

import time
from typing import Annotated

import msgspec
from fastapi import APIRouter, HTTPException, Query, Request, Response

from ultradian.server.dispatcher import Dispatcher
from ultradian.server.journal.store import Store
from ultradian.server.views import details
from ultradian.server.views.chart import chart
from ultradian.server.views.raw_signal import LONGEST_STRETCH_S
from ultradian.server.views.session import SessionView, session_view
from ultradian.server.web.websocket import check_kinds

MAX_UPDATES_PER_PAGE = 10_000
INTEGER_LIMIT = 2**63  # SQLite's
_FURTHEST_S = 1e10  # beyond either end of any session
_USUAL_SPAN_S = 12 * 3600
_SPECTROGRAM_COLUMNS = 1000

Seconds = Annotated[float | None, Query(ge=-_FURTHEST_S, le=_FURTHEST_S)]


def json_response(content: object) -> Response:
    """Encoded by msgspec, which passes stored JSON through unparsed and writes NaN as null."""
    return Response(msgspec.json.encode(content), media_type="application/json")


def find_session(dispatcher: Dispatcher, store: Store, subject: str, session: str | None) -> SessionView:
    """The subject's latest session, unless one is named."""
    return session_view(store, dispatcher.check(subject), session)


def _raw_stretch(start: float | None, end: float | None) -> tuple[float, float] | None:
    if start is None and end is None:
        return None
    if start is None or end is None or not 0 < round(end - start, 6) <= LONGEST_STRETCH_S:
        raise HTTPException(422, f"give both start and end, with end at most {LONGEST_STRETCH_S:g} s after start.")
    return start, end


def data_routes(dispatcher: Dispatcher, store: Store) -> APIRouter:
    """Subjects, sessions and updates. A route that reads the store is not `async`, and so runs in a thread."""
    router = APIRouter(prefix="/api")

    @router.get("/subjects")
    async def subjects() -> Response:
        """Every subject, with its signals and its latest update of each kind."""
        by_name = await dispatcher.overview("subjects")
        return json_response([by_name[name] for name in sorted(by_name)])

    @router.get("/status")
    async def status(request: Request) -> Response:
        """The service's clock, the caller's role, whether all outputs are disarmed, and lately refused input."""
        problems = await dispatcher.overview("problems")
        newest_first = sorted(problems.values(), key=lambda problem: problem["time"], reverse=True)
        return json_response(
            {
                "now": time.time(),
                "role": request.scope["role"],
                "locked": request.scope["locked"],
                "triggers": [trigger.name for trigger in dispatcher.engine.config.file.triggers],
                "disarmed": dispatcher.engine.switchboard.arming.is_disarmed(None),
                "problems": newest_first,
            }
        )

    @router.get("/subjects/{subject:path}/updates")
    def updates(
        subject: str,
        after: Annotated[int, Query(ge=0, lt=INTEGER_LIMIT)] = 0,
        kind: Annotated[list[str] | None, Query()] = None,
        limit: Annotated[int, Query(ge=1)] = 1000,
    ) -> Response:
        """Stored updates in order of seq. While `next` is not null, pass it as `after` for more."""
        limit = min(limit, MAX_UPDATES_PER_PAGE)
        found = store.updates(dispatcher.check(subject), after, check_kinds(kind or []), limit + 1)
        page = [msgspec.Raw(update.json) for update in found[:limit]]
        return json_response({"updates": page, "next": found[limit - 1].seq if len(found) > limit else None})

    @router.get("/subjects/{subject:path}/sessions")
    def sessions(subject: str) -> Response:
        """The subject's sessions, oldest first. `start` is a Unix time."""
        listed = [
            {"id": stored.id, "start": stored.start, "ended": stored.ended, "first_seq": stored.first_seq}
            for stored in store.sessions(dispatcher.check(subject))
        ]
        return json_response(listed)

    return router


def drawing_routes(dispatcher: Dispatcher, store: Store) -> APIRouter:
    """What the subject's page draws. Times are seconds of the session."""
    router = APIRouter(prefix="/api")

    @router.get("/subjects/{subject:path}/chart")
    def chart_data(
        subject: str,
        session: str | None = None,
        start: Seconds = None,
        end: Seconds = None,
        span_s: Annotated[float, Query(gt=0, le=_FURTHEST_S)] = _USUAL_SPAN_S,
        points: Annotated[int, Query(ge=10, le=4000)] = 1500,
        channel: str | None = None,
    ) -> Response:
        """Updates from `start` to `end`, or of the last `span_s`, thinned to about `points` of each kind."""
        view = find_session(dispatcher, store, subject, session)
        return json_response(chart(view, start, end, span_s, points, channel))

    @router.get("/subjects/{subject:path}/raw")
    async def raw(
        subject: str,
        session: str | None = None,
        start: Seconds = None,
        end: Seconds = None,
        channel: str | None = None,
        whole_epoch: bool = False,
    ) -> Response:
        """One EEG channel, the EMG and the EOG from `start` to `end`, or else of the last 10 s or whole epoch."""
        stretch_s = _raw_stretch(start, end)
        dispatcher.check(subject)
        shown = {"channel": channel, "whole_epoch": whole_epoch}
        if session is None and stretch_s is None:
            return json_response(await dispatcher.ask(subject, "raw", **shown))
        return json_response(await dispatcher.ask(subject, "stored raw", session=session, stretch_s=stretch_s, **shown))

    @router.get("/subjects/{subject:path}/spectrogram")
    def spectrogram(subject: str, session: str | None = None, start: Seconds = None, end: Seconds = None) -> Response:
        """The lead's spectrum for each 30 s, thinned to 1000 columns."""
        view = find_session(dispatcher, store, subject, session)
        start = -_FURTHEST_S if start is None else start
        end = _FURTHEST_S if end is None else end
        return json_response(details.spectrogram(view, store, start, end, _SPECTROGRAM_COLUMNS))

    @router.get("/subjects/{subject:path}/distributions")
    def distributions(subject: str, session: str | None = None) -> Response:
        """The propensity curve that now applies, and the durations of recent bursts."""
        view = find_session(dispatcher, store, subject, session)
        return json_response(details.distributions(view, store))

    return router
