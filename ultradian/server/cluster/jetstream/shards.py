"""Which shard a subject is in, and which worker a shard should be with."""

import math
from collections import Counter
from collections.abc import Collection
from functools import lru_cache
from itertools import product

from ultradian.server.journal.records import digest
from ultradian.stream.packets import SERVICE

SHARDS = range(32)  # part of the stored format
_BROKER_SHARDS = 4  # reading a broker counts as so many. It costs more, but the others' disks pay for each.


def shard_of_digest(subject_digest: str) -> int:
    return int(subject_digest, 16) % len(SHARDS)


@lru_cache(maxsize=1 << 16)
def shard_of(subject: str) -> int:
    return shard_of_digest(digest(subject))


LEAD_SHARD = shard_of(SERVICE)  # its owner does what only one worker may, such as calling webhooks


def assignment(workers: Collection[str], broker_readers: Collection[str] = ()) -> dict[int, str]:
    """The worker for each shard, by rendezvous hashing with a limit on each worker's share.

    Every worker comes to the same answer. Shares are even, but for those who read a broker, and few shards move
    when a worker comes or goes.

    An id is its replica's name, a hyphen and a token for the run. Only the name counts, so that a worker which is
    started again gets the shards whose raw input it has.
    """
    if not workers:
        return {}
    largest_share = math.ceil((len(SHARDS) + _BROKER_SHARDS * len(broker_readers)) / len(workers))
    names = {worker: worker.partition("-")[0] for worker in workers}
    ranked = sorted((digest(f"{shard} {names[worker]}"), shard, worker) for shard, worker in product(SHARDS, workers))
    owners: dict[int, str] = {}
    shares = Counter(dict.fromkeys(broker_readers, _BROKER_SHARDS))
    for _, shard, worker in ranked:
        if shard not in owners and shares[worker] < largest_share:
            owners[shard] = worker
            shares[worker] += 1
    return owners
