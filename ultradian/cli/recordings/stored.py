"""Reading a stored session for `export` and `analyze`, and saying how the result differs from what is stored."""

import heapq
import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from ultradian.errors import InputError, listed
from ultradian.extras import require
from ultradian.offline.cropping import crop, extent_of, is_kept, range_remark
from ultradian.offline.recorded import Account, Recorded, read_stored
from ultradian.offline.sample_file import NotKeptError
from ultradian.offline.time_range import WHOLE, Clock, Span, TimeRange
from ultradian.online.current_hypnogram import Review
from ultradian.progress import bar
from ultradian.server.journal.partial import is_partial
from ultradian.server.journal.store import Store
from ultradian.server.journal.stored_session import StoredRecording
from ultradian.server.views.review import ReviewReader, next_first_seq, read_review
from ultradian.server.views.session import ANNOTATION_KINDS, SessionView
from ultradian.stream.events import SIGNAL_WORDS
from ultradian.stream.stage_names import UNSCORED
from ultradian.stream.timing.zones import find_zone
lazy from ultradian.server.cluster.replica.borrowing import BorrowingJournal

log = logging.getLogger(__name__)

_NEIGHBOURS = 20  # sessions on each side that are checked for an overlap
_INPUTS_PER_PAGE = 10_000
_MARGIN_S = 300.0  # round a range, for the little by which the signals outlast the updates
_UNREMARKABLE_S = 60.0  # of EEG after the last stage
_CAUSES = {
    "late": "they came late and fit no gap",
    "conflict": "they gave other values for times that already had some",
    "stray": "their stamps fit neither the data around them nor a gap",
    "wrong_rate": "their stamps did not bear out a usable rate",
    "refused": "they were refused when they came",
}


def open_stored(folder: Path, subject: str | None, session: str | None) -> StoredRecording:
    """In a worker's folder, the raw input that is lacking comes from the subject's owner as it is read."""
    stored = StoredRecording(folder, subject, session)
    if is_partial(stored.journal):
        require("A worker's replica", "nats")
        stored.journal.close()
        stored.journal = BorrowingJournal(folder)
    return stored


def view_of(stored: StoredRecording) -> SessionView:
    return SessionView(Store(stored.journal), stored.sessions, stored.index)


def review_of(stored: StoredRecording) -> Review:
    """The current hypnogram, lights marks and notes. No raw signal is read."""
    return read_review(stored.journal, stored.sessions, stored.index)


def updates_of(stored: StoredRecording, kinds: Sequence[str] = ()) -> Iterator[dict[str, Any]]:
    """The session's updates in order of `seq`, with the corrections and notes that were made after it had ended.

    They are read as they are asked for, but are those that the session had at this call. `kinds` narrows them.
    """
    view = view_of(stored)
    if kinds:
        sources = [view.updates(kind) for kind in kinds if kind not in ANNOTATION_KINDS]
    else:
        until_now = takewhile(lambda update: update.seq < view.stop_seq, stored.updates())
        sources = [(update for update in until_now if update.kind not in ANNOTATION_KINDS)]
    sources += [iter(view.annotations(kind)) for kind in ANNOTATION_KINDS if kind in kinds or not kinds]
    return (json.loads(update.json) for update in heapq.merge(*sources, key=lambda update: update.seq))


def place_range(stored: StoredRecording, time_range: TimeRange, sessions: Sequence[Recorded] = ()) -> Span:
    """Where it lies among the session's updates and the data of `sessions`. The log says what it was taken to mean."""
    if not time_range:
        return WHOLE
    clock = _clock(stored)
    extent = extent_of(sessions, clock.start, Span(*view_of(stored).extent()))
    span = time_range.place(clock, extent)
    log.warning("%s: %s", stored.session.subject, range_remark(span, extent, clock))
    return span


def _read_for_range(stored: StoredRecording, time_range: TimeRange) -> tuple[list[Recorded], Account]:
    """Every packet is read, but the disk is spared the samples that are far from the range.

    Where that lies is foreseen from the updates. If late packets prove that wrong, it is all read again and kept.
    """

    def read(wanted: Span) -> tuple[list[Recorded], Account]:
        return read_stored(stored.packets(600), stored.settings, stored.session.start, wanted)

    if not time_range:
        return read(WHOLE)
    clock = _clock(stored)
    of_updates = Span(*view_of(stored).extent())
    try:
        foreseen = time_range.place(clock, of_updates)
    except InputError:
        foreseen = Span(0.0, 0.0)  # but it may lie in a backlog
    with suppress(NotKeptError):
        sessions, account = read(foreseen.widened(2 * _MARGIN_S))
        span = time_range.place(clock, extent_of(sessions, clock.start, of_updates))
        if len(sessions) < 2 and all(is_kept(crop(one, span.widened(_MARGIN_S))) for one in sessions):
            return sessions, account
    return read(WHOLE)


def _clock(stored: StoredRecording) -> Clock:
    return Clock(stored.session.start, find_zone(stored.settings.timezone))


def read_whole(stored: StoredRecording, time_range: TimeRange | None = None) -> list[Recorded]:
    """With late packets filled in. Whatever is stored but not in the result is reported in the log.

    The first has the session's `review`, and is there even if nothing is left but a hypnogram.
    With a `time_range`, they must be cropped to it before their samples are read.
    """
    with bar("Reading the signals"):
        sessions, account = _read_for_range(stored, time_range or TimeRange())
    first = sessions[0] if sessions else Recorded(stored.session.start, None, None, None, None, [])
    review = _review_with_late_stages(stored, first)
    if sessions or review.epochs:
        sessions[:1] = [replace(first, review=review)]
    remarks = (*_of_account(account), *_of_pruning(stored), *_of_backlog(stored), *_of_other_sessions(stored))
    for remark in (*remarks, *_of_hypnogram(stored, review)):
        log.warning("%s", remark)
    return sessions


def _review_with_late_stages(stored: StoredRecording, recorded: Recorded) -> Review:
    """Late stages are corrections already, unless they precede the session or an earlier release received them."""
    reader = ReviewReader(stored.journal, stored.session)
    reader.read_on(next_first_seq(stored.sessions, stored.index))
    if recorded.stages and stored.settings.stages != "model":
        given = recorded.stages
        for end_s, duration_s, stage in zip(
            given.ends_s.tolist(), given.durations_s.tolist(), given.stages.tolist(), strict=True
        ):
            if stage != UNSCORED:
                reader.builder.fill_in(end_s - duration_s, duration_s, stage)
    return reader.builder.review()


def _of_hypnogram(stored: StoredRecording, review: Review) -> Iterator[str]:
    last_window = view_of(stored).last("ratio")
    if last_window and review.epochs and last_window.t > review.epochs[-1].end + _UNREMARKABLE_S:
        yield (
            f"The stages end at {review.epochs[-1].end:.10g} s, and the EEG at {last_window.t:.10g} s. "
            "Sleep statistics cover only the time that has stages."
        )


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
    """Inputs are numbered without holes, so a number that is missing was pruned."""
    expected = stored.session.first_input
    last = _last_input(stored)
    while expected <= last:
        page = stored.journal.ages(stored.session.subject, expected - 1, _INPUTS_PER_PAGE)
        numbers = [number for number, _ in page if number <= last]
        if not numbers or numbers[-1] - expected >= len(numbers):
            yield "Some or all of the session's raw data have been pruned (keep_raw_days). Its updates are whole."
            return
        expected = numbers[-1] + 1


def _of_backlog(stored: StoredRecording) -> Iterator[str]:
    is_last_session = stored.index == len(stored.sessions) - 1
    waiting = stored.journal.deferred_offsets(stored.session.subject) if is_last_session else []
    if waiting:
        yield f"{len(waiting)} packets are left out, because the monitor has yet to analyse them. Let it catch up."
    if is_last_session and stored.journal.has_unfinished_commit():
        yield "The monitor's last commit is unfinished, so the last moment is left out. If it was killed, start it."


def _last_input(stored: StoredRecording) -> int:
    """The number of the last input that is known to belong to the session."""
    later_sessions = stored.sessions[stored.index + 1 :]
    if later_sessions:
        return later_sessions[0].first_input - 1
    checkpoint = stored.journal.checkpoint(stored.session.subject)
    return checkpoint.number if checkpoint else 0


def end_of_session(stored: StoredRecording, index: int) -> float:
    """The Unix time of the last window or epoch in one of the subject's sessions."""
    session = stored.sessions[index]
    next_first_seq = stored.sessions[index + 1].first_seq if index + 1 < len(stored.sessions) else None
    latest = [stored.journal.latest(session.subject, kind, next_first_seq) for kind in ("ratio", "stage", "activity")]
    ends_s = [update.t for update in latest if update and update.seq >= session.first_seq]
    return session.start + max(ends_s, default=0.0)


def _are_near(stored: StoredRecording, earlier: int, later: int) -> bool:
    """Whether the session that was stored later overlaps the other, or ends just before it begins."""
    if stored.sessions[later].start >= end_of_session(stored, earlier):
        return False
    return end_of_session(stored, later) > stored.sessions[earlier].start - stored.settings.session_gap


def _of_other_sessions(stored: StoredRecording) -> Iterator[str]:
    """Data that come after a session's end, even late ones, begin a session of their own."""
    first = max(0, stored.index - _NEIGHBOURS)
    stop = min(len(stored.sessions), stored.index + _NEIGHBOURS + 1)
    overlapping = []
    for index in range(first, stop):
        earlier, later = sorted((index, stored.index))
        if index != stored.index and _are_near(stored, earlier, later):
            overlapping.append(stored.sessions[index].id)
    if overlapping:
        yield (
            f"Data for the same or nearby times are stored as other sessions, which are not included: "
            f"{listed(overlapping)}. Pick one with --session."
        )
