"""The HTTP routes that disarm and arm the triggers' outputs, and give trials for drawing."""

import math

from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, ConfigDict

from ultradian.server.dispatcher import Dispatcher
from ultradian.server.journal.store import Store
from ultradian.server.views.trials import trials
from ultradian.server.web.routes.data import Seconds, find_session, json_response
from ultradian.server.web.routes.review import Text
from ultradian.stream.packets import SERVICE


class Switch(BaseModel):
    """That of one `subject`, or with none the one for all."""

    model_config = ConfigDict(extra="forbid")  # a misspelt key must not arm everyone

    subject: Text | None = None


def trigger_routes(dispatcher: Dispatcher, store: Store) -> APIRouter:
    router = APIRouter(prefix="/api")
    config = dispatcher.engine.config
    arming = dispatcher.engine.switchboard.arming

    def checked(switch: Switch | None) -> str | None:
        """A trigger may name an animal that has sent nothing, as a yoked one never need."""
        if switch is None or switch.subject is None:
            return None
        is_named = any(switch.subject in trigger.named_animals for trigger in config.file.triggers)
        return switch.subject if is_named else dispatcher.check(switch.subject)

    @router.post("/triggers/disarm")
    async def disarm(switch: Switch | None = None) -> Response:
        """Switches outputs off at once, and keeps them off until they are armed, even across restarts."""
        subject = checked(switch)
        arming.disarm(subject)
        try:
            await dispatcher.ask(SERVICE, "arm", of=subject, is_disarmed=True)
        except HTTPException as error:
            detail = "this process has switched its outputs off, but could not store that. A restart would arm them."
            raise HTTPException(error.status_code, f"{detail} Try again.") from None
        return json_response({"subject": subject, "disarmed": True})

    @router.post("/triggers/arm")
    async def arm(switch: Switch | None = None) -> Response:
        """Takes effect with the next trial. Arming all leaves a subject disarmed that was disarmed by name."""
        subject = checked(switch)
        await dispatcher.ask(SERVICE, "arm", of=subject, is_disarmed=False)
        return json_response({"subject": subject, "disarmed": False})

    @router.get("/subjects/{subject:path}/trials")
    def session_trials(
        subject: str, session: str | None = None, start: Seconds = None, end: Seconds = None
    ) -> Response:
        """The trials from `start` to `end`, each with what became of its output. A blind trigger's lack `arm`."""
        view = find_session(dispatcher, store, subject, session)
        start = -math.inf if start is None else start
        end = math.inf if end is None else end
        return json_response(trials(view, store, config.file.triggers, start, end))

    return router
