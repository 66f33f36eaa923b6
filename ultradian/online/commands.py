"""What a person or the service can tell a pipeline, beside giving it data. The journal stores each command."""

from typing import Literal

import msgspec

from ultradian.online.rules.state import Acknowledge, KeepWatching, Raise, Resolve, SetRules
from ultradian.updates import TriggerOutput


class EarlierSession(msgspec.Struct, frozen=True):
    """All that an update needs of a session that the pipeline has left behind. `start` is a Unix time."""

    id: str
    start: float
    end_s: float
    timezone: str


class AddNote(msgspec.Struct, frozen=True, tag="note", omit_defaults=True):
    """A note about the session time `start`, or else about the present."""

    text: str
    start: float | None = None
    session: EarlierSession | None = None


class Correct(msgspec.Struct, frozen=True, tag="correct"):
    """Give the epochs from `start` to `end` another stage, or with None their published one."""

    start: float
    end: float
    stage: str | None
    session: EarlierSession | None = None


class MarkLights(msgspec.Struct, frozen=True, tag="lights"):
    """The lights went off or on at the session time `start`. None removes the mark."""

    event: Literal["off", "on"]
    start: float | None
    session: EarlierSession | None = None


class ReportOutput(msgspec.Struct, frozen=True, tag="output"):
    """What the service has done with a trial's output. The pipeline numbers and dates the `report`."""

    report: TriggerOutput
    session: EarlierSession | None = None


class SkipSeq(msgspec.Struct, frozen=True, tag="skip"):
    """Updates up to `seq` were served and then lost in a crash, so their numbers must not be given again."""

    seq: int


class TurnOff(msgspec.Struct, frozen=True, tag="turn off"):
    """Stop an estimator for the rest of the session. `cause` completes the sentence "The measure ..."."""

    estimator: str
    cause: str


# Each is about the latest session, unless it names an earlier one.
Annotation = AddNote | Correct | MarkLights | ReportOutput  # no `type` statement, so that `isinstance` takes it
type Command = SetRules | Raise | Resolve | Acknowledge | KeepWatching | Annotation | SkipSeq | TurnOff
