"""A batch as messages of the journal stream. A stored format.

Each shard's share is one message, so it is stored whole or not at all. Raw data, deferred input and checkpoints go
ahead of it as parts, which can be pruned and replaced. The NATS subjects, after `NAME.journal.`, are:

commit.SHARD    a `Commit`
raw.DAY         raw and deferred input, by the Unix day on which it arrived
state.DIGEST    a subject's latest checkpoint
part            the parts of a `Commit` that is itself too large for one message
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import msgspec

from ultradian.server.cluster.jetstream.chains import Chain, fetch_parts, together
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import LEAD_SHARD, shard_of, shard_of_digest
from ultradian.server.journal.profiles import PROFILE_KEY
from ultradian.server.journal.records import RAW_SIGNALS, Batch, Checkpoint, DeferredInput, StoredInput, digest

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
    if batch.models:
        shares[shard_for_models].models += batch.models
    return shares


def _shard_of_value(key: str) -> int:
    if key.startswith(_INBOX_KEY):
        return int(key.removeprefix(_INBOX_KEY))
    if key.startswith(PROFILE_KEY):
        return shard_of_digest(key.removeprefix(PROFILE_KEY))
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


async def prune_raw(link: Link, before: float) -> None:
    """Remove the raw data of each day that ended before this Unix time."""
    for nats_subject in await link.subjects_in(link.journal_stream, f"{link.name}.journal.raw.*"):
        day = int(nats_subject.rpartition(".")[2])
        if (day + 1) * DAY_S <= before:
            await link.js.purge_stream(link.journal_stream, subject=nats_subject)
