"""Alerts that cannot go through the engine and the journal, because they say that one of those has stopped.

They go straight to the webhooks, from threads of their own. They are not stored, and their `seq` is 0.
"""

import queue
import secrets
import threading
import time
from collections.abc import Sequence
from datetime import UTC, datetime

from msgspec.structs import replace

from ultradian.server.faults import Fault
from ultradian.server.notify.courier import Courier
from ultradian.stream.packets import SERVICE
from ultradian.updates import Alert


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


class Pager:
    """Turns the faults that hold into alerts that fire and resolve."""

    def __init__(self, couriers: Sequence[Courier]) -> None:
        self.firing: dict[str, Alert] = {}  # by name. It is replaced, not changed, so any thread may read it.
        self._outboxes = [_Outbox(courier) for courier in couriers]

    def use(self, couriers: Sequence[Courier]) -> None:
        """Go on with other webhooks, and tell them what fires."""
        earlier = self._outboxes
        self._outboxes = [_Outbox(courier) for courier in couriers]
        for outbox in earlier:
            outbox.close()
        for alert in self.firing.values():
            self._send(alert)

    def report(self, faults: Sequence[Fault]) -> None:
        """All that hold now. A new one fires, and one that is no longer among them resolves."""
        earlier = self.firing
        self.firing = {fault.name: earlier.get(fault.name) or self._fire(fault) for fault in faults}
        for name, alert in earlier.items():
            if name not in self.firing:
                self.resolve(alert)

    def say_last(self, fault: Fault) -> Alert:
        """Fire this alert, which takes the place of all the others."""
        alert = self._fire(fault)
        self.report([])
        self.firing = {fault.name: alert}
        return alert

    def resolve(self, alert: Alert) -> None:
        self._send(replace(alert, state="resolved", time=_now(), wall_time=_now()))

    def flush(self, timeout_s: float) -> None:
        """Wait for what has been sent so far to get through."""
        deadline = time.monotonic() + timeout_s
        for outbox in self._outboxes:
            outbox.wait(deadline - time.monotonic())

    def close(self) -> None:
        for outbox in self._outboxes:
            outbox.close()

    def _fire(self, fault: Fault) -> Alert:
        alert = Alert(
            subject=SERVICE,
            t=0.0,
            time=_now(),
            id=f"direct-{secrets.token_hex(6)}",
            name=fault.name,
            state="firing",
            severity=fault.severity,
            message=fault.message,
            wall_time=_now(),
        )
        self._send(alert)
        return alert

    def _send(self, alert: Alert) -> None:
        for outbox in self._outboxes:
            outbox.put(alert.to_json())


class _Outbox:
    """One webhook's alerts, in order, so that a dead webhook holds up no other."""

    def __init__(self, courier: Courier) -> None:
        self._courier = courier
        self._queue: queue.SimpleQueue[str | threading.Event | None] = queue.SimpleQueue()
        threading.Thread(target=self._run, daemon=True, name="pager").start()

    def put(self, text: str) -> None:
        self._queue.put(text)

    def wait(self, timeout_s: float) -> None:
        reached = threading.Event()
        self._queue.put(reached)
        reached.wait(timeout_s)

    def close(self) -> None:
        self._courier.stop()
        self._queue.put(None)

    def _run(self) -> None:
        while (item := self._queue.get()) is not None:
            if isinstance(item, str):
                self._courier.deliver(item)
            else:
                item.set()
