"""The thread that does the work: deliveries through their pipelines, into the journal, then out to clients."""

import gc
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

from ultradian.errors import InputError, quoted
from ultradian.online import model_files
from ultradian.server.config import Config
from ultradian.server.faults import Fault
from ultradian.server.journal import Batch, Journal, StoredUpdate
from ultradian.server.problems import Problems
from ultradian.server.recovery import recover
from ultradian.server.store import Acknowledgement, Store
from ultradian.server.subject import Subject
from ultradian.server.watchdog import Vitals, Watchdog
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import SERVICE, End

log = logging.getLogger(__name__)

T = TypeVar("T")
Publish = Callable[[Sequence[StoredUpdate], Sequence[Acknowledgement]], object]

_TICK_S, _PRUNE_S = 0.5, 10.0
_QUIET_S, _GATHER_S, _LONGEST_WAIT_S = 0.05, 0.1, 2.0
_ROOM = 500
_CHECKPOINT_PACKETS, _CHECKPOINT_UPDATES = 5000, 4000
_CHECKPOINTS_PER_TICK = 8
_REMEMBERED_MARKS = 70_000  # more than can be in flight


def _collect_garbage() -> None:
    """In a quiet moment, so that Python has no cause to do it amid a burst of packets."""
    young, middle, old = gc.get_count()
    if young > 700:
        gc.collect(2 if old > 100 else 1 if middle > 10 else 0)


class Engine(threading.Thread):
    """Nothing is acknowledged before it is stored, or published before that was tried. Packets share a commit."""

    _checkpoint_s = 300.0
    _batch_s = 0.025

    def __init__(
        self,
        config: Config,
        journal: Journal,
        publish: Publish,
        broker_trouble: Callable[[], str | None] = lambda: None,
        faults: Callable[[], list[Fault]] = list,
    ) -> None:
        super().__init__(daemon=True, name="engine")
        self.config, self.journal, self.store, self._publish = config, journal, Store(journal), publish
        self.problems = Problems(config.data)
        self.subjects: dict[str, Subject] = {}
        self.packets = self.updates = 0
        self.busy_s = 0.0
        self._watchdog = Watchdog(config, journal, broker_trouble, faults)
        self._next_tick = self._next_prune = self._next_commit = 0.0
        self._gathered = Batch()
        self._queue: deque[tuple[float, Delivery]] = deque()
        self._jobs: deque[tuple[Callable[[Batch], Any], Future[Any]]] = deque()
        self._wake = threading.Event()
        self._stopping = False
        self._saved: dict[str, tuple[float, int]] = {}  # when, and at which seq
        self._unsettled: dict[str, float] = {}  # since when, the oldest first
        self._marks: dict[str, set[int | None]] = {}

    def recover(self) -> None:
        batch = Batch(models=list(model_files.contents.items()))
        model_files.contents.update(self.journal.models())
        self.adopt(dict.fromkeys((SERVICE, *self.config.file.subjects, *self.journal.subjects())), batch)
        self._finish(batch, [])

    def adopt(self, names: Iterable[str], batch: Batch) -> None:
        """Go on with these subjects from where the journal ends."""
        for name in names:
            subject = Subject(name, self.config)
            recover(subject, self.journal, batch)
            subject.follow_config(time.time(), batch)
            subject.show()
            self.subjects[name] = subject
            self._watchdog.begin_to_hear(name)

    def deliver(self, delivery: Delivery, received: float | None = None) -> None:
        self._queue.append((received or time.time(), delivery))
        if not self._wake.is_set():
            self._wake.set()

    def submit(self, job: Callable[[Batch], T]) -> Future[T]:
        """Run `job` between two packets. The future is done once what it added to the batch has been committed."""
        future: Future[T] = Future()
        self._jobs.append((job, future))
        self._wake.set()
        return future

    @property
    def backlog(self) -> int:
        return len(self._queue)

    @property
    def unsettled(self) -> int:
        return len(self._unsettled)

    @property
    def lag_s(self) -> float:
        try:
            return time.time() - self._queue[0][0]
        except IndexError:
            return 0.0

    def has_room(self, most: int = _ROOM) -> bool:
        return len(self._queue) < most

    def refuse(self, origin: str, cause: str) -> None:
        self.problems.add(origin, cause)

    def set_aside(self, origin: str, content: bytes, error: Exception) -> None:
        self.problems.set_aside(origin, content, error)

    def stop(self) -> None:
        """Store what has been delivered, and a checkpoint of each subject. Sessions stay open."""
        self._stopping = True
        self._wake.set()
        self.join()

    def run(self) -> None:
        self._watchdog.wake()
        while not self._stopping:
            is_idle = not self._jobs and (not (self._queue or self._unsettled) or self.store.is_full)
            if is_idle and not self._wake.wait(_QUIET_S) and not self._gathered:
                self.journal.tidy()
                _collect_garbage()
                self._wake.wait(_TICK_S)
            self._wake.clear()
            began = time.monotonic()
            self._work()
            self.busy_s += time.monotonic() - began
        # The broker sends again whatever was not acknowledged, so only the rest need be worked off.
        self._queue = deque(item for item in self._queue if item[1].mark is None and item[1].packet)
        while self._queue and not self.store.is_full:
            self._work()
        last = self._gathered
        for subject in self.subjects.values():
            subject.wind_up(last)
        self._publish(last.updates, self.store.commit(last, [], at_once=True))
        if self.store.trouble:
            log.error("Stopping with data that could not be stored. The broker still has those that came by MQTT.")

    def _work(self) -> None:
        batch, acknowledgements, results, deadline = self._gathered, [], [], time.monotonic() + self._batch_s
        had_jobs = False
        while self._jobs:
            (job, future), had_jobs = self._jobs.popleft(), True
            if future.set_running_or_notify_cancel():
                try:
                    results.append((future, job(batch)))
                except Exception as error:  # it belongs to whoever asked
                    future.set_exception(error)
        self._settle(batch, deadline)
        while self._queue and time.monotonic() < deadline and not self.store.is_full:
            received, delivery = self._queue.popleft()
            self._take(delivery, received, batch)
            if delivery.on_stored:
                acknowledgements.append(delivery.on_stored)
            if delivery.on_analysed:
                acknowledgements.append(delivery.on_analysed)
        if time.monotonic() >= self._next_tick:
            self._tick(batch)
        # Packets that nobody waits for, such as LSL's between two windows, share a commit with the next few.
        is_awaited = had_jobs or acknowledgements or batch.updates or batch.sessions or batch.checkpoints
        if is_awaited or not batch.inputs or time.monotonic() >= self._next_commit:
            self._gathered, self._next_commit = Batch(), time.monotonic() + _GATHER_S
            self._finish(batch, acknowledgements)
        for future, result in results:
            future.set_result(result)

    def _settle(self, batch: Batch, deadline: float) -> None:
        """Slow work is done while no packet waits, so that one subject's epoch holds up nobody's window."""
        while self._unsettled and not self.store.is_full and (now := time.monotonic()) < deadline:
            name, since = next(iter(self._unsettled.items()))
            if self._queue and now - since < _LONGEST_WAIT_S:
                return
            del self._unsettled[name]
            self.subjects[name].settle(batch)

    def _finish(self, batch: Batch, acknowledgements: list[Acknowledgement]) -> None:
        ready = self.store.commit(batch, acknowledgements)
        self.packets, self.updates = self.packets + len(batch.inputs), self.updates + len(batch.updates)
        for name in {item.subject for item in batch.updates} | {item.subject for item in batch.sessions}:
            if subject := self.subjects.get(name):
                subject.show()
        if batch.updates or ready:
            self._publish(batch.updates, ready)

    def _take(self, delivery: Delivery, received: float, batch: Batch) -> None:
        name, packet = delivery.subject, delivery.packet
        if packet is None or (name not in self.subjects and isinstance(packet, End)):
            return
        if name not in self.subjects:
            if len(self.subjects) > (most := self.config.file.limits.subjects):
                self.refuse("a new subject", f"there are already {most} subjects. Raise limits.subjects.")
                return
            log.info("New subject %r.", name)
            self.subjects[name] = Subject(name, self.config)
            self.subjects[name].follow_config(received, batch)
        subject = self.subjects[name]
        if self._was_stored(delivery, batch):
            subject.pipeline.count_dropped("duplicate")
            return
        try:
            subject.accept(delivery, received, batch)
        except InputError as error:
            self.refuse(f"subject {quoted(name)}, {getattr(packet, 'signal', 'end')}", str(error))
        self._unsettled.pop(name, None)
        if not subject.pipeline.is_settled:
            self._unsettled[name] = time.monotonic()

    def _was_stored(self, delivery: Delivery, batch: Batch) -> bool:
        """A crash can come between a commit and its acknowledgement, and then the broker sends those again."""
        name = delivery.subject
        if not delivery.redelivered:
            self._marks.pop(name, None)
            return False
        if name not in self._marks:
            self._marks[name] = self.store.marks(name, _REMEMBERED_MARKS) | {
                i.mark for i in batch.inputs if i.subject == name
            }
        known = delivery.mark in self._marks[name]
        self._marks[name].add(delivery.mark)
        return known

    def _vitals(self) -> Vitals:
        return Vitals(self.lag_s, self.journal.free_bytes())

    def _tick(self, batch: Batch) -> None:
        now, lag_s = time.time(), self.lag_s
        self._next_tick = time.monotonic() + _TICK_S
        self._watchdog.note_broker(now)
        if service := self.subjects.get(SERVICE):
            for command in list(self._watchdog.service_alerts(service, self.store.trouble, self._vitals(), now)):
                service.record(command, now, batch)
        checkpoints, patience = 0, 1.2 if self._queue else 1.0  # a burst of packets goes first
        for name, subject in self.subjects.items():
            for command in list(self._watchdog.silences(subject, now - lag_s)):
                subject.record(command, now, batch)
            when, seq = self._saved.setdefault(name, (now, subject.pipeline.ledger.seq))
            unsaved = subject.number - subject.saved_number
            due = (
                now - when > self._checkpoint_s * patience
                or unsaved > _CHECKPOINT_PACKETS
                or subject.pipeline.ledger.seq - seq > _CHECKPOINT_UPDATES
            )
            if unsaved and due and checkpoints < _CHECKPOINTS_PER_TICK and not self.store.trouble:
                self._saved[name], checkpoints = (now, subject.pipeline.ledger.seq), checkpoints + 1
                subject.wind_up(batch)
        if time.monotonic() >= self._next_prune:
            batch.pruned += self._watchdog.prunable(self.subjects, now)
            self._next_prune = time.monotonic() + (0.0 if batch.pruned and len(batch.pruned) < 10 else _PRUNE_S)
