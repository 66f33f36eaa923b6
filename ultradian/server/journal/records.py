"""The journal: every subject's input and updates. It is the truth; checkpoints are a cache of it."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, Protocol

import msgspec
import numpy as np

from ultradian.errors import InputError
from ultradian.online.commands import Command
from ultradian.stream import codec
from ultradian.stream.codec import Array
from ultradian.stream.delivery import Sender
from ultradian.stream.packets import Counts, End, Packet, Samples, Scored


class Setup(msgspec.Struct, frozen=True, tag="setup"):
    """The settings, as JSON, under which the input after this record was analysed."""

    settings: str
    sender: Sender


_SAFE_IN_SINGLE_PRECISION = 1e30  # a larger number may overflow, with a warning
RAW_SIGNALS = ("eeg", "accel")  # which may be pruned
type Record = Samples | Counts | Scored | End | Setup | Command


@lru_cache(maxsize=1 << 16)
def digest(text: str) -> str:
    """A short hash that is the same in every process. It stands for a name in keys and in NATS subjects."""
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _narrowed(values: Array) -> Array:
    """The values in single precision, if that changes nothing. The first one usually tells that it would."""
    first = values.item(0) if values.size else 0.0
    would_change = abs(first) < _SAFE_IN_SINGLE_PRECISION and float(np.float32(first)) != first
    if values.dtype == np.float32 or would_change:
        return values
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    return narrow if (narrow == values).all() or np.array_equal(narrow, values, equal_nan=True) else values


def encode_record(record: Record) -> bytes:
    if isinstance(record, Samples) and (narrow := _narrowed(record.values)) is not record.values:
        record = msgspec.structs.replace(record, values=narrow)
    return codec.encode(record)


def decode_record(data: bytes) -> Record:
    return codec.decode(data, Record)


class _OvertakingSamples(Samples, frozen=True, tag="samples"):
    """Samples that were analysed ahead of the slow work before them. They are read back as plain `Samples`."""

    overtakes: bool = True


class _Order(msgspec.Struct):
    """All that is read of a record to tell whether it overtook."""

    overtakes: bool = False


def mark_overtaking(packet: Packet) -> Samples:
    """So that a replay does the work in the same order, and gives the same `seq`."""
    assert isinstance(packet, Samples)
    return _OvertakingSamples(packet.signal, packet.t, packet.layout, packet.values)


def has_overtaken(stored: StoredInput) -> bool:
    return stored.signal in RAW_SIGNALS and msgspec.msgpack.decode(stored.record, type=_Order).overtakes


class StoredInput(NamedTuple):
    """A record that a subject's pipeline has been given."""

    subject: str
    number: int  # counts a subject's records from 1
    received: float  # Unix time
    signal: str  # empty for a record that is not data
    dedup_key: int | None
    record: bytes


class DeferredInput(NamedTuple):
    """A delivery that is stored, but has yet to be analysed."""

    subject: str
    offset: int  # rises for each subject, and is never used again
    received: float
    content: bytes


class StoredUpdate(NamedTuple):
    """An update as clients get it, with the fields that it is looked up by."""

    subject: str
    seq: int
    kind: str
    t: float
    json: str


# Takes up the offset of a deleted subject's update. A journal keeps only the last of these.
BLANK_UPDATE = StoredUpdate(subject="", seq=0, kind="", t=0.0, json="")


class StoredSession(NamedTuple):
    """Where a session begins among a subject's inputs and updates, and all that is needed to analyse it again."""

    subject: str
    id: str
    start: float
    first_input: int
    first_seq: int
    ended: bool
    setup: bytes
    carry_over: bytes  # calibrations, trend and alerts as they stood before its first input


class Checkpoint(NamedTuple):
    """A subject's saved state, so that a restart replays only the input after it."""

    subject: str
    number: int  # of the last input that the state includes
    version: int
    state: bytes
    carry_over: bytes  # unlike the state, every later version reads this


@dataclass
class Batch:
    """The changes of one commit. All that it holds of one subject is stored together or not at all."""

    inputs: list[StoredInput] = field(default_factory=list)
    updates: list[StoredUpdate] = field(default_factory=list)
    sessions: list[StoredSession] = field(default_factory=list)
    checkpoints: list[Checkpoint] = field(default_factory=list)
    models: list[tuple[str, bytes]] = field(default_factory=list)  # (SHA-256, content)
    spectra: list[tuple[str, int, float, bytes]] = field(default_factory=list)  # (subject, seq before it, t, levels)
    values: list[tuple[str, str]] = field(default_factory=list)  # small settings of the service, by key
    pruned: list[tuple[str, int, int]] = field(default_factory=list)  # (subject, after, up to) input numbers
    deferred: list[DeferredInput] = field(default_factory=list)
    resumed: list[tuple[str, int]] = field(default_factory=list)  # (subject, offset), removed after `deferred` is added
    deleted: list[str] = field(default_factory=list)  # digests of subjects' names. All else is stored first.

    def extend(self, later: Batch) -> None:
        for name, items in vars(later).items():
            getattr(self, name).extend(items)

    def __bool__(self) -> bool:
        return any(vars(self).values())


class JournalError(Exception):
    """The journal cannot be written just now."""


class DamagedStoreError(InputError):
    """What was read is not what was stored. The text names what is damaged, and how to save the rest."""


class Journal(Protocol):
    """What the service needs of a store, in SQLite or in JetStream. One thread commits. Any thread may read."""

    @property
    def identity(self) -> str:
        """Stays the same for the life of the store."""

    def commit(self, batch: Batch) -> None:
        """Durable when it returns. `JournalError` means that the storage failed. Any other error is the batch's."""

    def write_ahead(self, batch: Batch) -> None:
        """As durable as `commit` and quicker, but readers do not see it. It raises as `commit` does.

        The next call of either must hold all of this batch. After a crash, opening the journal to write commits it.
        """

    def tidy(self) -> None:
        """Housekeeping that would otherwise fall on some commit. For the thread that commits, when it is idle."""

    def subjects(self) -> list[str]:
        """All that have input, analysed or deferred, and have not been deleted."""

    def models(self) -> dict[str, bytes]: ...

    def sessions(self, subject: str) -> list[StoredSession]: ...

    def checkpoint(self, subject: str) -> Checkpoint | None: ...

    def inputs(self, subject: str, after: int = 0, page_rows: int = ...) -> Iterator[StoredInput]:
        """In order. They are read `page_rows` at a time."""

    def deferred(self, subject: str, after: int, most_bytes: int) -> list[DeferredInput]:
        """The next by offset: at most 500 and as many as fit in `most_bytes`, but at least one if there is any."""

    def deferred_offsets(self, subject: str) -> list[tuple[int, float]]:
        """Offset and arrival of all that is deferred, in order."""

    def updates(self, subject: str, after: int = 0, kinds: Sequence[str] = (), limit: int = 1000) -> list[StoredUpdate]:
        """In order of `seq`."""

    def first_after(self, subject: str, kind: str, seqs: Sequence[int], count: int = 1) -> list[StoredUpdate]:
        """For each of `seqs`, the next `count` updates of a kind. In order, and each once."""

    def latest(self, subject: str, kind: str | None = None, before: int | None = None) -> StoredUpdate | None: ...

    def carry_over(self, subject: str) -> bytes | None: ...

    def dedup_keys(self, subject: str, count: int) -> set[int]:
        """The deduplication keys of the latest `count` inputs."""

    def ages(self, subject: str, after: int, count: int) -> list[tuple[int, float]]:
        """Number and arrival of the next inputs."""

    def recent_inputs(self, subject: str, signal: str, count: int) -> Iterator[StoredInput]:
        """Those of a signal among the latest `count`, newest first."""

    def spectra(self, subject: str, seqs: Sequence[int], count: int) -> list[tuple[int, float, bytes]]:
        """For each of `seqs`, the next `count`."""

    def alerts(
        self, after: int | None = None, before: int | None = None, limit: int = 100
    ) -> list[tuple[int, StoredUpdate]]:
        """All subjects' alert updates with their offsets: forwards from `after`, or else backwards."""

    def value(self, key: str) -> str | None: ...

    def values(self, prefix: str) -> dict[str, str]:
        """Those that are not empty and whose key begins with `prefix`, by the rest of the key."""

    def free_bytes(self) -> int: ...

    def close(self) -> None: ...
