"""The technical alerts that only a wall clock can raise, and the pruning of old raw data."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from ultradian.online.alerts import Raise, Resolve
from ultradian.online.rules import Severity
from ultradian.server.config import Config
from ultradian.server.faults import Fault
from ultradian.server.journal import Journal
from ultradian.server.subject import Subject

_BROKER_GRACE_S, _WORKER_GRACE_S = 3.0, 10.0
_OVERLOAD_LAG_S, _OVERLOAD_FOR_S = 5.0, 30.0
_PRUNE_ROWS = 2000


class Vitals(NamedTuple):
    """What the service's alerts go by. Among several workers, the worst."""

    lag_s: float
    free_bytes: int
    missing_workers: int = 0


class Watchdog:
    def __init__(
        self,
        config: Config,
        journal: Journal,
        broker_trouble: Callable[[], str | None],
        faults: Callable[[], list[Fault]] = list,
    ) -> None:
        self._faults = faults
        self._config, self._journal, self._broker_trouble = config, journal, broker_trouble
        self._awake_since = self._broker_since = time.time()
        self._heard_since: dict[str, float] = {}
        self._troubled_since: dict[str, float] = {}
        self._patient_since: dict[str, float] = {}
        self._pruned_to: dict[str, int] = {}

    def wake(self) -> None:
        """Nobody is blamed for the time that we could not hear them."""
        self._awake_since = time.time()

    def begin_to_hear(self, subject: str) -> None:
        self._heard_since[subject] = time.time()

    def note_broker(self, now: float) -> None:
        if self._broker_trouble():
            self._broker_since = now

    def service_alerts(
        self, service: Subject, store_trouble: str | None, vitals: Vitals, now: float
    ) -> Iterator[Raise | Resolve]:
        active, broker = service.pipeline.alerter.state.active, self._broker_trouble()
        (lag_s, free_bytes, missing), workers = vitals, self._config.nats.workers
        free_mb, least_mb = free_bytes / 1e6, self._config.file.limits.min_free_mb
        low = free_mb < least_mb * (1.1 if "disk-low" in active else 1)
        checks: tuple[tuple[str, Severity, float, object], ...] = (
            ("broker-lost", "critical", _BROKER_GRACE_S, broker and f"There is {broker}."),
            ("worker-lost", "warning", _WORKER_GRACE_S, missing and f"{workers - missing} of {workers} workers run."),
            ("disk-low", "warning", 0.0, low and f"Only {free_mb:.0f} MB are free for the journal."),
            (
                "store-failing",
                "critical",
                0.0,
                store_trouble and f"The service {store_trouble}. New data are only in memory.",
            ),
            (
                "overload",
                "warning",
                _OVERLOAD_FOR_S,
                lag_s > _OVERLOAD_LAG_S and f"The service is {lag_s:.0f} s behind its input.",
            ),
        )
        for name, severity, grace_s, message in checks:
            if not message:
                self._troubled_since.pop(name, None)
                if name in active:
                    yield Resolve(name)
            elif now - self._troubled_since.setdefault(name, now) >= grace_s and name not in active:
                yield Raise(name, name, severity, str(message))
        faults = {f"fault\n{fault.name}": fault for fault in self._faults()}
        yield from (Raise(key, *fault) for key, fault in faults.items() if key not in active)
        yield from (Resolve(key) for key in active if key.startswith("fault\n") and key not in faults)

    def silences(self, subject: Subject, heard_up_to: float) -> Iterator[Raise | Resolve]:
        """One alert for one outage, however many signals it takes away."""
        name, pipeline, limit_s = subject.name, subject.pipeline, self._config.subject(subject.name).no_data_after
        oldest = min([status.received for status in subject.notes.signals.values()], default=0.0)
        if heard_up_to - oldest <= limit_s and not pipeline.alerter.state.active:
            return  # as for nearly every subject, twice a second
        active = {key.partition("\n")[2] for key in pipeline.alerter.state.active if key.startswith("no-data\n")}
        awake_since = max(self._awake_since, self._heard_since.get(name, 0.0))
        since = max(awake_since, self._patient_since.get(name, 0.0), self._broker_since if subject.is_brokered else 0.0)
        if pipeline.ledger.session is None and name in self._config.file.subjects:
            if not active and heard_up_to - since > limit_s:
                yield Raise(
                    "no-data\n",
                    "no-data",
                    "critical",
                    f"No data have come in the {limit_s:g} s since the service started.",
                )
            return
        signals = subject.notes.signals if pipeline.in_session else {}
        newest = max((status.received for status in signals.values()), default=0.0)
        for signal in active - {""}:
            if signal not in signals or signals[signal].received > max(awake_since, heard_up_to - limit_s):
                self._patient_since[name] = heard_up_to
                yield Resolve(f"no-data\n{signal}")
                return
        for signal, status in signals.items():
            silent = heard_up_to - max(since, status.received) > limit_s + status.duration_s
            same_outage = any(newest - signals[other].received < limit_s for other in active & set(signals))
            if silent and signal not in active and not (same_outage or (active and status.received < newest - limit_s)):
                yield Raise(f"no-data\n{signal}", "no-data", "critical", f"No {signal} data for {limit_s:g} s.", signal)
                return

    def prunable(self, subjects: Mapping[str, Subject], now: float) -> Iterator[tuple[str, int, int]]:
        """Never what a checkpoint does not yet include, and never a subject's last input, which holds its count."""
        if days := self._config.file.keep_raw_days:
            for name, subject in subjects.items():
                after = self._pruned_to.get(name, 0)
                ages = self._journal.ages(name, after, 1)
                if ages and ages[0][1] < now - 86400 * days:
                    old = (
                        n
                        for n, received in self._journal.ages(name, after, _PRUNE_ROWS)
                        if received < now - 86400 * days
                    )
                    if (up_to := min(max(old), subject.saved_number - 1)) > after:
                        self._pruned_to[name] = up_to
                        yield name, after, up_to
