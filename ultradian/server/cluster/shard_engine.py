"""The engine of one worker: the same work, for the subjects of the shards that it holds just now."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ultradian.server.cluster.inbox import InboxPacket, InboxPosition
from ultradian.server.cluster.jetstream.commits import inbox_key
from ultradian.server.cluster.jetstream.shards import shard_of, shard_of_digest
from ultradian.server.cluster.members import WorkerHealth
from ultradian.server.cluster.replica.nats_journal import LeaseLostError, NatsJournal
from ultradian.server.config import Config
from ultradian.server.engine import Engine
from ultradian.server.engine.housekeeping.watchdog import ServiceHealth
from ultradian.server.engine.subject import Subject
from ultradian.server.faults import Fault
from ultradian.server.journal.records import Batch
from ultradian.server.journal.store import Acknowledgement, Store
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import SERVICE


@dataclass(slots=True)
class HeldShard:
    """A shard from its takeover on. Once it is closed, its packets that still wait are left to the next owner."""

    shard: int
    first_position: InboxPosition  # how much of its inbox the earlier owners had stored
    is_open: bool = True

    def close(self) -> None:
        self.is_open = False


@dataclass(slots=True, kw_only=True)
class _InboxDelivery(Delivery):
    held: HeldShard
    position: InboxPosition


class _UnbufferedStore(Store):
    """Holds nothing back in memory: what a shard's next owner does not find in the journal is still in the inbox."""

    def commit(
        self, batch: Batch, acknowledgements: Sequence[Acknowledgement], at_once: bool = False
    ) -> list[Acknowledgement]:
        if batch:
            with contextlib.suppress(LeaseLostError):
                self.journal.commit(batch)
        return list(acknowledgements)

    def write_ahead(self, batch: Batch) -> bool:
        """A shard's next owner sees only what is committed."""
        return False


class ShardEngine(Engine):
    """Takes its packets from the inbox, and stores with each commit how far it has read there.

    It publishes nothing, since every worker's clients are told from the replica. `needs_history`, `take_over`,
    `hand_over` and `forget` are for the engine's thread: `submit` them.
    """

    journal: NatsJournal
    _checkpoint_s = 60.0  # a takeover replays what has come since
    _turn_s = 0.15  # a commit costs round trips for each shard in it
    _has_every_subject = False

    def __init__(
        self,
        config: Config,
        journal: NatsJournal,
        broker_trouble: Callable[[], str | None],
        faults: Callable[[], list[Fault]],
        workers: Callable[[], list[WorkerHealth]],
    ) -> None:
        super().__init__(config, journal, lambda *_: None, broker_trouble, faults)
        self._workers = workers
        self._held: dict[int, HeldShard] = {}
        self._uncommitted_positions: dict[int, InboxPosition] = {}

    def needs_history(self, shard: int) -> bool:
        """Whether some subject's checkpoint does not fit, so that its session must be replayed from the start."""
        for name in self.journal.subjects_of(shard):
            if self.journal.checkpointed_number(name) and not self._can_restore(name):
                return True
        return False

    def _can_restore(self, name: str) -> bool:
        checkpoint = self.journal.checkpoint(name)
        self._beat()
        with contextlib.suppress(Exception):  # taking the subject up meets the same fault, and reports it
            trial = Subject(name, self.config, self.problems, barred={}, on_change=lambda _: None)
            return checkpoint is not None and trial.restore(checkpoint)
        return False

    def take_over(self, shard: int, batch: Batch) -> HeldShard:
        """Go on with the shard's subjects from where the journal ends. The journal must have claimed it."""
        self._share_model_files(batch)
        names = dict.fromkeys((SERVICE, *self.config.file.subjects, *self.journal.subjects()))
        self.adopt([name for name in names if shard_of(name) == shard], batch)
        self._held[shard] = HeldShard(shard, self.stored_position(shard))
        return self._held[shard]

    def hand_over(self, shard: int) -> None:
        """Make checkpoints, which spare the next owner the replay."""
        self.wind_up(self._subjects_of(shard))

    def forget(self, shard: int) -> None:
        """Do no more for the shard's subjects."""
        if shard in self._held:
            self._held.pop(shard).close()
        for name in self._subjects_of(shard):
            self.release(name)

    def stored_position(self, shard: int) -> InboxPosition:
        """How much of the shard's inbox is in the journal."""
        text = self.journal.value(inbox_key(shard))
        if not text:
            return InboxPosition()
        offset, packets = text.split()
        return InboxPosition(int(offset), int(packets))

    def deliver_from_inbox(self, held: HeldShard, position: InboxPosition, packet: InboxPacket) -> None:
        delivery = _InboxDelivery(
            subject=packet.subject,
            packet=packet.decoded(),
            sender=packet.sender,
            retained=packet.retained,
            dedup_key=packet.dedup_key,
            redelivered=packet.redelivered,
            held=held,
            position=position,
        )
        self.deliver(delivery, packet.received)

    def work(self) -> None:
        """First drops any lost shard: what its subjects deferred was not stored, and would be missed as a fault."""
        for shard in list(self._held):
            if not self.journal.holds(shard):
                self.forget(shard)
        super().work()

    def serves(self, subject_digest: str) -> bool:
        return shard_of_digest(subject_digest) in self._held

    def _subjects_of(self, shard: int) -> list[str]:
        return [name for name in self.subjects if shard_of(name) == shard]

    def _open_store(self) -> tuple[Store, None]:
        return _UnbufferedStore(self.journal), None

    def _is_stored(self, subject: str) -> bool:
        return self.journal.holds(shard_of(subject))

    def _screen(self, delivery: Delivery) -> bool:
        assert isinstance(delivery, _InboxDelivery)
        if delivery.held.is_open:
            self._uncommitted_positions[delivery.held.shard] = delivery.position
            return True
        return False

    def _complete(self, batch: Batch) -> None:
        for shard, position in self._uncommitted_positions.items():
            batch.values.append((inbox_key(shard), f"{position.offset} {position.packets}"))
        self._uncommitted_positions = {}

    def _health(self) -> ServiceHealth:
        """The worst of all workers', since the holder of the lead shard raises the service's alerts for all."""
        own = super()._health()
        workers = self._workers()
        faults = list(own.faults)
        for worker in workers:
            faults += worker.faults
        worker_count = max(1, len(workers))  # this one is there, even before it has read its own name
        return own._replace(
            lag_s=max([own.lag_s, *(worker.lag_s for worker in workers)]),
            free_bytes=min([own.free_bytes, *(worker.free_bytes for worker in workers)]),
            missing_workers=max(0, self.config.nats.workers - worker_count),
            faults=faults,
        )
