"""The HTTP routes for alerts, and those by which a person changes something."""

from typing import Annotated

import msgspec
from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, Field

from ultradian.server.actions import no_such_alert
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.journal.records import Journal
from ultradian.server.notify.pager import Pager
from ultradian.server.web.routes.data import INTEGER_LIMIT, json_response
from ultradian.server.web.routes.review import Text, Time
from ultradian.stream.packets import SERVICE
from ultradian.stream.stage_names import parse_stage

_LONGEST_SILENCE_S = 7 * 86400


class NewStage(BaseModel):
    """The stage of the epoch that ends at `end`, in seconds of the session, or else of the last whole one."""

    stage: Text
    end: Time | None = None


class NewSilence(BaseModel):
    """A silence for the alerts of one `subject` and `name`. Either, if left out, stands for any."""

    duration_s: Annotated[float, Field(gt=0, le=_LONGEST_SILENCE_S)]
    subject: Text | None = None
    name: Text | None = None


def alert_routes(dispatcher: Dispatcher, journal: Journal, pager: Pager) -> APIRouter:
    """`pager` has the service's alerts that cannot be stored, such as a stalled engine's."""
    router = APIRouter(prefix="/api")

    @router.get("/alerts")
    async def alerts() -> Response:
        """The last update of each alert that is not resolved, and whether it is silenced."""
        by_subject = await dispatcher.overview("alerts")
        found = [alert for own in by_subject.values() for alert in own]
        found += [alert.to_dict() for alert in pager.firing.values()]
        is_silenced = dispatcher.silences.covers
        return json_response([alert | {"silenced": is_silenced(alert["subject"], alert["name"])} for alert in found])

    @router.get("/alerts/history")
    def history(
        before: Annotated[int | None, Query(ge=1, lt=INTEGER_LIMIT)] = None,
        limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    ) -> Response:
        """Every change of every alert, newest first. While `next` is not null, pass it as `before` for more."""
        by_offset = dict(journal.alerts(before=before, limit=limit))
        page = [msgspec.Raw(update.json) for update in by_offset.values()]
        return json_response({"updates": page, "next": min(by_offset) if len(page) == limit else None})

    @router.post("/alerts/{id}/ack")
    async def acknowledge(id: str) -> Response:
        """Says that someone has seen the alert. It stays listed until it resolves."""
        if any(alert.id == id for alert in pager.firing.values()):
            raise HTTPException(503, "this alert cannot be acknowledged, because nothing can be stored while it fires.")
        by_subject = await dispatcher.overview("alerts")
        for subject, own in by_subject.items():
            if any(alert["id"] == id for alert in own):
                return json_response(await dispatcher.ask(subject, "acknowledge", id=id))
        raise no_such_alert(id)

    return router


def silence_routes(dispatcher: Dispatcher) -> APIRouter:
    router = APIRouter(prefix="/api")

    @router.get("/silences")
    async def current_silences() -> Response:
        """The silences in force. Times are Unix times."""
        return json_response(dispatcher.silences.current())

    @router.post("/silences")
    async def silence(new: NewSilence) -> Response:
        """Keeps matching alerts from sounding or calling webhooks for a time."""
        added = await dispatcher.ask(SERVICE, "silence", duration_s=new.duration_s, of=new.subject, name=new.name)
        return json_response(added)

    @router.delete("/silences/{id}")
    async def end_silence(id: str) -> Response:
        """Ends a silence early."""
        await dispatcher.ask(SERVICE, "end_silence", id=id)
        return json_response({})

    return router


def session_routes(dispatcher: Dispatcher) -> APIRouter:
    """What a person does to a subject's open session."""
    router = APIRouter(prefix="/api")

    @router.post("/subjects/{subject:path}/end")
    async def end_session(subject: str) -> Response:
        """Ends the open session. The next data begin another."""
        return json_response(await dispatcher.ask(dispatcher.check(subject), "end"))

    @router.post("/subjects/{subject:path}/stages")
    async def score(subject: str, new: NewStage) -> Response:
        """Scores the epoch that ends at `end`, or else the last whole one. Where a model runs, that is a correction."""
        dispatcher.check(subject)
        return json_response(await dispatcher.ask(subject, "score", stage=parse_stage(new.stage), end_s=new.end))

    return router
