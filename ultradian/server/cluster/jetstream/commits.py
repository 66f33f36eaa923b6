"""A batch as messages of the journal stream. A stored format.

Each shard's share is one message, so it is stored whole or not at all. Raw data, deferred input and checkpoints go
ahead of it in messages of their own, which can be pruned and replaced.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import msgspec

from ultradian.server.cluster.jetstream.chains import Chain, fetch, together
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import LEAD_SHARD, digest, shard_of
from ultradian.server.journal.records import RAW_SIGNALS, Batch, DeferredInput, StoredInput

DAY_S = 86400
_BY_SUBJECT = ("inputs", "updates", "sessions", "checkpoints", "spectra", "pruned", "deferred", "resumed")
_INBOX_KEY = "inbox "


class Commit(msgspec.Struct):
    batch: Batch
    raw: list[int]  # the places of the raw inputs
    states: list[list[int]]  # and of each checkpoint's state
    deferred: list[int] = []  # and of the deferred inputs, since format 2


def inbox_key(shard: int) -> str:
    """Of the value that says how far the shard's inbox has been worked off."""
    return f"{_INBOX_KEY}{shard}"


def split(batch: Batch, any_shard: int = LEAD_SHARD) -> dict[int, Batch]:
    shares: dict[int, Batch] = defaultdict(Batch)
    for name in _BY_SUBJECT:
        for row in getattr(batch, name):
            getattr(shares[shard_of(row[0])], name).append(row)
    for key, value in batch.values:
        shard = int(key.removeprefix(_INBOX_KEY)) if key.startswith(_INBOX_KEY) else LEAD_SHARD
        shares[shard].values.append((key, value))
    if batch.models:
        shares[any_shard].models += batch.models
    return shares


def journal_chain(link: Link, shard: int, has_lease: Callable[[], bool]) -> Chain:
    return Chain(link, link.journal, f"{link.name}.journal.commit.{shard}", f"{link.name}.journal.part", has_lease)


def is_commit(subject: str) -> bool:
    return subject.split(".")[2] == "commit"


async def _put_prunable(link: Link, chain: Chain, items: Sequence[StoredInput | DeferredInput]) -> list[int]:
    """Under the day on which the last of them arrived."""
    if not items:
        return []
    day = int(max(item.received for item in items) // DAY_S)
    return await chain.put(f"{link.name}.journal.raw.{day}", msgspec.msgpack.encode(items))


async def write(link: Link, chain: Chain, share: Batch) -> int:
    """Uses `share` up, and gives the place of its commit."""
    latest = {checkpoint.subject: checkpoint for checkpoint in share.checkpoints}
    raw, deferred, *states = await together(
        _put_prunable(link, chain, [item for item in share.inputs if item.signal in RAW_SIGNALS]),
        _put_prunable(link, chain, share.deferred),
        *(
            chain.put(f"{link.name}.journal.state.{digest(name)}", c.state, replacing=True)
            for name, c in latest.items()
        ),
    )
    share.inputs = [item for item in share.inputs if item.signal not in RAW_SIGNALS]
    share.checkpoints = [checkpoint._replace(state=b"") for checkpoint in latest.values()]
    share.deferred = []
    return await chain.append(msgspec.msgpack.encode(Commit(share, raw, states, deferred)))


async def read(link: Link, content: bytes, at_hand: dict[int, bytes]) -> Batch:
    """Without the raw data that have been pruned. A checkpoint that has been replaced has no state."""
    commit = msgspec.msgpack.decode(content, type=Commit)
    batch = commit.batch
    if raw := await fetch(link, link.journal, commit.raw, at_hand):
        batch.inputs += msgspec.msgpack.decode(raw, type=list[StoredInput])
    if deferred := await fetch(link, link.journal, commit.deferred, at_hand):
        batch.deferred += msgspec.msgpack.decode(deferred, type=list[DeferredInput])
    for number, offsets in enumerate(commit.states):
        state = await fetch(link, link.journal, offsets, at_hand)
        batch.checkpoints[number] = batch.checkpoints[number]._replace(state=state or b"")
    return batch


async def prune_raw(link: Link, before: float) -> None:
    """Whole days that ended before this Unix time."""
    for subject in await link.subjects_in(link.journal, f"{link.name}.journal.raw.*"):
        if (int(subject.rpartition(".")[2]) + 1) * DAY_S <= before:
            await link.js.purge_stream(link.journal, subject=subject)
