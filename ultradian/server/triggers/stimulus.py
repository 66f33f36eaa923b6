"""What the engine hands to an output, and what it is told in return."""

import json
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ultradian.online.commands import EarlierSession
from ultradian.server.trigger_config import OutputConfig
from ultradian.updates import OutputReason, OutputState, Trigger

_SERIAL_TEXTS = {"on": "1", "off": "0"}


class Message(NamedTuple):
    """What a port sends. `details` is JSON, for an LSL stream's second channel."""

    text: str
    details: str = ""


class Line(NamedTuple):
    """One thing that can be on or off, such as a pin. A port can have many. With no `subject`, it stands for all."""

    output: OutputConfig
    trigger: str
    subject: str | None

    def message(self, state: Literal["on", "off"], trial: int | None = None) -> Message:
        text = self.output.on if state == "on" else self.output.off
        if self.output.serial:
            return Message(text or _SERIAL_TEXTS[state])
        details = json.dumps({"subject": self.subject, "name": self.trigger, "trial": trial, "state": state})
        if self.output.mqtt:
            return Message(text or details)
        return Message(text or f"{self.trigger}:{state}", details)


@dataclass(eq=False)
class Stimulus:
    """One trial on one output, real or sham. Deadlines are on the monotonic clock.

    The engine may set `stop_reason` and move `heard_until` at any time. If it hangs, the output goes off at the latter.
    """

    trial: Trigger
    session: EarlierSession
    yoked: str | None
    line: Line | None
    start_unix: float
    max_duration_s: float = 0.0
    latest_start: float = 0.0
    heard_until: float = 0.0
    stop_reason: OutputReason | None = None
    is_over: bool = False  # its last report has been made


class Report(NamedTuple):
    """`unix_time` is when the output was switched, if it was."""

    stimulus: Stimulus
    state: OutputState
    reason: OutputReason
    unix_time: float | None = None
