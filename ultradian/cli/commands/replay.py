"""The command `ultradian replay`."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Option

from ultradian.cli.inputs import Inputs, takes_inputs
from ultradian.cli.options import StoredData, StoredSession
from ultradian.errors import InputError
from ultradian.progress import bar, bars_are_shown
lazy from ultradian.cli.recordings.stored import open_stored
lazy from ultradian.simulators.faults import Faulty, parse_faults
lazy from ultradian.simulators.lsl_player import LslPlayer
lazy from ultradian.simulators.mqtt_player import MqttPlayer
lazy from ultradian.simulators.player import Pace
lazy from ultradian.simulators.subject import SimulatedSubject
lazy from ultradian.stream.chunks import Playable
lazy from ultradian.stream.delivery import Sender
lazy from ultradian.stream.event_loop import run_async
lazy from ultradian.stream.mqtt.broker import Broker
lazy from ultradian.stream.packets import Data, check_subject
lazy from ultradian.stream.timing.zones import find_zone, parse_start

_LONGEST_CHUNK_S = 600


@takes_inputs
def replay(
    inputs: Inputs,
    to: Annotated[str, Option(metavar="lsl|mqtt://HOST:PORT", help="Where to send.")],
    subject: Annotated[str, Option(metavar="NAME", help="The subject to send as.")],
    speed: Annotated[float, Option(metavar="X", help="Times real time. 0 or inf: as fast as it is taken.")] = 1.0,
    chunk: Annotated[float | None, Option(metavar="SECONDS", help="Packet length. Default: by speed.")] = None,
    data: StoredData = None,
    session: StoredSession = None,
    from_subject: Annotated[str | None, Option(metavar="NAME", help="Whose stored session.")] = None,
    duration: Annotated[float, Option(metavar="SECONDS", help="Length of a simulated subject.")] = 8 * 3600.0,
    seed: Annotated[int, Option(min=0, help="Which simulated subject.")] = 0,
    fault: Annotated[list[str] | None, Option(metavar="NAME[@SECONDS]", help="Misbehave as devices do.")] = None,
    lan: Annotated[bool, Option("--lan", help="Let other machines find the LSL streams.")] = False,
    wait: Annotated[float, Option(metavar="SECONDS", help="How long to wait for an LSL consumer.")] = 60.0,
) -> None:
    """Send files, a stored session or a simulated subject, as a device would."""
    check_subject(subject)
    chunk_is_usable = chunk is None or 0 < chunk <= _LONGEST_CHUNK_S
    if not (speed >= 0 and duration > 0 and chunk_is_usable):
        raise InputError(
            f"--speed must be 0 or more, --duration above 0, and --chunk above 0 and at most {_LONGEST_CHUNK_S}."
        )
    if to != "lsl" and "://" not in to:
        raise InputError(f"--to: {to!r} is not a destination. Use lsl or mqtt://HOST:PORT.")
    broker = None if to == "lsl" else Broker.from_url(to)
    recording: Playable
    total_s = None
    if data or session:
        stored = open_stored(data or Path("ultradian-data"), from_subject, session)
        recording = stored
        settings = stored.settings
        simulated = stored.simulated
    elif inputs.has_files:
        recording, settings = inputs.open(subject)
        simulated = False
    else:
        settings = inputs.settings(subject)
        simulated = True
        start = parse_start(inputs.start, find_zone(settings.timezone)) if inputs.start else round(time.time())
        recording = SimulatedSubject(settings.species, start, duration, seed, settings.phase or "light")
        total_s = duration * len(recording.signals)
    if bars_are_shown() and total_s is None:
        with bar("Reading"):
            total_s = sum(packet.duration_s for packet in recording.packets(_LONGEST_CHUNK_S))
    pace = Pace(speed or math.inf)
    sender = Sender(settings.species, simulated)
    faults = parse_faults(fault or ())
    if faults:
        recording = Faulty(recording, faults)
        chunk = chunk or 1.0
        pace.faults = faults
    packets = _with_bar(recording.packets(chunk or pace.chunk_s), f"Sending {subject}", total_s)
    if broker:
        run_async(MqttPlayer(broker, subject, sender).play(packets, pace))
    else:
        LslPlayer(subject, sender, "lan" if lan else "machine", wait).play(recording.signals, packets, pace)


def _with_bar(packets: Iterator[Data], what: str, total_s: float | None) -> Iterator[Data]:
    """`total_s` is the length of all the signals added up."""
    sent_s = 0.0
    with bar(what, total_s) as move_to:
        for packet in packets:
            yield packet
            sent_s += packet.duration_s
            move_to(sent_s)
