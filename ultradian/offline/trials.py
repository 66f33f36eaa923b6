"""A session's trials, each with what became of its output, gathered from their updates."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import Literal

import msgspec

from ultradian.online.current_hypnogram import Epoch
from ultradian.online.rules.protocol import Arm
from ultradian.stream.stage_names import UNSCORED
from ultradian.updates import Trigger, TriggerOutput

type Outcome = Literal["delivered", "sham", "withheld", "unknown", "rehearsed"]

ROUNDING_S = 0.001


class Trial(msgspec.Struct):
    """Times that end in `_s` are seconds from the session's start. Those that end in `_time` are the service's clock.

    Attributes
    ----------
    start_s, end_s
        By the data. A trial that is still open has no end.
    outcome
        `delivered` if the output was driven, and `sham` if it would have been but for the arm. `withheld` is of either
        arm. `unknown` follows a crash, and `rehearsed` comes from files, with no output at all.
    cause
        Why the output was withheld, or went off.
    on_s, off_s, on_time, off_time
        When the output was switched, or in a sham trial would have been.
    live_stage
        The stage that was published for the epoch in which the trial began, or at whose end it did.
    yoked_to
        The animal whose trial it is, if this one only shares the output.
    """

    trigger: str
    trial: int
    arm: Arm
    start_s: float
    end_s: float | None = None
    outcome: Outcome = "unknown"
    cause: str | None = None
    on_s: float | None = None
    off_s: float | None = None
    on_time: str | None = None
    off_time: str | None = None
    live_stage: str = UNSCORED
    yoked_to: str | None = None


def published_stage(epochs: Sequence[Epoch], t: float) -> str:
    """That of the epoch which holds the moment just before `t`."""
    place = bisect_left(epochs, t - ROUNDING_S, key=lambda epoch: epoch.end)
    is_covered = place < len(epochs) and epochs[place].start < t
    return (epochs[place].published if is_covered else None) or UNSCORED


def _add_output(trial: Trial, record: TriggerOutput) -> None:
    switched_s = None if record.elapsed_s is None else round(trial.start_s + record.elapsed_s, 6)
    if record.state == "on":
        trial.outcome = "delivered" if record.driven else "sham"
        trial.on_s = switched_s
        trial.on_time = record.wall_time
        return
    trial.cause = record.reason
    if record.state == "off":
        trial.off_s = switched_s
        trial.off_time = record.wall_time
    elif trial.on_s is None:
        trial.outcome = record.state


def read_trials(
    changes: Iterable[Trigger], outputs: Iterable[TriggerOutput] | None, epochs: Sequence[Epoch]
) -> list[Trial]:
    """The subject's own, in the order of their starts. With None for `outputs`, they are a rehearsal."""
    trials: dict[tuple[str, int], Trial] = {}
    for change in changes:
        key = (change.name, change.trial)
        if change.state == "on":
            trials[key] = Trial(*key, change.arm, change.start, live_stage=published_stage(epochs, change.start))
            trials[key].outcome = "rehearsed" if outputs is None else "unknown"
        elif key in trials:
            trials[key].end_s = change.t
    for record in outputs or ():
        if not record.yoked and (record.name, record.trial) in trials:
            _add_output(trials[record.name, record.trial], record)
    return list(trials.values())


def yoked_trials(leader: str, outputs: Iterable[tuple[float, TriggerOutput]], epochs: Sequence[Epoch]) -> list[Trial]:
    """Those that an animal shares with `leader`. Each record comes with its trial's start in this animal's session."""
    trials: dict[tuple[str, int], Trial] = {}
    for start_s, record in outputs:
        key = (record.name, record.trial)
        if key not in trials:
            trials[key] = Trial(*key, record.arm, start_s, live_stage=published_stage(epochs, start_s), yoked_to=leader)
        _add_output(trials[key], record)
    return list(trials.values())
