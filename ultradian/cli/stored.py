"""Reading a stored session for `export` and `analyze`, and saying how the result differs from what is stored."""

import logging
from collections.abc import Iterator

from ultradian.errors import listed
from ultradian.offline.recorded import Account, Recorded, read_stored
from ultradian.server.journal.stored_session import StoredRecording
from ultradian.stream.events import SIGNAL_WORDS

log = logging.getLogger(__name__)

_NEIGHBOURS = 20  # sessions on each side that are checked for an overlap
_CAUSES = {
    "late": "they came late and fit no gap",
    "conflict": "they gave other values for times that already had some",
    "stray": "their stamps fit neither the data around them nor a gap",
    "wrong_rate": "their stamps did not bear out a usable rate",
    "refused": "they were refused when they came",
}


def read_whole(stored: StoredRecording) -> list[Recorded]:
    """With late packets filled in. Whatever is stored but not in the result is told of."""
    sessions, account = read_stored(stored.packets(600), stored.settings, stored.session.start)
    for remark in (*_of_account(account), *_of_pruning(stored), *_of_other_sessions(stored)):
        log.warning("%s", remark)
    return sessions


def _of_account(account: Account) -> Iterator[str]:
    for signal, seconds in account.filled_s.items():
        if seconds > 0:
            yield (
                f"{SIGNAL_WORDS[signal]}: filled {seconds:.10g} s from late packets. "
                "The stored live updates were made without them."
            )
    for (signal, reason), count in account.left_out.items():
        yield f"{SIGNAL_WORDS[signal]}: left out {count} of the stored packets, because {_CAUSES[reason]}."
    if account.unselected:
        yield (
            f"The channels {listed(account.unselected)} are stored but left out, because the session did not "
            "analyse them. `ultradian replay --data` sends all channels."
        )


def _of_pruning(stored: StoredRecording) -> Iterator[str]:
    """Inputs are numbered without holes, and pruning begins with the oldest."""
    later = stored.sessions[stored.index + 1 :]
    checkpoint = stored.journal.checkpoint(stored.session.subject)
    last = later[0].first_input - 1 if later else checkpoint.number if checkpoint else 0
    expected = stored.session.first_input
    while expected <= last:
        numbers = [number for number, _ in stored.journal.ages(stored.session.subject, expected - 1, 10_000)]
        numbers = [number for number in numbers if number <= last]
        if not numbers or numbers[-1] - expected >= len(numbers):
            yield "Some or all of the session's raw data have been pruned (keep_raw_days). Its updates are whole."
            return
        expected = numbers[-1] + 1


def _of_other_sessions(stored: StoredRecording) -> Iterator[str]:
    """Data that come after a session's end, even late ones, begin a session of their own."""
    sessions = stored.sessions

    def end(index: int) -> float:
        before = sessions[index + 1].first_seq if index + 1 < len(sessions) else None
        ends = (stored.journal.latest(sessions[index].subject, kind, before) for kind in ("ratio", "stage", "activity"))
        own = [update.t for update in ends if update and update.seq >= sessions[index].first_seq]
        return sessions[index].start + max(own, default=0.0)

    own_end = end(stored.index)
    overlapping = []
    for index in range(max(0, stored.index - _NEIGHBOURS), min(len(sessions), stored.index + _NEIGHBOURS + 1)):
        if index > stored.index:
            is_near = (
                sessions[index].start < own_end and end(index) > stored.session.start - stored.settings.session_gap
            )
        else:
            is_near = (
                stored.session.start < end(index) and own_end > sessions[index].start - stored.settings.session_gap
            )
        if is_near and index != stored.index:
            overlapping.append(sessions[index].id)
    if overlapping:
        yield (
            f"Data for the same or nearby times are stored as other sessions, which are not included: "
            f"{listed(overlapping)}. Pick one with --session."
        )
