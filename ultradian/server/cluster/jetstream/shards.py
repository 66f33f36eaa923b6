"""Which shard a subject is in, and which worker a shard should be with."""

import hashlib
import math
from collections import Counter
from collections.abc import Collection
from functools import lru_cache

from ultradian.stream.packets import SERVICE

SHARDS = range(32)  # part of the stored format


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@lru_cache(maxsize=1 << 16)
def shard_of(subject: str) -> int:
    return int(digest(subject), 16) % len(SHARDS)


LEAD_SHARD = shard_of(SERVICE)  # its owner does what only one worker may


def assignment(workers: Collection[str]) -> dict[int, str]:
    """The same on every worker. Shares are even, and few shards move when a worker comes or goes."""
    owners: dict[int, str] = {}
    counts = Counter[str]()
    for _, shard, worker in sorted((digest(f"{s} {w}"), s, w) for s in SHARDS for w in workers):
        if shard not in owners and counts[worker] < math.ceil(len(SHARDS) / len(workers)):
            owners[shard] = worker
            counts[worker] += 1
    return owners
