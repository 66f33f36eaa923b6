"""The command `ultradian validate`."""

import logging
from typing import Annotated

import typer
from typer import Option

from ultradian.cli.inputs import Inputs, takes_inputs
from ultradian.cli.options import OutFolder
from ultradian.errors import InputError
lazy from ultradian.cli.round_trip import round_trip
lazy from ultradian.offline.output import plain, write_json
lazy from ultradian.offline.recorded import read_sessions
lazy from ultradian.offline.reference.session import keeps_time, reference_updates
lazy from ultradian.offline.validation.fidelity import describe, fidelity
lazy from ultradian.offline.validation.parity import parity

log = logging.getLogger(__name__)

_STAMPED_EVERY_S = 7.0
_UNSTEADY_CLOCK = "The recording's clock drifts or steps, so it is not the start plus t."


@takes_inputs
def validate(
    inputs: Inputs,
    out: OutFolder,
    via: Annotated[str, Option(metavar="lsl|mqtt", help="The transport to go through.")] = "lsl",
    broker: Annotated[str | None, Option(metavar="URL", help="Default: a private mosquitto on loopback.")] = None,
) -> None:
    """Replay files through a real service, and compare what it sends with offline results."""
    if via.startswith(("mqtt://", "mqtts://")):
        via, broker = "mqtt", via
    if via not in ("lsl", "mqtt") or (broker and via == "lsl"):
        raise InputError(f"--via: {via!r} is not a transport here. Use lsl, or mqtt with or without --broker.")
    recording, settings = inputs.open()
    sessions = list(read_sessions(recording.packets(600), settings))
    if len(sessions) != 1:
        raise InputError(
            "the files are more than session_gap apart, so they make several sessions. Validate each alone."
        )
    log.info("Replaying over %s.", via.upper())
    live = round_trip(recording, settings, via, broker)
    log.info("Received %d updates. Computing the batch references and the papers' forms.", len(live))
    excused = {} if keeps_time(recording.packets(_STAMPED_EVERY_S), settings) else {"time": _UNSTEADY_CLOCK}
    compared = parity(live, reference_updates(sessions[0], settings), excused)
    cost = fidelity(live, sessions[0], settings)
    report = plain({"format": 1, "passed": compared["passed"], "via": via, "parity": compared, "fidelity": cost})
    write_json(out / "validation.json", report | {"settings": settings.model_dump(mode="json")})
    print(describe(report))
    raise typer.Exit(0 if report["passed"] else 1)
