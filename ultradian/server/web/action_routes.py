"""The HTTP routes for alerts, and those by which a person changes something."""

from typing import Annotated

import msgspec
from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, Field

from ultradian.server.dispatcher import Dispatcher, no_such_alert
from ultradian.server.notify.pager import Pager
from ultradian.server.web.routes import json_response
from ultradian.stream.packets import SERVICE
from ultradian.stream.stage_names import parse_stage

Text = Annotated[str, Field(min_length=1, max_length=2000, pattern=r"^[^\x00]*$")]
Seconds = Annotated[float, Field(gt=-1e9, lt=1e9)]


class NewNote(BaseModel):
    text: Text
    start: Seconds | None = None


class NewStage(BaseModel):
    stage: Text
    end: Seconds | None = None


class NewSilence(BaseModel):
    duration_s: Annotated[float, Field(gt=0, le=7 * 86400)]
    subject: Text | None = None
    name: Text | None = None


def action_routes(dispatcher: Dispatcher, pager: Pager) -> APIRouter:
    router = APIRouter(prefix="/api")
    engine = dispatcher.engine
    silences = dispatcher.silences

    @router.get("/alerts")
    async def alerts() -> Response:
        """The last update of each alert that is not resolved, and whether it is silenced."""
        found = [alert for own in (await dispatcher.overview("alerts")).values() for alert in own]
        found += [alert.to_dict() for alert in pager.firing.values()]
        return json_response(
            [alert | {"silenced": silences.covers(alert["subject"], alert["name"])} for alert in found]
        )

    @router.get("/alerts/history")
    def history(
        before: Annotated[int | None, Query(ge=1, lt=2**63)] = None, limit: Annotated[int, Query(ge=1, le=1000)] = 100
    ) -> Response:
        """Every change of every alert, newest first. While `next` is not null, pass it as `before` for more."""
        found = engine.journal.alerts(before=before, limit=limit)
        return json_response(
            {"updates": [msgspec.Raw(u.json) for _, u in found], "next": found[-1][0] if len(found) == limit else None}
        )

    @router.post("/alerts/{id}/ack")
    async def acknowledge(id: str) -> Response:
        """Says that someone has seen the alert. It stays listed until it resolves."""
        if any(alert.id == id for alert in pager.firing.values()):
            raise HTTPException(503, "this alert cannot be acknowledged, because nothing can be stored while it fires.")
        for subject, own in (await dispatcher.overview("alerts")).items():
            if any(alert["id"] == id for alert in own):
                return json_response(await dispatcher.ask(subject, "acknowledge", id=id))
        raise no_such_alert(id)

    @router.get("/silences")
    async def current_silences() -> Response:
        """The silences in force. Times are Unix times."""
        return json_response(silences.current())

    @router.post("/silences")
    async def silence(new: NewSilence) -> Response:
        """Keeps matching alerts from sounding or calling webhooks for a time."""
        return json_response(
            await dispatcher.ask(SERVICE, "silence", duration_s=new.duration_s, of=new.subject, name=new.name)
        )

    @router.delete("/silences/{id}")
    async def end_silence(id: str) -> Response:
        """Ends a silence early."""
        await dispatcher.ask(SERVICE, "end_silence", id=id)
        return json_response({})

    @router.post("/subjects/{subject:path}/end")
    async def end_session(subject: str) -> Response:
        """Ends the open session. The next data begin another."""
        return json_response(await dispatcher.ask(dispatcher.check(subject), "end"))

    @router.post("/subjects/{subject:path}/notes")
    async def add_note(subject: str, new: NewNote) -> Response:
        """Adds a note to the open session, about the time `start` or else the present."""
        return json_response(await dispatcher.ask(dispatcher.check(subject), "note", text=new.text, start=new.start))

    @router.post("/subjects/{subject:path}/stages")
    async def score(subject: str, new: NewStage) -> Response:
        """Scores the epoch that ends at `end`, or else the last whole one."""
        return json_response(
            await dispatcher.ask(dispatcher.check(subject), "score", stage=parse_stage(new.stage), end_s=new.end)
        )

    return router
