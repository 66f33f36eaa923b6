"""Commits to the journal, and holds in memory what it cannot take just now. Readers see both as one."""

import bisect
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter

from ultradian.server.journal.records import (
    Batch,
    DeferredInput,
    Journal,
    JournalError,
    StoredInput,
    StoredSession,
    StoredUpdate,
)

log = logging.getLogger(__name__)

Acknowledgement = Callable[[], None]
_RETRY_S = 1.0
_MOST_HELD_BYTES = 512 << 20
_BYTES_PER_INPUT = 400  # beside its record
_BYTES_PER_UPDATE = 600
_SEQ = attrgetter("seq")


class _Unstored:
    """What the journal has not taken, by subject. One thread adds to the lists, and any may read them."""

    def __init__(self) -> None:
        self.inputs: dict[str, list[StoredInput]] = defaultdict(list)
        self.deferred: dict[str, list[DeferredInput]] = defaultdict(list)
        self.sessions: dict[str, list[StoredSession]] = defaultdict(list)
        self.spectra: dict[str, list[tuple[int, float, bytes]]] = defaultdict(list)
        # By subject and kind. The kind None has all of a subject's.
        self.updates: dict[tuple[str, str | None], list[StoredUpdate]] = defaultdict(list)
        self.size_bytes = 0

    def add(self, batch: Batch) -> None:
        for item in batch.inputs:
            self.inputs[item.subject].append(item)
            self.size_bytes += len(item.record) + _BYTES_PER_INPUT
        for deferred in batch.deferred:
            self.deferred[deferred.subject].append(deferred)
            self.size_bytes += len(deferred.content) + _BYTES_PER_INPUT
        for session in batch.sessions:
            self.sessions[session.subject].append(session)
        for subject, seq, t, levels in batch.spectra:
            self.spectra[subject].append((seq, t, levels))
        for update in batch.updates:
            self.updates[update.subject, update.kind].append(update)
            self.updates[update.subject, None].append(update)
            self.size_bytes += _BYTES_PER_UPDATE

    def updates_after(self, subject: str, kind: str | None, after: int, limit: int) -> list[StoredUpdate]:
        own = self.updates.get((subject, kind), [])
        start = bisect.bisect_right(own, after, key=_SEQ)
        return own[start : start + limit]


class Store:
    """Only the engine commits. Any thread may use the methods that read, which are those of `Journal`.

    Each takes what is unstored before it reads the journal, so that nothing falls between the two as that catches up.
    """

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.trouble: str | None = None
        self._held = Batch()
        self._unstored = _Unstored()
        self._acknowledgements: list[Acknowledgement] = []
        self._next_try = 0.0

    @property
    def held_bytes(self) -> int:
        return self._unstored.size_bytes

    @property
    def is_full(self) -> bool:
        return self._unstored.size_bytes > _MOST_HELD_BYTES

    def commit(
        self, batch: Batch, acknowledgements: Sequence[Acknowledgement], at_once: bool = False
    ) -> list[Acknowledgement]:
        """Returns the acknowledgements that may now be sent: all so far, or none."""
        self._held.extend(batch)
        self._acknowledgements += acknowledgements
        if self._held and (at_once or time.monotonic() >= self._next_try):
            self._try()
        if self._held:
            self._unstored.add(batch)
            return []
        ready = self._acknowledgements
        self._acknowledgements = []
        return ready

    def write_ahead(self, batch: Batch) -> bool:
        """Whether the batch so far has been made durable. It is still to be committed either way."""
        if self._held:
            return False
        try:
            self.journal.write_ahead(batch)
        except JournalError:  # the commit will tell of it
            return False
        return True

    def _try(self) -> None:
        began = time.monotonic()
        try:
            self.journal.commit(self._held)
        except JournalError as error:
            if self.trouble is None:
                log.error("%s. Monitoring goes on from memory, and nothing is acknowledged.", error)
            self.trouble = str(error)
            self._next_try = time.monotonic() + max(_RETRY_S, 5 * (time.monotonic() - began))
            return
        self._held = Batch()
        if self.trouble:
            log.warning("The journal can be written again, and has caught up.")
            self.trouble = None
            self._unstored = _Unstored()
            self._next_try = 0.0

    def first_unstored_input(self, subject: str) -> int | None:
        own = self._unstored.inputs.get(subject)
        return own[0].number if own else None

    def dedup_keys(self, subject: str, count: int) -> set[int | None]:
        unstored = {item.dedup_key for item in self._unstored.inputs.get(subject, [])}
        return unstored | self.journal.dedup_keys(subject, count)

    def deferred(self, subject: str, after: int, most_bytes: int) -> list[DeferredInput]:
        unstored = self._unstored.deferred.get(subject, [])
        start = bisect.bisect_right(unstored, after, key=attrgetter("offset"))
        return self.journal.deferred(subject, after, most_bytes) or unstored[start : start + 1]

    def sessions(self, subject: str) -> list[StoredSession]:
        unstored = list(self._unstored.sessions.get(subject, []))
        latest = {
            (session.first_input, session.id): session for session in (*self.journal.sessions(subject), *unstored)
        }
        return list(latest.values())

    def updates(self, subject: str, after: int = 0, kinds: Sequence[str] = (), limit: int = 1000) -> list[StoredUpdate]:
        unstored = self._unstored
        found = self.journal.updates(subject, after, kinds, limit)
        after = found[-1].seq if found else after
        # Up to one point for all kinds, since the engine adds to each kind's list meanwhile.
        newest = max((update.seq for update in unstored.updates.get((subject, None), [])[-1:]), default=0)
        wanted: set[str | None] = set(kinds) or {None}
        later = (update for kind in wanted for update in unstored.updates_after(subject, kind, after, limit))
        return [*found, *sorted((update for update in later if update.seq <= newest), key=_SEQ)][:limit]

    def first_after(self, subject: str, kind: str, seqs: Sequence[int], count: int = 1) -> list[StoredUpdate]:
        unstored = self._unstored
        found = self.journal.first_after(subject, kind, seqs, count)
        if (subject, kind) not in unstored.updates:
            return found
        later = []
        for seq in seqs:
            stored_count = len(found) - bisect.bisect_right(found, seq, key=_SEQ)
            later += unstored.updates_after(subject, kind, seq, max(0, count - stored_count))
        return sorted({*found, *later}, key=_SEQ)

    def latest(self, subject: str, kind: str | None = None, before: int | None = None) -> StoredUpdate | None:
        unstored = self._unstored.updates.get((subject, kind), [])
        stop = len(unstored) if before is None else bisect.bisect_left(unstored, before, key=_SEQ)
        return unstored[stop - 1] if stop else self.journal.latest(subject, kind, before)

    def spectra(self, subject: str, seqs: Sequence[int], count: int) -> list[tuple[int, float, bytes]]:
        unstored = self._unstored.spectra.get(subject, [])
        found = self.journal.spectra(subject, seqs, count)
        later = []
        for seq in seqs if unstored else ():
            stored_count = len(found) - bisect.bisect_left(found, (seq,))
            start = bisect.bisect_left(unstored, (seq,))
            later += unstored[start : start + max(0, count - stored_count)]
        return sorted({*found, *later})

    def recent_inputs(self, subject: str, signal: str, count: int) -> Iterator[StoredInput]:
        unstored = self._unstored.inputs.get(subject, [])[-count:]
        yield from (item for item in reversed(unstored) if item.signal == signal)
        for item in self.journal.recent_inputs(subject, signal, count - len(unstored)):
            if not unstored or item.number < unstored[0].number:
                yield item
