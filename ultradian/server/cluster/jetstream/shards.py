"""Which shard a subject is in, and which worker a shard should be with."""

import hashlib
import math
from collections import Counter
from collections.abc import Collection
from functools import lru_cache
from itertools import product

from ultradian.stream.packets import SERVICE

SHARDS = range(32)  # part of the stored format


def digest(text: str) -> str:
    """A short hash that is the same in every process, and may be used in a NATS subject."""
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@lru_cache(maxsize=1 << 16)
def shard_of(subject: str) -> int:
    return int(digest(subject), 16) % len(SHARDS)


LEAD_SHARD = shard_of(SERVICE)  # its owner does what only one worker may, such as calling webhooks


def assignment(workers: Collection[str]) -> dict[int, str]:
    """The worker for each shard, by rendezvous hashing with a limit on each worker's share.

    Every worker comes to the same answer. Shares are even, and few shards move when a worker comes or goes.
    """
    if not workers:
        return {}
    largest_share = math.ceil(len(SHARDS) / len(workers))
    ranked = sorted((digest(f"{shard} {worker}"), shard, worker) for shard, worker in product(SHARDS, workers))
    owners: dict[int, str] = {}
    shares = Counter[str]()
    for _, shard, worker in ranked:
        if shard not in owners and shares[worker] < largest_share:
            owners[shard] = worker
            shares[worker] += 1
    return owners
