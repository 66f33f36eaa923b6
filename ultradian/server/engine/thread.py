"""The engine's loop: jobs, a turn of analysis, housekeeping, a commit."""

import logging
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from importlib.metadata import version
from typing import NamedTuple

from ultradian.errors import quoted
from ultradian.online import model_files
from ultradian.online.pipeline import STATE_VERSION
from ultradian.server.config import Config
from ultradian.server.engine.archive import Archive, refuse_unless_idle
from ultradian.server.engine.committer import Committer, Publish
from ultradian.server.engine.housekeeping.rounds import Housekeeper
from ultradian.server.engine.housekeeping.watchdog import ServiceHealth
from ultradian.server.engine.intake import ROOM_PACKETS, Intake
from ultradian.server.engine.jobs import Jobs
from ultradian.server.engine.scheduler import Scheduler
from ultradian.server.engine.served import ServedUpdates
from ultradian.server.engine.subject import Subject
from ultradian.server.engine.subjects import Subjects
from ultradian.server.engine.trials import TrialGate
from ultradian.server.faults import Fault
from ultradian.server.journal.deletion.tombstones import deletion_of, end_of_deletion, is_being_deleted
from ultradian.server.journal.records import Batch, Journal, digest
from ultradian.server.journal.store import Store
from ultradian.server.problems import Problems
from ultradian.server.triggers.switchboard import Switchboard
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import SERVICE

log = logging.getLogger(__name__)


_TICK_S = 0.5  # between two rounds of housekeeping
_QUIET_S = 0.05  # without work, before the journal is tidied
_TRIAL_RECORDS_WAIT_S = 1.0  # at most, for a pause in the packets, so that they delay no other subject's trial
_WINDING_UP_S = 3.0  # for unfinished packets at a stop. The next start does what is left.


def _room_and_fingerprint(config: Config) -> tuple[int, int]:
    """For `ServedUpdates`: how many subjects there can be, and a sum of all that decides results beside the input."""
    file = config.file
    decisive = (version("ultradian"), STATE_VERSION, file.defaults, file.subjects, file.alerts, file.triggers)
    return file.limits.subjects + len(file.subjects) + 1, zlib.crc32(ascii(decisive).encode())


class EngineLoad(NamedTuple):
    """How far behind the engine is just now, and how much it has done since it started."""

    lag_s: float
    backlog_packets: int
    unsettled_subjects: int
    busy_s: float
    packets: int
    updates: int


class Engine(threading.Thread):
    """Nothing is acknowledged before it is stored, or published before that was tried. Packets share a commit.

    No fault in a delivery, a job or the housekeeping ends it. One in a commit does, and the supervisor sees that.
    """

    _checkpoint_s = 300.0  # between two checkpoints of a subject
    _turn_s = 0.025  # of analysis between two commits
    _has_every_subject = True

    def __init__(
        self,
        config: Config,
        journal: Journal,
        publish: Publish,
        broker_trouble: Callable[[], str | None] = lambda: None,
        faults: Callable[[], list[Fault]] = list,
    ) -> None:
        super().__init__(daemon=True, name="engine")
        self.config = config
        self.journal = journal
        self.problems = Problems(config.data)
        self.store, self._served = self._open_store()
        self.subjects = Subjects(config, journal, self.problems, self._served)
        self.snapshots = self.subjects.snapshots
        self._wake = threading.Event()
        self.switchboard = Switchboard(config, journal, on_report=self._wake.set)
        self._trials = TrialGate(
            config, journal, self.subjects, self.problems, self.switchboard, self._has_every_subject
        )
        self.committer = Committer(
            self.store, self.subjects, publish, self._served, self._complete, self._trials, self._is_stored
        )
        self.archive = Archive(self.subjects, self.committer.store_first)
        self.busy_s = 0.0
        self.beats = 0  # rises for as long as the engine makes progress, and the supervisor watches it
        self._broker_trouble = broker_trouble
        self._faults = faults
        self._intake = Intake()
        self._scheduler = Scheduler(
            self._intake, self.subjects, self.store, self.committer, self.problems, self._screen
        )
        self._housekeeper = Housekeeper(
            config=config,
            store=self.store,
            subjects=self.subjects,
            intake=self._intake,
            scheduler=self._scheduler,
            archive=self.archive,
            batch=self.committer.batch,
            problems=self.problems,
            health=self._health,
            checkpoint_s=self._checkpoint_s,
        )
        self._jobs = Jobs(self._scheduler, self.committer.batch)
        self._next_tick = 0.0
        self._trials_due = 0.0
        self._stopping = False

    def _open_store(self) -> tuple[Store, ServedUpdates | None]:
        """The store, and the record of updates that are served while the journal cannot be written."""
        return Store(self.journal), ServedUpdates(self.config.data, *_room_and_fingerprint(self.config))

    def recover(self) -> None:
        """Take up every subject that is configured or stored. Call it before the thread starts."""
        batch = self.committer.batch
        self._share_model_files(batch)
        names = dict.fromkeys((SERVICE, *self.config.file.subjects, *self.journal.subjects()))
        self._trials.follow_config()  # outputs go off first, since recovery may take long
        self.adopt(names, batch)
        self.committer.commit()

    def take_config(self, edited: Config, batch: Batch) -> list[str]:
        """Go by an edited configuration, and take up the subjects that it adds. Gives all subjects' names.

        Those that ran already are left as they are, since some may be in the middle of a packet.
        """
        self._share_model_files(batch)
        self.config.take(edited)
        self._housekeeper.follow_config()
        if self._served:
            self._served.follow_config(*_room_and_fingerprint(edited))
        self._adopt_configured(batch)
        return list(self.subjects)

    def serves(self, subject_digest: str) -> bool:
        """Whether such a subject would be this engine's. A worker has only those of its shards. For any thread."""
        return True

    def _adopt_configured(self, batch: Batch) -> None:
        missing = [name for name in self.config.file.subjects if name not in self.subjects]
        self.adopt([name for name in missing if self.serves(digest(name))], batch)

    def _share_model_files(self, batch: Batch) -> None:
        """Store the model files that only this process has, and learn those that only the journal has."""
        stored = self.journal.models()
        for sha256, content in model_files.contents.copy().items():
            if sha256 not in stored:
                batch.models.append((sha256, content))
        model_files.contents.update(stored)

    def adopt(self, names: Iterable[str], batch: Batch) -> None:
        """Go on with these subjects from where the journal ends."""
        for name in names:
            if is_being_deleted(self.journal, name):
                continue
            self.subjects.adopt(name, batch, self._beat)
            self._scheduler.adopt(name)
            self._housekeeper.adopt(name)
            with self.problems.contained(f"subject {quoted(name)}", "taking up its trials"):
                self._trials.adopt(self.subjects[name], batch)
            self._beat()

    def release(self, name: str) -> None:
        """Do no more for this subject."""
        self._trials.release(name)
        self.subjects.forget(name)
        self._housekeeper.forget(name)
        self._scheduler.forget(name)

    def delete(self, subject: Subject, _batch: Batch) -> None:
        """A job for no subject in particular, since it does not wait for this one's packet or backlog."""
        refuse_unless_idle(subject)
        self.committer.store_first(deletion_of(subject.name, max(subject.seq, subject.served_seq)))
        self.release(subject.name)
        log.warning("The subject %r has been deleted on request. Its data are being erased.", subject.name)

    def finish_deletion(self, subject_digest: str, batch: Batch) -> None:
        """Let the name be used again. If the configuration has it, that is a new subject which waits for data."""
        self.committer.store_first(end_of_deletion(subject_digest))
        self._adopt_configured(batch)

    def deliver(self, delivery: Delivery, received: float | None = None) -> None:
        """Hand over a packet, from any thread. `received` is the Unix time at which it came, by default now."""
        self._intake.put(delivery, received or time.time())
        if not self._wake.is_set():
            self._wake.set()

    def submit[T](
        self, job: Callable[[Batch], T], subject: str | None = None, after_backlog: bool = False
    ) -> Future[T]:
        """Run `job` on the engine's thread. The future is done once what it added to the batch has been committed.

        With `subject`, it runs between two of that subject's packets, and `after_backlog` after all that wait.
        """
        future = self._jobs.add(job, subject, after_backlog)
        self._wake.set()
        return future

    def has_room(self, most: int = ROOM_PACKETS) -> bool:
        """Whether a source may deliver more, or should wait."""
        return self._intake.has_room(most)

    def refuse(self, origin: str, cause: str) -> None:
        self.problems.add(origin, cause)

    def set_aside(self, origin: str, content: bytes, error: Exception) -> None:
        self.problems.set_aside(origin, content, error)

    @property
    def backlog(self) -> int:
        """Packets that have come and are not yet analysed. One that is half done counts."""
        return len(self._intake) + sum(max(1, len(backlog)) for backlog in self._scheduler.backlogs())

    @property
    def unsettled(self) -> int:
        """How many subjects have slow estimators waiting to run."""
        return self._scheduler.unsettled

    @property
    def lag_s(self) -> float:
        """How long the oldest packet has waited."""
        return max([self._intake.lag_s, *(backlog.lag_s for backlog in self._scheduler.backlogs())])

    def load(self) -> EngineLoad:
        """For any thread. It is read afresh and not published, so that it shows an engine that stands still."""
        return EngineLoad(
            lag_s=self.lag_s,
            backlog_packets=self.backlog,
            unsettled_subjects=self.unsettled,
            busy_s=self.busy_s,
            packets=self.committer.packets,
            updates=self.committer.updates,
        )

    def stop(self) -> None:
        """Store what has been delivered, and a checkpoint of each subject. Sessions stay open."""
        self._stopping = True
        self._wake.set()
        self.join()

    def run(self) -> None:
        self._housekeeper.start()
        while not self._stopping:
            self._wait_for_work()
            began = time.monotonic()
            self.work()
            self.busy_s += time.monotonic() - began
        self._finish()

    def _wait_for_work(self) -> None:
        """Returns by the next tick at the latest. A quiet spell is used to tidy up."""
        is_idle = not self._jobs and not self._scheduler.has_work
        if is_idle and not self._wake.wait(_QUIET_S) and not self.committer.batch:
            self._housekeeper.tidy()
            self._wake.wait(_TICK_S)
        self._wake.clear()

    def _finish(self) -> None:
        """Store all that no broker would send again, and a checkpoint of each subject."""
        self.switchboard.shut_down()
        self._intake.drop_what_comes_again()
        while (self._intake and not self.store.is_full) or self._jobs:
            self.work()
        self.switchboard.close()
        self.wind_up(list(self.subjects))
        self._commit(at_once=True)
        if self.store.trouble:
            log.error("Stopping with data that could not be stored. The broker still has those that came by MQTT.")

    def work(self) -> None:
        """One round of the loop."""
        self._beat()
        self._jobs.start_all()
        self._scheduler.turn(self._turn_s)
        if time.monotonic() >= self._next_tick:
            self._next_tick = time.monotonic() + _TICK_S
            self._tick()
        if self._trials.has_records and (not self._scheduler.has_work or time.monotonic() >= self._trials_due):
            self._record_trials()
        if self._jobs.await_commit or self.committer.is_due(has_more_work=self._scheduler.has_work):
            self._commit()

    def wind_up(self, names: Sequence[str]) -> None:
        """Leave as little as possible for whoever goes on with these subjects to work out again."""
        self._trials.wind_up(names)
        self._record_trials()
        deadline = time.monotonic() + _WINDING_UP_S
        for name in sorted(names, key=self._scheduler.is_behind):
            self._beat()
            self.subjects[name].advance(self.committer.batch, deadline)
            self._housekeeper.save(name)

    def _beat(self) -> None:
        self.beats += 1

    def _screen(self, delivery: Delivery) -> bool:
        """Whether to use a delivery. A worker does not use those of a shard that it has lost."""
        return True

    def _complete(self, batch: Batch) -> None:
        """What must be stored with each commit. A worker adds its offsets in the inbox."""

    def _is_stored(self, _subject: str) -> bool:
        return not self.store.trouble

    def _record_trials(self) -> None:
        self._trials_due = time.monotonic() + _TRIAL_RECORDS_WAIT_S
        self._trials.record_all(self._scheduler.between_packets, self.committer.batch)

    def _commit(self, at_once: bool = False) -> None:
        """Commit, and then answer those whose jobs were part of it."""
        self.committer.commit(at_once)
        self._jobs.answer()

    def _tick(self) -> None:
        """The work that goes by the wall clock."""
        self._housekeeper.make_round(time.time())
        with self.problems.contained("the service", "watching the triggers' outputs"):
            self._trials.watch()
        if not self._trials.has_records:
            self._trials_due = time.monotonic() + _TRIAL_RECORDS_WAIT_S

    def _health(self) -> ServiceHealth:
        return ServiceHealth(
            lag_s=self.lag_s,
            free_bytes=self.journal.free_bytes(),
            store_trouble=self.store.trouble,
            broker_trouble=self._broker_trouble(),
            faults=self._faults(),
        )
