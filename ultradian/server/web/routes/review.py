"""The HTTP routes by which a person reviews a session, open or ended: its hypnogram, corrections, lights and notes."""

import asyncio
import bisect
import math
import time
from operator import attrgetter
from typing import Annotated, Any, Literal

import msgspec
from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, Field

from ultradian.online.commands import EarlierSession
from ultradian.online.current_hypnogram import Review
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.journal.store import Store
from ultradian.server.views.hypnogram import hypnogram, summary
from ultradian.server.views.review import Reviews
from ultradian.server.views.session import ANNOTATION_KINDS, SessionView
from ultradian.server.web.routes.data import INTEGER_LIMIT, Seconds, find_session, json_response
from ultradian.stream.stage_names import parse_stage

_LIGHTS_BEYOND_DATA_S = 3600.0  # the lights may go off a little before the recording begins
_REPLICA_WAIT_S = 5.0
_REPLICA_POLL_S = 0.01

Text = Annotated[str, Field(min_length=1, max_length=2000, pattern=r"^[^\x00]*$")]
Time = Annotated[float, Field(gt=-1e9, lt=1e9)]
LightsEvent = Literal["off", "on"]


class NewNote(BaseModel):
    """A note about the time `start`, in seconds of the session, or else about where its data end."""

    text: Text
    start: Time | None = None
    session: Text | None = None


class NewCorrection(BaseModel):
    """The stage of each epoch whose middle lies from `start` up to `end`. Null goes back to the published stage."""

    start: Time
    end: Time
    stage: Text | None
    session: Text | None = None


class NewLights(BaseModel):
    """The lights went off or on at `start`, in seconds of the session, or else where its data end."""

    event: LightsEvent
    start: Time | None = None
    session: Text | None = None


def review_routes(dispatcher: Dispatcher, store: Store) -> APIRouter:
    """Without `session`, each is about the subject's latest."""
    router = APIRouter(prefix="/api")
    reviews = Reviews(store)

    def find(subject: str, session: str | None) -> tuple[SessionView, Review]:
        view = find_session(dispatcher, store, subject, session)
        return view, reviews.of(view)

    async def annotate(subject: str, view: SessionView | None, action: str, **arguments: Any) -> Response:
        """Answers once a read from this process would see the change."""
        session = await asyncio.to_thread(_described, view) if view else None
        update = msgspec.to_builtins(await dispatcher.ask(subject, action, session=session, **arguments))
        await asyncio.to_thread(_wait_for_replica, store, subject, update["seq"])
        return json_response(update)

    @router.get("/subjects/{subject:path}/hypnogram")
    def current_hypnogram(
        subject: str,
        session: str | None = None,
        start: Seconds = None,
        end: Seconds = None,
        unsure: Annotated[float | None, Query(ge=0, le=1)] = None,
        limit: Annotated[int | None, Query(ge=1, lt=INTEGER_LIMIT)] = None,
    ) -> Response:
        """One row an epoch: its latest correction, or else its published stage.

        With `unsure`, only the model's uncorrected epochs whose confidence is lower than that.
        """
        start = -math.inf if start is None else start
        end = math.inf if end is None else end
        return json_response(hypnogram(*find(subject, session), start, end, unsure, limit))

    @router.get("/subjects/{subject:path}/summary")
    def sleep_summary(subject: str, session: str | None = None) -> Response:
        """The usual sleep statistics of the current hypnogram, between the lights marks if there are any."""
        return json_response(summary(*find(subject, session)))

    @router.post("/subjects/{subject:path}/corrections")
    async def correct(subject: str, new: NewCorrection) -> Response:
        """Gives epochs another stage. Their `stage` updates stay as they are."""
        stage = None if new.stage is None else parse_stage(new.stage)
        view, review = await asyncio.to_thread(find, subject, new.session)
        await asyncio.to_thread(_check_correction, view, review, new)
        return await annotate(subject, view, "correct", start=new.start, end=new.end, stage=stage)

    @router.get("/subjects/{subject:path}/notes")
    def notes(subject: str, session: str | None = None) -> Response:
        """The session's notes, in order of the moments that they are about."""
        _view, review = find(subject, session)
        return json_response({"notes": review.notes})

    @router.post("/subjects/{subject:path}/notes")
    async def add_note(subject: str, new: NewNote) -> Response:
        """Adds a note about the time `start`, or else about where the session's data end."""
        dispatcher.check(subject)
        view = await asyncio.to_thread(find_session, dispatcher, store, subject, new.session) if new.session else None
        return await annotate(subject, view, "note", text=new.text, start=new.start)

    @router.post("/subjects/{subject:path}/lights")
    async def mark_lights(subject: str, new: NewLights) -> Response:
        """Marks lights off or lights on, in place of any earlier such mark."""
        view, review = await asyncio.to_thread(find, subject, new.session)
        start = await asyncio.to_thread(_checked_lights_s, view, review, new)
        return await annotate(subject, view, "lights", event=new.event, start=start)

    @router.delete("/subjects/{subject:path}/lights")
    async def remove_lights(subject: str, event: LightsEvent, session: str | None = None) -> Response:
        """Removes the mark."""
        view = await asyncio.to_thread(find_session, dispatcher, store, subject, session)
        return await annotate(subject, view, "lights", event=event, start=None)

    return router


def _described(view: SessionView) -> dict[str, Any]:
    """As plain data, for the worker that has the subject."""
    _first_t, end_s = view.extent()
    end_s = max([end_s, *(update.t for kind in ANNOTATION_KINDS for update in view.annotations(kind)[-1:])])
    return msgspec.structs.asdict(EarlierSession(view.session.id, view.session.start, end_s, view.settings.timezone))


def _wait_for_replica(store: Store, subject: str, seq: int) -> None:
    """Another worker's commit takes a moment to reach this one's copy of the journal."""
    deadline = time.monotonic() + _REPLICA_WAIT_S
    while not store.updates(subject, seq - 1, limit=1) and time.monotonic() < deadline:
        time.sleep(_REPLICA_POLL_S)


def _data_span_s(view: SessionView, review: Review) -> tuple[float, float]:
    first_t, last_t = view.extent()
    window = view.first("ratio")
    starts_s = [first_t, *(epoch.start for epoch in review.epochs[:1])]
    if window:
        starts_s.append(window.t - view.settings.windows.length_s)
    return min(starts_s), last_t


def _check_correction(view: SessionView, review: Review, new: NewCorrection) -> None:
    """An undo may cover anything. A stage must be for some epoch, and for no time that was not recorded."""
    if new.end <= new.start:
        raise HTTPException(422, f"end ({new.end:.10g}) must be after start ({new.start:.10g}).")
    if new.stage is None:
        return
    half_epoch_s = view.settings.stage_epoch_s / 2
    first_s, last_s = _data_span_s(view, review)
    if new.start <= first_s - half_epoch_s or new.end >= last_s + half_epoch_s:
        raise HTTPException(
            409,
            f"the session's data reach from {first_s:.10g} to {last_s:.10g} s, and a correction must lie within them. "
            "Give start and end in seconds from the session's start.",
        )
    if not _changes_an_epoch(review, new, half_epoch_s):
        raise HTTPException(422, "that stretch holds no epoch's middle. Give the start and the end of the epochs.")


def _changes_an_epoch(review: Review, new: NewCorrection, half_epoch_s: float) -> bool:
    epochs = review.epochs
    first = bisect.bisect_left(epochs, new.start, key=attrgetter("middle"))
    if first < len(epochs) and epochs[first].middle < new.end:
        return True
    is_unscored = not epochs or new.end > epochs[-1].end or new.start < epochs[0].start
    return is_unscored and new.end - new.start > half_epoch_s


def _checked_lights_s(view: SessionView, review: Review, new: NewLights) -> float:
    first_s, last_s = _data_span_s(view, review)
    start = last_s if new.start is None else new.start
    if not first_s - _LIGHTS_BEYOND_DATA_S <= start <= last_s + _LIGHTS_BEYOND_DATA_S:
        raise HTTPException(
            409,
            f"the session's data reach from {first_s:.10g} to {last_s:.10g} s, and the mark must lie within an hour "
            "of them. Give start in seconds from the session's start.",
        )
    off_s = start if new.event == "off" else review.lights_off_s
    on_s = start if new.event == "on" else review.lights_on_s
    if off_s is not None and on_s is not None and on_s <= off_s:
        raise HTTPException(
            409, f"lights on ({on_s:.10g} s) must be after lights off ({off_s:.10g} s). Move or remove the other mark."
        )
    return start
