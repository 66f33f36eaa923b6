"""The engine of one worker: the same work, for the subjects of the shards that it holds just now."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ultradian.online import model_files
from ultradian.server.cluster.jetstream.commits import inbox_key
from ultradian.server.cluster.jetstream.nats_journal import LeaseLostError, NatsJournal
from ultradian.server.cluster.jetstream.shards import shard_of
from ultradian.server.cluster.members import WorkerHealth
from ultradian.server.config import Config
from ultradian.server.engine import Engine
from ultradian.server.engine.watchdog import ServiceHealth
from ultradian.server.faults import Fault
from ultradian.server.journal.records import Batch
from ultradian.server.journal.store import Acknowledgement, Store
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import SERVICE


@dataclass(slots=True)
class ShardLease:
    """One spell of holding a shard. `offset` is the last inbox message begun, and how many of its packets are done."""

    shard: int
    offset: tuple[int, int]
    is_open: bool = True


@dataclass(slots=True, kw_only=True)
class InboxDelivery(Delivery):
    shard_lease: ShardLease
    offset: tuple[int, int]


class _FencedStore(Store):
    """Holds nothing back in memory: what a shard's next owner does not find in the journal is still in the inbox."""

    def commit(
        self, batch: Batch, acknowledgements: Sequence[Acknowledgement], at_once: bool = False
    ) -> list[Acknowledgement]:
        if batch:
            with contextlib.suppress(LeaseLostError):
                self.journal.commit(batch)
        return list(acknowledgements)


class ShardEngine(Engine):
    _checkpoint_s = 60.0  # a takeover replays what has come since
    _turn_s = 0.15  # a commit costs round trips for each shard in it

    def __init__(
        self,
        config: Config,
        journal: NatsJournal,
        broker_trouble: Callable[[], str | None],
        faults: Callable[[], list[Fault]],
        workers: Callable[[], list[WorkerHealth]],
    ) -> None:
        super().__init__(config, journal, lambda *_: None, broker_trouble, faults)  # clients hear from the replica
        self._workers = workers
        self._advanced: dict[int, ShardLease] = {}

    def _open_store(self) -> tuple[Store, None]:
        return _FencedStore(self.journal), None

    def take_over(self, shard: int, batch: Batch) -> ShardLease:
        stored = self.journal.models()
        batch.models += [item for item in model_files.contents.items() if item[0] not in stored]
        model_files.contents.update(stored)
        names = dict.fromkeys((SERVICE, *self.config.file.subjects, *self.journal.subjects()))
        self.adopt([name for name in names if shard_of(name) == shard], batch)
        return ShardLease(shard, self.stored_offset(shard))

    def stored_offset(self, shard: int) -> tuple[int, int]:
        message, packets = map(int, (self.journal.value(inbox_key(shard)) or "0 0").split())
        return message, packets

    def hand_over(self, shard: int, _batch: Batch) -> None:
        """Checkpoints spare the next owner the replay."""
        self.wind_up(self._subjects_of(shard))

    def forget(self, shard: int) -> None:
        for name in self._subjects_of(shard):
            self.release(name)

    def _subjects_of(self, shard: int) -> list[str]:
        return [name for name in self.subjects if shard_of(name) == shard]

    def _screen(self, delivery: Delivery) -> bool:
        assert isinstance(delivery, InboxDelivery)
        shard_lease = delivery.shard_lease
        if not shard_lease.is_open:
            return False
        shard_lease.offset = delivery.offset
        self._advanced[shard_lease.shard] = shard_lease
        return True

    def _complete(self, batch: Batch) -> None:
        batch.values += [
            (inbox_key(shard), "{} {}".format(*shard_lease.offset)) for shard, shard_lease in self._advanced.items()
        ]
        self._advanced = {}

    def _health(self) -> ServiceHealth:
        own = super()._health()
        workers = self._workers()
        return own._replace(
            lag_s=max([own.lag_s, *(worker.lag_s for worker in workers)]),
            free_bytes=min([own.free_bytes, *(worker.free_bytes for worker in workers)]),
            missing_workers=max(0, self.config.nats.workers - max(1, len(workers))),
            faults=[*own.faults, *(fault for worker in workers for fault in worker.faults)],
        )
