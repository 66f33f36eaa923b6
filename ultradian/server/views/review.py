"""A stored session's current hypnogram, lights marks and notes. They are read from its updates, not its raw signal."""

import math
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence

import msgspec

from ultradian.online.current_hypnogram import Review, ReviewBuilder
from ultradian.server.journal.records import Journal, StoredSession, StoredUpdate
from ultradian.server.journal.store import Store
from ultradian.server.views.session import ANNOTATION_KINDS, SessionView, settings_of, updates_after
from ultradian.updates import Correction, Gap, Lights, Note, Stage

_UPDATE = msgspec.json.Decoder(Stage | Correction | Lights | Note | Gap)
_MOST_CACHED_EPOCHS = 1_000_000  # about 200 MB, or 46 days of a rodent
_MOST_CACHED_SESSIONS = 1000


class ReviewReader:
    """Reads a session's updates once, and at each later call only those that are new."""

    def __init__(self, source: Journal | Store, session: StoredSession) -> None:
        self.builder = ReviewBuilder(settings_of(session).stage_epoch_s)
        self.review = self.builder.review()
        self._source = source
        self._session = session
        self._last: StoredUpdate | None = None
        self._has_changed = False  # since `review` was made
        self._lock = threading.Lock()

    def read_on(self, stop_seq: float) -> Review:
        """`stop_seq` is where the subject's next session begins, or infinity."""
        with self._lock:
            for stored in self._new_updates(stop_seq):
                update = _UPDATE.decode(stored.json)
                if update.session == self._session.id:
                    self.builder.add(update)
                    self._has_changed = True
                self._last = stored
            if self._has_changed:
                self.review = self.builder.review()
                self._has_changed = False
            return self.review

    def is_outdated(self) -> bool:
        """Whether what it has read is gone from the store, as it is once a subject has been deleted."""
        last = self._last
        return last is not None and self._source.updates(last.subject, last.seq - 1, limit=1) != [last]

    def _new_updates(self, stop_seq: float) -> Iterator[StoredUpdate]:
        subject = self._session.subject
        after = self._last.seq if self._last else self._session.first_seq - 1
        if after + 1 < stop_seq:
            for stored in updates_after(self._source, subject, after, ReviewBuilder.kinds):
                if stored.seq >= stop_seq:
                    break
                yield stored
        if stop_seq < math.inf:
            yield from updates_after(self._source, subject, max(after, int(stop_seq) - 1), ANNOTATION_KINDS)


def next_first_seq(sessions: Sequence[StoredSession], index: int) -> float:
    return sessions[index + 1].first_seq if index + 1 < len(sessions) else math.inf


def read_review(source: Journal | Store, sessions: Sequence[StoredSession], index: int) -> Review:
    """Of the session at `index` among a subject's `sessions`."""
    return ReviewReader(source, sessions[index]).read_on(next_first_seq(sessions, index))


class Reviews:
    """Keeps the reviews of the sessions that were last asked for, since a session may be weeks long. For any thread."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._readers: OrderedDict[tuple[str, str, int], ReviewReader] = OrderedDict()  # the most recently used last
        self._lock = threading.Lock()

    def of(self, view: SessionView) -> Review:
        """It is shared, and must not be changed."""
        session = view.session
        key = (session.subject, session.id, session.first_seq)
        with self._lock:
            reader = self._readers.pop(key, None)
            if reader is None or reader.is_outdated():
                reader = ReviewReader(self._store, session)
            self._readers[key] = reader
        review = reader.read_on(math.inf if view.is_latest else view.stop_seq)  # meanwhile, others can be read
        with self._lock:
            self._forget_oldest()
        return review

    def _forget_oldest(self) -> None:
        epochs = sum(len(reader.review.epochs) for reader in self._readers.values())
        while len(self._readers) > (1 if epochs > _MOST_CACHED_EPOCHS else _MOST_CACHED_SESSIONS):
            _key, oldest = self._readers.popitem(last=False)
            epochs -= len(oldest.review.epochs)
