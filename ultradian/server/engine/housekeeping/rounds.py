"""The rounds of housekeeping, twice a second, and the tidying that waits for a quiet spell."""

import gc
import time
from collections.abc import Callable
from functools import partial

from ultradian.errors import quoted
from ultradian.online.rules.state import Resolve
from ultradian.server.config import Config
from ultradian.server.engine.archive import Archive
from ultradian.server.engine.housekeeping.checkpoints import CheckpointSchedule
from ultradian.server.engine.housekeeping.pruning import Pruner
from ultradian.server.engine.housekeeping.watchdog import ServiceHealth, Watchdog
from ultradian.server.engine.intake import Intake
from ultradian.server.engine.scheduler import Scheduler
from ultradian.server.engine.subjects import Subjects
from ultradian.server.journal.records import Batch
from ultradian.server.journal.store import Store
from ultradian.server.problems import Problems
from ultradian.stream.packets import SERVICE

_CHECKPOINTS_PER_ROUND = 8
_GC_YOUNG_OBJECTS = 700
_GC_YOUNG_COLLECTIONS = 10
_GC_MIDDLE_COLLECTIONS = 100


class Housekeeper:
    """For the engine's thread. What it has to store goes into `batch`, and no fault in it stops the engine."""

    def __init__(
        self,
        config: Config,
        store: Store,
        subjects: Subjects,
        intake: Intake,
        scheduler: Scheduler,
        archive: Archive,
        batch: Batch,
        problems: Problems,
        health: Callable[[], ServiceHealth],
        checkpoint_s: float,
    ) -> None:
        self._config = config
        self._store = store
        self._subjects = subjects
        self._intake = intake
        self._scheduler = scheduler
        self._archive = archive
        self._batch = batch
        self._problems = problems
        self._health = health
        self._watchdog = Watchdog(config)
        self._checkpoints = CheckpointSchedule(checkpoint_s)
        self.follow_config()

    def follow_config(self) -> None:
        self._pruner = Pruner(self._store.journal, self._config.file.keep_raw_days)

    def start(self) -> None:
        """A sender's silence counts from now."""
        self._watchdog.start()

    def adopt(self, name: str) -> None:
        self._watchdog.adopt(name)

    def forget(self, name: str) -> None:
        self._checkpoints.forget(name)
        self._pruner.forget(name)

    def make_round(self, now: float) -> None:
        """`now` is a Unix time."""
        contained = self._problems.contained
        with contained("the service", "raising its alerts"):
            self._watch_service(now)
        with contained("the service", "watching for silent senders"):
            self._watch_senders(now)
        if not self._store.trouble:
            with contained("the service", "planning checkpoints"):
                self._plan_checkpoints(now)
            with contained("the journal", "pruning"):
                self._batch.pruned += self._pruner.due(self._subjects, now)

    def tidy(self) -> None:
        """Do in a quiet spell what would otherwise fall on some packet."""
        with self._problems.contained("the journal", "housekeeping"):
            self._store.journal.tidy()
        _collect_garbage()

    def _watch_service(self, now: float) -> None:
        health = self._health()
        if health.broker_trouble:
            self._watchdog.note_broker_down(now)
        service = self._subjects.get(SERVICE)
        if service:  # among several workers, only one has it
            for command in self._watchdog.service_alerts(service, health, now):
                service.record(command, now, self._batch)

    def _watch_senders(self, now: float) -> None:
        heard_up_to = now - self._intake.lag_s  # a packet that waits in the intake is not silence
        for subject in self._subjects.all():
            name = subject.name
            if self._archive.holds(name):
                if subject.pipeline.in_session:
                    self._scheduler.between_packets(name, partial(self._heed_new_data, name))
            elif not self._scheduler.is_behind(name) and self._watchdog.no_data_alert(subject, heard_up_to):
                self._scheduler.between_packets(name, partial(self._alert_of_silence, name, heard_up_to))

    def _heed_new_data(self, name: str) -> None:
        with self._problems.contained(f"subject {quoted(name)}", "bringing it back from the archive"):
            self._archive.heed_new_data(name, self._batch)

    def _alert_of_silence(self, name: str, heard_up_to: float) -> None:
        with self._problems.contained(f"subject {quoted(name)}", "raising no-data"):
            subject = self._subjects.get(name)
            if subject is None or self._archive.holds(name):
                return
            if command := self._watchdog.no_data_alert(subject, heard_up_to):
                subject.record(command, time.time(), self._batch)
                if isinstance(command, Resolve):
                    self._watchdog.note_resumed(name, heard_up_to)

    def _plan_checkpoints(self, now: float) -> None:
        in_burst = bool(self._intake)
        due = [subject for subject in self._subjects.all() if self._checkpoints.is_due(subject, now, in_burst)]
        for subject in due[:_CHECKPOINTS_PER_ROUND]:
            self._checkpoints.note(subject, now)
            self._scheduler.between_packets(subject.name, partial(self.save, subject.name))

    def save(self, name: str) -> None:
        """Add a checkpoint of the subject to the batch, if it has had input since the last."""
        subject = self._subjects.get(name)
        if subject and not subject.is_busy and subject.number > subject.saved_number:
            with self._problems.contained(f"subject {quoted(name)}", "saving its state"):
                self._batch.checkpoints.append(subject.checkpoint())


def _collect_garbage() -> None:
    """In a quiet moment, so that Python has no cause to do it amid a burst of packets."""
    young_objects, young_collections, middle_collections = gc.get_count()
    if young_objects <= _GC_YOUNG_OBJECTS:
        return
    if middle_collections > _GC_MIDDLE_COLLECTIONS:
        gc.collect(generation=2)
    elif young_collections > _GC_YOUNG_COLLECTIONS:
        gc.collect(generation=1)
    else:
        gc.collect(generation=0)
