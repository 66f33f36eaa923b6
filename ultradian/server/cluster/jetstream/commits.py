"""A batch as messages of the journal stream. A stored format.

Each shard's share is one message, so it is stored whole or not at all. Raw data, deferred input and checkpoints go
ahead of it as parts, which can be pruned and replaced. The NATS subjects, after `NAME.journal.`, are:

commit.SHARD    a `Commit`
raw.DAY         raw and deferred input, by the Unix day on which it arrived
state.DIGEST    a subject's latest checkpoint
replaces.BUCKET what stands in for commits that were erased with a deleted subject: see `replacements`
part            the parts of a `Commit` that is itself too large for one message
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec

from ultradian.server.cluster.jetstream.chains import Chain, fetch_parts, together
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import LEAD_SHARD, shard_of, shard_of_digest
from ultradian.server.journal.deletion.tombstones import TOMBSTONE_KEY, UNFINISHED_KEY
from ultradian.server.journal.profiles import PROFILE_KEY
from ultradian.server.journal.records import (
    BLANK_UPDATE,
    RAW_SIGNALS,
    Batch,
    Checkpoint,
    DeferredInput,
    StoredInput,
    digest,
)

DAY_S = 86400
_INBOX_KEY = "inbox "
# The fields of a `Batch` whose rows begin with a subject's name
_FIELDS_BY_SUBJECT = ("inputs", "updates", "sessions", "checkpoints", "spectra", "pruned", "deferred", "resumed")


class Commit(msgspec.Struct):
    """One shard's share of a batch, with offsets in place of what was stored ahead of it."""

    batch: Batch
    raw: list[int]  # the offsets of the parts that hold the raw inputs
    states: list[list[int]]  # the same for each checkpoint's state
    deferred: list[int] = []  # the same for the deferred inputs, since format 2


class Rewritten(NamedTuple):
    """A commit without one subject."""

    commit: bytes
    spent_parts: list[int]  # of its raw data, where those took several messages


def inbox_key(shard: int) -> str:
    """The key of the value that says how far the shard's inbox has been read."""
    return f"{_INBOX_KEY}{shard}"


def split(batch: Batch, shard_for_models: int = LEAD_SHARD) -> dict[int, Batch]:
    """Each shard's share of a batch. Model files belong to no subject, so any shard may carry them."""
    shares: dict[int, Batch] = defaultdict(Batch)
    for field in _FIELDS_BY_SUBJECT:
        for row in getattr(batch, field):
            subject = row[0]
            getattr(shares[shard_of(subject)], field).append(row)
    for key, value in batch.values:
        shares[_shard_of_value(key)].values.append((key, value))
    for subject_digest in batch.deleted:
        shares[shard_of_digest(subject_digest)].deleted.append(subject_digest)
    if batch.models:
        shares[shard_for_models].models += batch.models
    return shares


def _shard_of_value(key: str) -> int:
    if key.startswith(_INBOX_KEY):
        return int(key.removeprefix(_INBOX_KEY))
    if key.startswith((PROFILE_KEY, TOMBSTONE_KEY, UNFINISHED_KEY)):
        return shard_of_digest(key.rpartition(" ")[2])
    return LEAD_SHARD


def journal_chain(link: Link, shard: int, has_lease: Callable[[], bool]) -> Chain:
    """The chain of a shard's commits. It has yet to be claimed."""
    prefix = f"{link.name}.journal"
    return Chain(link, link.journal_stream, f"{prefix}.commit.{shard}", f"{prefix}.part", has_lease)


def is_commit(nats_subject: str) -> bool:
    _name, _journal, kind, *_ = nats_subject.split(".")
    return kind == "commit"


async def write(link: Link, chain: Chain, share: Batch) -> int:
    """Store a shard's share, and return the offset of its commit. `share` is used up."""
    latest_by_subject = {checkpoint.subject: checkpoint for checkpoint in share.checkpoints}
    checkpoints = list(latest_by_subject.values())
    raw_inputs = [item for item in share.inputs if item.signal in RAW_SIGNALS]
    raw_offsets, deferred_offsets, *state_offsets = await together(
        _put_prunable(link, chain, raw_inputs),
        _put_prunable(link, chain, share.deferred),
        *(_put_state(link, chain, checkpoint) for checkpoint in checkpoints),
    )
    share.inputs = [item for item in share.inputs if item.signal not in RAW_SIGNALS]
    share.checkpoints = [checkpoint._replace(state=b"") for checkpoint in checkpoints]
    share.deferred = []
    commit = Commit(share, raw=raw_offsets, states=state_offsets, deferred=deferred_offsets)
    return await chain.append(msgspec.msgpack.encode(commit))


async def _put_prunable(link: Link, chain: Chain, items: Sequence[StoredInput | DeferredInput]) -> list[int]:
    """Stores them under the day on which the last of them arrived."""
    if not items:
        return []
    day = int(max(item.received for item in items) // DAY_S)
    return await chain.put_parts(f"{link.name}.journal.raw.{day}", msgspec.msgpack.encode(items))


async def _put_state(link: Link, chain: Chain, checkpoint: Checkpoint) -> list[int]:
    nats_subject = f"{link.name}.journal.state.{digest(checkpoint.subject)}"
    return await chain.put_parts(nats_subject, checkpoint.state, replacing=True)


async def read(link: Link, content: bytes, cached_parts: dict[int, bytes]) -> Batch:
    """The share that `write` stored, less any raw data since pruned. A checkpoint since replaced has no state."""
    commit = msgspec.msgpack.decode(content, type=Commit)
    batch = commit.batch
    raw = await fetch_parts(link, link.journal_stream, commit.raw, cached_parts)
    if raw:
        batch.inputs += msgspec.msgpack.decode(raw, type=list[StoredInput])
    deferred = await fetch_parts(link, link.journal_stream, commit.deferred, cached_parts)
    if deferred:
        batch.deferred += msgspec.msgpack.decode(deferred, type=list[DeferredInput])
    for index, offsets in enumerate(commit.states):
        state = await fetch_parts(link, link.journal_stream, offsets, cached_parts)
        batch.checkpoints[index] = batch.checkpoints[index]._replace(state=state or b"")
    return batch


async def without_subject(link: Link, chain: Chain, content: bytes, subject_digest: str) -> Rewritten | None:
    """None if the commit holds nothing of the subject. Others' raw data that lay with its own are stored again."""

    def is_own(row: Sequence[Any]) -> bool:
        return digest(row[0]) == subject_digest

    commit = msgspec.msgpack.decode(content, type=Commit)
    unchanged = msgspec.msgpack.encode(commit)
    batch = commit.batch
    # Blanks keep the offsets by which webhooks know how far they have come, in a replica that is filled anew.
    batch.updates = [BLANK_UPDATE if is_own(update) else update for update in batch.updates]
    commit.states = [state for saved, state in zip(batch.checkpoints, commit.states, strict=True) if not is_own(saved)]
    for field in _FIELDS_BY_SUBJECT:
        setattr(batch, field, [row for row in getattr(batch, field) if not is_own(row)])
    batch.values = [(key, value) for key, value in batch.values if key != PROFILE_KEY + subject_digest]

    spent_parts: list[int] = []
    for field, rows_type in (("raw", list[StoredInput]), ("deferred", list[DeferredInput])):
        offsets = getattr(commit, field)
        stored = await fetch_parts(link, link.journal_stream, offsets, {})
        rows: Any = msgspec.msgpack.decode(stored, type=rows_type) if stored else []
        if any(map(is_own, rows)):
            setattr(commit, field, await _put_prunable(link, chain, [row for row in rows if not is_own(row)]))
            spent_parts += offsets if len(offsets) > 1 else []
    rewritten = msgspec.msgpack.encode(commit)
    return None if rewritten == unchanged else Rewritten(rewritten, spent_parts)


async def prune_raw(link: Link, before: float) -> None:
    """Remove the raw data of each day that ended before this Unix time."""
    for nats_subject in await link.subjects_in(link.journal_stream, f"{link.name}.journal.raw.*"):
        day = int(nats_subject.rpartition(".")[2])
        if (day + 1) * DAY_S <= before:
            await link.js.purge_stream(link.journal_stream, subject=nats_subject)
