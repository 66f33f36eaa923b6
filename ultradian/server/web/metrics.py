"""The service's numbers, for Prometheus."""

from collections import Counter
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ultradian.server.engine import Engine
from ultradian.server.web.hub import Hub
from ultradian.stream.packets import SERVICE

Gauges = Callable[[], dict[str, tuple[str, float]]]  # further ones by name, with their help


class _ServiceCollector(Collector):
    def __init__(self, engine: Engine, hub: Hub, gauges: Gauges) -> None:
        self._engine = engine
        self._hub = hub
        self._gauges = gauges

    def collect(self) -> Iterator[Metric]:
        engine = self._engine
        subjects = list(self._engine.subjects.copy().values())
        yield GaugeMetricFamily("ultradian_subjects", "Known subjects", sum(s.name != SERVICE for s in subjects))
        yield GaugeMetricFamily("ultradian_alerts", "Alerts not resolved", sum(len(s.shown_alerts) for s in subjects))
        yield GaugeMetricFamily("ultradian_lag_seconds", "How long the oldest packet has waited", engine.lag_s)
        yield GaugeMetricFamily("ultradian_unstored_bytes", "Held in memory for the journal", engine.store.held_bytes)
        yield GaugeMetricFamily("ultradian_disk_free_bytes", "Room for the journal", engine.journal.free_bytes())
        yield GaugeMetricFamily("ultradian_websocket_clients", "Connected clients", len(self._hub.subscriptions))
        yield GaugeMetricFamily("ultradian_backlog_packets", "Packets received and not yet analysed", engine.backlog)
        yield GaugeMetricFamily("ultradian_backlog_subjects", "Subjects whose slow updates wait", engine.unsettled)
        yield CounterMetricFamily("ultradian_busy_seconds", "Time spent analysing and storing", engine.busy_s)
        yield CounterMetricFamily("ultradian_packets", "Input records stored", engine.committer.packets)
        yield CounterMetricFamily("ultradian_updates", "Updates made", engine.committer.updates)
        yield CounterMetricFamily("ultradian_refused", "Messages and streams refused", engine.problems.total)
        yield CounterMetricFamily(
            "ultradian_faults", "Faults of ours that were contained", engine.problems.total_faults
        )
        for name, (text, value) in self._gauges().items():
            yield GaugeMetricFamily(f"ultradian_{name}", text, value)
        totals = Counter({"duplicate": 0, "late": 0, "stray": 0})
        for subject in subjects:
            totals.update(subject.pipeline.ledger.dropped.copy())
        dropped = CounterMetricFamily("ultradian_dropped_packets", "Packets stored but left out", labels=["reason"])
        for reason, count in totals.items():
            dropped.add_metric([reason], count)
        yield dropped


def metrics_registry(engine: Engine, hub: Hub, gauges: Gauges) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_ServiceCollector(engine, hub, gauges))
    ProcessCollector(registry=registry)
    return registry
