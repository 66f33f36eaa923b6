"""The command `ultradian run`."""

import logging
import sys
from typing import Annotated

from typer import Exit, Option
lazy import msgspec

from ultradian.cli.inputs import Inputs, takes_inputs
from ultradian.errors import InputError
lazy from ultradian.cli.closing_summary import ClosingSummary
lazy from ultradian.cli.outcome import Outcome
lazy from ultradian.online.pipeline import MEASURE_FAILED, run_recording
lazy from ultradian.server.config import Config
lazy from ultradian.stream.packets import check_subject
lazy from ultradian.updates import Alert, Quality

log = logging.getLogger(__name__)


@takes_inputs
def run(
    inputs: Inputs,
    chunk: Annotated[float, Option(metavar="SECONDS", help="Packet length. It changes no value.")] = 30.0,
    subject: Annotated[
        str, Option(metavar="NAME", help="Names the updates, and the settings in --config.")
    ] = "subject",
) -> None:
    """Put files through the live pipeline at full speed. Updates go to standard output as JSON Lines."""
    if not 0 < chunk <= 1e9:
        raise InputError(f"--chunk: {chunk:g} is not a length in seconds above 0.")
    recording, settings = inputs.open(check_subject(subject))
    rules = Config.load(inputs.config).rules(None if subject == "subject" else subject)
    encoder = msgspec.json.Encoder()
    failures = []
    outcome = Outcome()
    closing = ClosingSummary(settings, [protocol.name for protocol in rules.read_triggers()])
    for updates in run_recording(subject, settings, recording.packets(chunk), rules=rules, contain_faults=True):
        sys.stdout.buffer.write(encoder.encode_lines(updates))
        closing.add(updates)
        outcome.note(updates)
        for update in updates:
            if isinstance(update, Quality) and update.message:
                print(f"Warning: {update.message}", file=sys.stderr)
        alerts = (update for update in updates if isinstance(update, Alert) and update.state == "firing")
        failures += [alert.message for alert in alerts if alert.name == MEASURE_FAILED]
    sys.stdout.buffer.flush()
    if failures:
        print(f"Error: the results are incomplete. {' '.join(failures)}", file=sys.stderr)
        raise Exit(1)
    if warning := outcome.check():
        print(f"Warning: {warning}", file=sys.stderr)
    for line in closing.lines():
        log.info("%s", line)
