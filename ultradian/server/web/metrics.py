"""The service's numbers, for Prometheus."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ultradian.server.engine.subject.snapshot import Snapshots
from ultradian.server.engine.thread import EngineLoad
from ultradian.server.journal.store import Store
from ultradian.server.problems import Problems
from ultradian.server.web.hub import Hub
from ultradian.stream.packets import SERVICE


@dataclass(eq=False, kw_only=True)
class ServiceMetrics(Collector):
    """Reads its numbers at each scrape. `more_gauges` gives a worker's own, as (help, value) by name."""

    snapshots: Snapshots
    load: Callable[[], EngineLoad]
    store: Store
    problems: Problems
    hub: Hub
    more_gauges: Callable[[], dict[str, tuple[str, float]]]

    def registry(self) -> CollectorRegistry:
        """These metrics, and the usual ones of the process."""
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        return registry

    def collect(self) -> Iterator[Metric]:
        yield from self._of_subjects()
        yield from self._of_engine()
        yield from self._of_service()

    def _of_subjects(self) -> Iterator[Metric]:
        snapshots = self.snapshots.all()
        subjects = sum(snapshot.subject != SERVICE for snapshot in snapshots)
        alerts = sum(len(snapshot.alerts) for snapshot in snapshots)
        yield GaugeMetricFamily("ultradian_subjects", "Known subjects", subjects)
        yield GaugeMetricFamily("ultradian_alerts", "Alerts not resolved", alerts)

        totals = Counter({"duplicate": 0, "late": 0, "stray": 0})
        for snapshot in snapshots:
            totals.update(snapshot.dropped)
        dropped = CounterMetricFamily("ultradian_dropped_packets", "Packets stored but left out", labels=["reason"])
        for reason, count in totals.items():
            dropped.add_metric([reason], count)
        yield dropped

    def _of_engine(self) -> Iterator[Metric]:
        load = self.load()
        yield GaugeMetricFamily("ultradian_lag_seconds", "How long the oldest packet has waited", load.lag_s)
        yield GaugeMetricFamily(
            "ultradian_backlog_packets", "Packets received and not yet analysed", load.backlog_packets
        )
        yield GaugeMetricFamily(
            "ultradian_backlog_subjects", "Subjects whose slow updates wait", load.unsettled_subjects
        )
        yield CounterMetricFamily("ultradian_busy_seconds", "Time spent analysing and storing", load.busy_s)
        yield CounterMetricFamily("ultradian_packets", "Input records stored", load.packets)
        yield CounterMetricFamily("ultradian_updates", "Updates made", load.updates)

    def _of_service(self) -> Iterator[Metric]:
        store = self.store
        problems = self.problems
        yield GaugeMetricFamily("ultradian_unstored_bytes", "Held in memory for the journal", store.held_bytes)
        yield GaugeMetricFamily("ultradian_disk_free_bytes", "Room for the journal", store.journal.free_bytes())
        yield GaugeMetricFamily("ultradian_websocket_clients", "Connected clients", len(self.hub.subscriptions))
        yield CounterMetricFamily("ultradian_refused", "Messages and streams refused", problems.total)
        yield CounterMetricFamily("ultradian_faults", "Faults of ours that were contained", problems.total_faults)
        for name, (help_text, value) in self.more_gauges().items():
            yield GaugeMetricFamily(f"ultradian_{name}", help_text, value)
