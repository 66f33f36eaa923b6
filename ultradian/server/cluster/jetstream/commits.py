"""A batch as messages in JetStream. A stored format.

Each shard's share is one message of the journal stream, so it is stored whole or not at all. Raw data, deferred input
and checkpoints go ahead of it as parts, which can be pruned and replaced. The NATS subjects, after `NAME.`, are:

journal.commit.SHARD     a `Commit`
journal.replaces.BUCKET  what stands in for commits that were erased with a deleted subject: see `replacements`
journal.part             the parts of a `Commit` that is itself too large for one message
raw.input.SHARD.DAY      raw and deferred input, by the Unix day on which it arrived
raw.state.DIGEST         a subject's latest checkpoint

Up to format 2, the last two were `journal.raw.DAY` and `journal.state.DIGEST`. What lies there stays there.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec

from ultradian.server.cluster.jetstream.chains import Chain, together
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.parts import Parts, PartStore, Reference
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
_RESUME_KEY = "resume "
# The fields of a `Batch` whose rows begin with a subject's name
_FIELDS_BY_SUBJECT = ("inputs", "updates", "sessions", "checkpoints", "spectra", "pruned", "deferred", "resumed")


class Commit(msgspec.Struct):
    """One shard's share of a batch, with offsets in place of what was stored ahead of it."""

    batch: Batch
    raw: Reference  # to the raw inputs
    states: list[Reference]  # to each checkpoint's state
    deferred: Reference = []  # to the deferred inputs, since format 2

    @property
    def has_parts(self) -> bool:
        return bool(self.raw or self.states or self.deferred)


_decode_commit = msgspec.msgpack.Decoder(Commit).decode
_decode_inputs = msgspec.msgpack.Decoder(list[StoredInput]).decode
_decode_deferred = msgspec.msgpack.Decoder(list[DeferredInput]).decode


class Rewritten(NamedTuple):
    """A commit without one subject."""

    commit: bytes
    spent_parts: list[int]  # of its raw data in the journal stream, where those took several messages
    spent_raw_parts: list[int]  # the same in the raw stream


def inbox_key(shard: int) -> str:
    """The key of the value that says how far the shard's inbox has been read."""
    return f"{_INBOX_KEY}{shard}"


def resume_key(shard: int) -> str:
    """The key of the value that says after which offset the shard's next owner must read its commits."""
    return f"{_RESUME_KEY}{shard}"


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
    if key.startswith((_INBOX_KEY, _RESUME_KEY)):
        return int(key.rpartition(" ")[2])
    if key.startswith((PROFILE_KEY, TOMBSTONE_KEY, UNFINISHED_KEY)):
        return shard_of_digest(key.rpartition(" ")[2])
    return LEAD_SHARD


def commit_subject(link: Link, shard: int | str) -> str:
    return f"{link.name}.journal.commit.{shard}"


def input_subject(link: Link, shard: int | str, day: int | str) -> str:
    return f"{link.name}.raw.input.{shard}.{day}"


def state_subject(link: Link, subject_digest: str) -> str:
    return f"{link.name}.raw.state.{subject_digest}"


def journal_chain(link: Link, shard: int, has_lease: Callable[[], bool]) -> Chain:
    """The chain of a shard's commits. It has yet to be claimed."""
    return Chain(link, link.journal_stream, commit_subject(link, shard), f"{link.name}.journal.part", has_lease)


def shard_if_commit(nats_subject: str) -> int | None:
    _name, _journal, kind, *rest = nats_subject.split(".")
    return int(rest[0]) if kind == "commit" else None


async def write(link: Link, parts: PartStore, chain: Chain, shard: int, share: Batch) -> int:
    """Store a shard's share, and return the offset of its commit. `share` is used up."""
    latest_by_subject = {checkpoint.subject: checkpoint for checkpoint in share.checkpoints}
    checkpoints = list(latest_by_subject.values())
    raw_inputs = [item for item in share.inputs if item.signal in RAW_SIGNALS]
    raw = await _put_prunable(link, parts, chain, shard, raw_inputs)
    deferred = await _put_prunable(link, parts, chain, shard, share.deferred)
    states = await together(*(_put_state(link, parts, chain, checkpoint) for checkpoint in checkpoints))
    share.inputs = [item for item in share.inputs if item.signal not in RAW_SIGNALS]
    share.checkpoints = [checkpoint._replace(state=b"") for checkpoint in checkpoints]
    share.deferred = []
    offset = await chain.append(msgspec.msgpack.encode(Commit(share, raw, states, deferred)))
    await together(*(_remove_earlier_states(link, *each) for each in zip(checkpoints, states, strict=True)))
    return offset


async def _put_prunable(
    link: Link, parts: PartStore, chain: Chain, shard: int, items: Sequence[StoredInput | DeferredInput]
) -> Reference:
    """Stores them under the day on which the last of them arrived."""
    if not items:
        return []
    day = int(max(item.received for item in items) // DAY_S)
    return await parts.put(chain, input_subject(link, shard, day), msgspec.msgpack.encode(items))


async def _put_state(link: Link, parts: PartStore, chain: Chain, checkpoint: Checkpoint) -> Reference:
    return await parts.put(chain, state_subject(link, digest(checkpoint.subject)), checkpoint.state)


async def _remove_earlier_states(link: Link, checkpoint: Checkpoint, state: Reference) -> None:
    """Only after the commit, or a writer who is killed before that would leave the next owner no checkpoint at all."""
    if isinstance(state, Parts) and state.offsets[0] > 1:  # JetStream takes 1 for no bound
        nats_subject = state_subject(link, digest(checkpoint.subject))
        with contextlib.suppress(*NATS_ERRORS):  # the next checkpoint makes up for it
            await link.js.purge_stream(link.raw_stream, seq=state.offsets[0], subject=nats_subject)


def decode(content: bytes) -> Commit:
    """A claim has no content, and counts as a commit of nothing."""
    return _decode_commit(content) if content else Commit(Batch(), [], [])


async def add_parts(parts: PartStore, commits: Sequence[Commit]) -> None:
    """Make each one's batch the share that `write` stored, less any raw data since pruned or state since replaced."""
    contents = iter(await parts.get([each for one in commits for each in (one.raw, one.deferred, *one.states)]))
    for commit in commits:
        batch = commit.batch
        if raw := next(contents):
            batch.inputs += _decode_inputs(raw)
        if deferred := next(contents):
            batch.deferred += _decode_deferred(deferred)
        batch.checkpoints = [checkpoint._replace(state=next(contents)) for checkpoint in batch.checkpoints]


async def without_subject(
    link: Link, parts: PartStore, chain: Chain, content: bytes, subject_digest: str
) -> Rewritten | None:
    """None if the commit holds nothing of the subject. Others' raw data that lay with its own are stored again."""

    def is_own(row: Sequence[Any]) -> bool:
        return digest(row[0]) == subject_digest

    commit = decode(content)
    unchanged = msgspec.msgpack.encode(commit)
    batch = commit.batch
    # Blanks keep the offsets by which webhooks know how far they have come, in a replica that is filled anew.
    batch.updates = [BLANK_UPDATE if is_own(update) else update for update in batch.updates]
    commit.states = [state for saved, state in zip(batch.checkpoints, commit.states, strict=True) if not is_own(saved)]
    for field in _FIELDS_BY_SUBJECT:
        setattr(batch, field, [row for row in getattr(batch, field) if not is_own(row)])
    batch.values = [(key, value) for key, value in batch.values if key != PROFILE_KEY + subject_digest]

    shard = shard_of_digest(subject_digest)
    spent_parts: list[int] = []
    spent_raw_parts: list[int] = []
    for field, decode_rows in (("raw", _decode_inputs), ("deferred", _decode_deferred)):
        reference = getattr(commit, field)
        (stored,) = await parts.get([reference])
        rows: Any = decode_rows(stored) if stored else []
        if any(map(is_own, rows)):
            others = [row for row in rows if not is_own(row)]
            setattr(commit, field, await _put_prunable(link, parts, chain, shard, others))
            if isinstance(reference, Parts):
                spent_raw_parts += reference.offsets if len(reference.offsets) > 1 else []
            else:
                spent_parts += reference if len(reference) > 1 else []
    rewritten = msgspec.msgpack.encode(commit)
    return None if rewritten == unchanged else Rewritten(rewritten, spent_parts, spent_raw_parts)


async def prune_raw(link: Link, before: float) -> None:
    """Remove the raw data of each day that ended before this Unix time."""
    places = {link.raw_stream: input_subject(link, "*", "*"), link.journal_stream: f"{link.name}.journal.raw.*"}
    for stream, pattern in places.items():
        for nats_subject in await link.subjects_in(stream, pattern):
            day = int(nats_subject.rpartition(".")[2])
            if (day + 1) * DAY_S <= before:
                await link.js.purge_stream(stream, subject=nats_subject)
