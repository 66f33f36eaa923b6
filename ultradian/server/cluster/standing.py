"""How a worker stands in its cluster: what keeps it from JetStream or from its shards, and what it holds."""

import time
from collections.abc import Callable

from ultradian.server.cluster.jetstream.link import Link
from ultradian.server.cluster.jetstream.shards import SHARDS
from ultradian.server.cluster.members import Members
from ultradian.server.cluster.outage import Outage
from ultradian.server.cluster.relay import Relay
from ultradian.server.cluster.replica.nats_journal import NatsJournal
from ultradian.server.faults import Fault

_SILENT_JETSTREAM_S = 3.0


class Standing:
    """For any thread. `relays` are those that the worker runs just now, and `wants` tells which shards it should."""

    def __init__(
        self,
        worker_id: str,
        link: Link,
        journal: NatsJournal,
        members: Members,
        relays: set[Relay],
        wants: Callable[[int], bool],
    ) -> None:
        self._id = worker_id
        self._link = link
        self._journal = journal
        self._members = members
        self._relays = relays
        self._wants = wants
        self._outage = Outage()

    def troubles(self) -> list[str]:
        """Why the worker is not healthy."""
        reasons = [self._outage.trouble or self.nats_trouble()]
        if self._id not in self._members.alive:
            reasons.append("this worker is not among the living")
        reasons.append(self._journal.replica_trouble)
        reasons.append(self._write_trouble())
        return [reason for reason in reasons if reason]

    def urgent_faults(self) -> list[Fault]:
        """Those that must be told without the journal. Call it often, since it times them."""
        return self._outage.update(self.nats_trouble() or self._shard_trouble())

    def gauges(self) -> dict[str, tuple[str, float]]:
        """For `/metrics`: the help text and the value of each, by name."""
        assigned = list(self._members.owners.values()).count(self._id)
        fetching = len(self._journal.holdings.unfinished)
        return {
            "workers": ("Workers alive", len(self._members.alive)),
            "shards": (f"Shards that this worker holds, of {len(SHARDS)}", len(self._journal.chains)),
            "shards_assigned": ("Shards that it should hold", assigned),
            "shards_fetching": ("Shards whose earlier raw input it is fetching", fetching),
        }

    def nats_trouble(self) -> str | None:
        if not self._link.client.is_connected:
            return "there is no connection to NATS"
        if time.monotonic() - self._members.refreshed_at > _SILENT_JETSTREAM_S:
            return "JetStream does not answer, as happens without a majority of its servers"
        return None

    def _shard_trouble(self) -> str | None:
        """Why subjects go unserved though NATS answers, if they do."""
        if self._journal.replica_trouble and not self._members.alive:
            return f"it {self._journal.replica_trouble}, and no other worker can take them"
        if self._journal.waiting_shards:
            return "it is still fetching their raw input from JetStream"
        lacks_a_shard = any(self._wants(shard) and not self._journal.holds(shard) for shard in SHARDS)
        if lacks_a_shard or self._write_trouble():
            return "this worker cannot write to JetStream"
        return None

    def _write_trouble(self) -> str | None:
        """Why a write is stuck, if one is. Other threads ask too, so it looks at copies."""
        troubles = [chain.trouble for chain in self._journal.chains.copy().values()]
        troubles += [relay.trouble for relay in self._relays.copy()]
        return next((trouble for trouble in troubles if trouble), None)
