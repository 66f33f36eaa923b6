"""What a person or the service can tell a pipeline, beside giving it data. The journal stores each command."""

from typing import TypeAlias

import msgspec

from ultradian.online.rules.state import Acknowledge, KeepWatching, Raise, Resolve, SetRules


class AddNote(msgspec.Struct, frozen=True, tag="note"):
    """A note about the session time `start`, or else about the present."""

    text: str
    start: float | None = None


class SkipSeq(msgspec.Struct, frozen=True, tag="skip"):
    """Updates up to `seq` were served and then lost in a crash, so their numbers must not be given again."""

    seq: int


class TurnOff(msgspec.Struct, frozen=True, tag="turn off"):
    """Stop an estimator for the rest of the session. `cause` completes the sentence "The measure ..."."""

    estimator: str
    cause: str


Command: TypeAlias = SetRules | Raise | Resolve | Acknowledge | KeepWatching | AddNote | SkipSeq | TurnOff
