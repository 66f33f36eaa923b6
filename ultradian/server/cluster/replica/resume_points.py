"""Notes in the journal how far back a shard's next owner must read, so that a takeover does not grow with history.

A shard's *resume point* is an offset in the journal stream. Each input in its commits up to there is included in a
checkpoint, and each deferred one has been analysed.
"""

import asyncio
import time
from collections.abc import Callable
from typing import NamedTuple

from ultradian.server.cluster.jetstream.commits import resume_key
from ultradian.server.cluster.replica.file import ReplicaFile

# The point stays this far behind, since a broker may send the latest inputs again. The owner knows them by their keys.
_MARGIN_S = 30.0
_LONGEST_MARGIN_S = 3600.0  # while a broker stays away
_POLL_S = 5.0
_WORTH_NOTING_OFFSETS = 2048  # fewer are read in a moment, and an idle monitor should not keep writing


class _Reached(NamedTuple):
    """How far a subject's input has come."""

    number: int
    deferred_offset: int


async def advance_resume_point(
    file: ReplicaFile, shard: int, remember: Callable[[str, str], None], is_caught_up: Callable[[], bool]
) -> None:
    """For the shard's owner, until cancelled. `remember(key, value)` has a value stored with the next commit.

    `is_caught_up` says that brokers are heard and little waits, so that any repeats have arrived within the margin.
    """
    noted = int(file.value(resume_key(shard)) or 0)
    while True:
        await asyncio.sleep(_POLL_S)
        offset = file.offset
        if offset - noted < _WORTH_NOTING_OFFSETS:
            continue
        reached = await asyncio.to_thread(_reached_by_subject, file, shard)
        await _wait_for_margin(is_caught_up)
        while not await asyncio.to_thread(_is_all_saved, file, reached):  # noqa: ASYNC110 (the engine saves them)
            await asyncio.sleep(_POLL_S)
        remember(resume_key(shard), str(offset))
        noted = offset


async def _wait_for_margin(is_caught_up: Callable[[], bool]) -> None:
    since = time.monotonic()
    deadline = since + _LONGEST_MARGIN_S
    while time.monotonic() < min(since + _MARGIN_S, deadline):
        await asyncio.sleep(_POLL_S)
        if not is_caught_up():
            since = time.monotonic()


def _reached_by_subject(file: ReplicaFile, shard: int) -> dict[str, _Reached]:
    reached = {}
    for subject in file.subjects_of(shard):
        last_deferred = max((offset for offset, _received in file.deferred_offsets(subject)), default=0)
        reached[subject] = _Reached(file.last_number(subject), last_deferred)
    return reached


def _is_all_saved(file: ReplicaFile, reached: dict[str, _Reached]) -> bool:
    """A subject that has been deleted meanwhile has no input left to save."""
    for subject, (number, deferred_offset) in reached.items():
        if file.checkpointed_number(subject) < min(number, file.last_number(subject)):
            return False
        if any(offset <= deferred_offset for offset, _received in file.deferred_offsets(subject)):
            return False
    return True
