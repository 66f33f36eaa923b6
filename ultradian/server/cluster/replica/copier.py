"""Copies from JetStream what a replica has left out of one shard's commits."""

import asyncio
import contextlib
import math
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable

import msgspec

from ultradian.server.cluster.jetstream import commits
from ultradian.server.cluster.jetstream.commits import Commit
from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.parts import PartStore, Reference
from ultradian.server.cluster.jetstream.replacements import StoredCommits
from ultradian.server.cluster.jetstream.shard_reader import read_shard
from ultradian.server.cluster.replica.file import STATE_KEY, ReplicaFile
from ultradian.server.journal.deletion.tombstones import ERASING_KEY, is_being_deleted, read_tombstone
from ultradian.server.journal.records import Batch, Checkpoint, DeferredInput, StoredInput, digest

_LONGEST_PAUSE_S = 1.0


class Copier:
    """It takes the file's turn for each write. What it copies may overlap what the file has."""

    def __init__(self, link: Link, file: ReplicaFile, parts: PartStore) -> None:
        self._link = link
        self._file = file
        self._parts = parts

    async def copy_recent(self, shard: int, after: int, up_to: int) -> None:
        """The raw and the deferred input of the commits between two offsets."""
        async with contextlib.aclosing(self._read(shard, after, up_to, with_deferred=True)) as batches:
            async for batch in batches:
                await self._write_new(batch)

    async def copy_history(
        self, shard: int, after: int, up_to: int, since: float, is_awaited: Callable[[], bool]
    ) -> None:
        """Only the raw input that arrived from the Unix time `since` on. What was deferred here has been analysed.

        Unless it `is_awaited`, it leaves live subjects at least half of the time.
        """
        began = time.monotonic()
        async with contextlib.aclosing(self._read(shard, after, up_to, with_deferred=False)) as batches:
            async for batch in batches:
                batch.inputs = [item for item in batch.inputs if item.received >= since]
                await self._write_new(batch)
                if not is_awaited():
                    await asyncio.sleep(min(time.monotonic() - began, _LONGEST_PAUSE_S))
                began = time.monotonic()

    async def drop_deferred(self, shard: int) -> None:
        file = self._file
        async with file.turn:
            rows = [(name, offset) for name in file.subjects_of(shard) for offset, _ in file.deferred_offsets(name)]
            if rows:
                await file.write(Batch(resumed=rows))

    async def checkpoints_with_states(self, shard: int) -> list[Checkpoint]:
        """Those that the replica has without their states."""
        file = self._file
        checkpoints = []
        references: list[Reference] = []
        for subject in file.subjects_of(shard):
            checkpoint = file.checkpoint(subject)
            reference = file.value(STATE_KEY + digest(subject))
            if checkpoint and not checkpoint.state and reference:
                checkpoints.append(checkpoint._replace(carry_over=file.carry_over(subject) or b""))
                references.append(msgspec.json.decode(reference, type=Reference))
        states = await self._parts.get(references)
        return [checkpoint._replace(state=state) for checkpoint, state in zip(checkpoints, states, strict=True)]

    def _read(self, shard: int, after: int, up_to: int, with_deferred: bool) -> AsyncGenerator[Batch]:
        async def load(stored: StoredCommits) -> Batch:
            inputs_only = []
            for _shard, content in stored.values():
                commit = commits.decode(content)
                removals = Batch(pruned=commit.batch.pruned, resumed=commit.batch.resumed if with_deferred else [])
                inputs_only.append(Commit(removals, commit.raw, [], commit.deferred if with_deferred else []))
            await commits.add_parts(self._parts, inputs_only)
            batch = Batch()
            for commit in inputs_only:
                batch.extend(commit.batch)
            return batch

        return read_shard(self._link, shard, after, up_to, load)

    async def _write_new(self, batch: Batch) -> None:
        if not batch:
            return
        async with self._file.turn:
            await asyncio.to_thread(_leave_only_new, self._file, batch)
            if batch:
                await self._file.write(batch)


def _leave_only_new(file: ReplicaFile, batch: Batch) -> None:
    """Take out the rows that the file has already, and those of a subject that has been deleted since."""
    inputs: dict[str, list[StoredInput]] = defaultdict(list)
    for item in batch.inputs:
        inputs[item.subject].append(item)
    batch.inputs = []
    for subject, items in inputs.items():
        numbers = [item.number for item in items]
        present = file.numbers_between(subject, min(numbers), max(numbers))
        if file.value(ERASING_KEY + digest(subject)):
            present = set()  # those are a deleted namesake's, and make way
        deleted_at = _deleted_at(file, subject)
        batch.inputs += [item for item in items if item.number not in present and item.received > deleted_at]

    deferred: dict[str, list[DeferredInput]] = defaultdict(list)
    for row in batch.deferred:
        deferred[row.subject].append(row)
    batch.deferred = []
    for subject, rows in deferred.items():
        present = {offset for offset, _received in file.deferred_offsets(subject)}
        deleted_at = _deleted_at(file, subject)
        batch.deferred += [row for row in rows if row.offset not in present and row.received > deleted_at]


def _deleted_at(file: ReplicaFile, subject: str) -> float:
    """The Unix time up to which input under this name belongs to a deleted subject."""
    if is_being_deleted(file, subject):
        return math.inf
    tombstone = read_tombstone(file, digest(subject))
    return tombstone.time if tombstone else -math.inf
