"""The technical alerts that only a wall clock can raise."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ultradian.online.rules.state import NO_DATA, Raise, Resolve, no_data_key
from ultradian.server.config import Config
from ultradian.server.engine.subject import Subject
from ultradian.server.faults import Fault

_GRACE_S = {"broker-lost": 3.0, "worker-lost": 10.0, "overload": 30.0}  # how long a fault must last to be an alert
_OVERLOAD_LAG_S = 5.0
_DISK_HYSTERESIS = 1.1


class ServiceHealth(NamedTuple):
    """What the service's alerts go by. Among several workers, the worst."""

    lag_s: float
    free_bytes: int
    missing_workers: int = 0
    store_trouble: str | None = None
    broker_trouble: str | None = None
    faults: Sequence[Fault] = ()  # as the parts report them


class Watchdog:
    """Time during which the service was not running, or the broker was down, does not count towards `no-data`."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._running_since = time.time()
        self._broker_up_since = time.time()
        self._adopted_at: dict[str, float] = {}
        self._resumed_at: dict[str, float] = {}  # when a subject's last outage ended
        self._faulty_since: dict[str, float] = {}

    def start(self) -> None:
        self._running_since = time.time()

    def adopt(self, subject: str) -> None:
        self._adopted_at[subject] = time.time()

    def note_broker_down(self, now: float) -> None:
        self._broker_up_since = now

    def service_alerts(self, service: Subject, health: ServiceHealth, now: float) -> list[Raise | Resolve]:
        firing = service.pipeline.alerter.lasting_keys()
        faults = {fault.key: fault for fault in self._faults(health, "disk-low" in firing)}
        self._faulty_since = {key: self._faulty_since.get(key, now) for key in faults}
        commands: list[Raise | Resolve] = [Resolve(key) for key in firing if key not in faults]
        for key, fault in faults.items():
            if key not in firing and now - self._faulty_since[key] >= _GRACE_S.get(fault.name, 0.0):
                commands.append(Raise(key, fault.name, fault.severity, fault.message))
        return commands

    def _faults(self, health: ServiceHealth, disk_was_low: bool) -> Iterator[Fault]:
        workers = self._config.nats.workers
        free_mb = health.free_bytes / 1e6
        if health.broker_trouble:
            yield Fault("broker-lost", "critical", f"There is {health.broker_trouble}.")
        if health.missing_workers:
            yield Fault("worker-lost", "warning", f"{workers - health.missing_workers} of {workers} workers run.")
        if free_mb < self._config.file.limits.min_free_mb * (_DISK_HYSTERESIS if disk_was_low else 1):
            yield Fault("disk-low", "warning", f"Only {free_mb:.0f} MB are free for the journal.")
        if health.store_trouble:
            yield Fault(
                "store-failing", "critical", f"The service {health.store_trouble}. New data are only in memory."
            )
        if health.lag_s > _OVERLOAD_LAG_S:
            yield Fault("overload", "warning", f"The service is {health.lag_s:.0f} s behind its input.")
        yield from health.faults

    def no_data_alert(self, subject: Subject, heard_up_to: float) -> Raise | Resolve | None:
        """The next change to the subject's `no-data`. One outage is one alert, however many signals it takes away."""
        name = subject.name
        pipeline = subject.pipeline
        limit_s = self._config.subject(name).no_data_after
        alerted = pipeline.alerter.silent_signals()
        oldest = min([status.received for status in subject.notes.signals.values()], default=0.0)
        if heard_up_to - oldest <= limit_s and not alerted:
            return None  # as for nearly every subject, twice a second
        running_since = max(self._running_since, self._adopted_at.get(name, 0.0))
        broker_since = self._broker_up_since if subject.is_brokered else 0.0
        since = max(running_since, broker_since, self._resumed_at.get(name, 0.0))
        is_waiting = pipeline.session is None and not pipeline.alerter.keeps_watching
        if is_waiting:
            return self._waiting_alert(subject, heard_up_to - since > limit_s)
        if pipeline.alerter.keeps_watching and not subject.notes.signals:
            if alerted or heard_up_to - since <= limit_s:
                return None
            message = f"No data have come in the {limit_s:g} s since the service started."
            return Raise(no_data_key(""), NO_DATA, "critical", message)
        signals = subject.notes.signals if pipeline.in_session or pipeline.alerter.keeps_watching else {}
        for signal in sorted(alerted - {""}):
            if signal not in signals or signals[signal].received > max(running_since, heard_up_to - limit_s):
                return Resolve(no_data_key(signal))
        newest = max((status.received for status in signals.values()), default=0.0)
        all_are_silent = any(newest - signals[signal].received < limit_s for signal in alerted & set(signals))
        for signal, status in signals.items():
            is_silent = heard_up_to - max(since, status.received) > limit_s + status.duration_s
            is_same_outage = all_are_silent or (alerted and status.received < newest - limit_s)
            if is_silent and signal not in alerted and not is_same_outage:
                return Raise(no_data_key(signal), NO_DATA, "critical", f"No {signal} data for {limit_s:g} s.", signal)
        return None

    def _waiting_alert(self, subject: Subject, is_overdue: bool) -> Raise | Resolve | None:
        """A configured subject that has not begun is no emergency, but a misspelt stream's name looks just the same."""
        is_configured = subject.name in self._config.file.subjects
        firing = [alert for alert in subject.alerts.values() if alert.name == NO_DATA]
        if firing and (not is_configured or firing[0].severity != "info"):  # as an earlier version raised it
            return Resolve(no_data_key(""))
        if is_configured and is_overdue and not firing:
            message = "It is waiting for its first data. If its device is on, check the name of its stream or topic."
            return Raise(no_data_key(""), NO_DATA, "info", message)
        return None

    def note_resumed(self, subject: str, heard_up_to: float) -> None:
        """The subject's other signals get the usual time to come back too."""
        self._resumed_at[subject] = heard_up_to
