"""The journal's alerts to a webhook. Each keeps its offset among them, so a restart or an outage loses none."""

import threading
from collections import deque
from collections.abc import Callable, Sequence

from ultradian.server.config import Webhook
from ultradian.server.journal.deletion.tombstones import is_deleted
from ultradian.server.journal.records import Batch, Journal, StoredUpdate, digest
from ultradian.server.journal.store import Store
from ultradian.server.notify.courier import Courier

_MOST_UNSTORED = 10_000
_LAST_WORD_S = 1.0


def _key(hook: Webhook) -> str:
    return f"webhook {digest(hook.address)}"


def _offset(hook: Webhook, journal: Journal) -> int:
    """Of the last alert that the webhook has had. One that is new begins with the next."""
    saved = journal.value(_key(hook))
    return int(saved) if saved else max((offset for offset, _ in journal.alerts(limit=1)), default=0)


def note_new_webhooks(hooks: Sequence[Webhook], journal: Journal, batch: Batch) -> None:
    """Have each begin with the alerts that come from now on, though its sender starts later."""
    batch.values += [(_key(hook), str(_offset(hook, journal))) for hook in hooks]


class WebhookSender(threading.Thread):
    """`remember(key, value)` has a small value stored."""

    def __init__(self, hook: Webhook, courier: Courier, store: Store, remember: Callable[[str, str], None]) -> None:
        super().__init__(daemon=True, name="webhook sender")
        self.courier = courier
        self._store = store
        self._remember = remember
        self._key = _key(hook)
        self._offset = _offset(hook, store.journal)
        self._unstored: deque[StoredUpdate] = deque(maxlen=_MOST_UNSTORED)
        self._sent_early: set[tuple[str, int]] = set()
        self._wake = threading.Event()
        self._is_stopping = False

    def offer(self, alerts: Sequence[StoredUpdate]) -> None:
        if self._store.trouble:  # the alarm about a full disk cannot wait for the disk
            self._unstored.extend(alerts)
        self._wake.set()

    def stop(self) -> None:
        """An alert that is still on its way after a moment will be sent again after the next start."""
        self._is_stopping = True
        self.courier.stop()
        self._wake.set()
        self.join(_LAST_WORD_S)

    def run(self) -> None:
        self._remember(self._key, str(self._offset))
        while not self._is_stopping:
            self._wake.clear()
            if not (self._send_stored() or self._send_unstored() or self._is_stopping):
                self._wake.wait()

    def _deliver(self, alert: StoredUpdate) -> bool:
        """Its subject may be deleted between two tries."""
        return self.courier.deliver(alert.json, lambda: is_deleted(self._store.journal, alert))

    def _send_stored(self) -> bool:
        found = self._store.journal.alerts(self._offset, None, 1)
        for offset, alert in found:
            identity = (alert.subject, alert.seq)
            if identity in self._sent_early:
                self._sent_early.remove(identity)
            elif not self._deliver(alert):
                break
            if alert in self._unstored:
                self._unstored.remove(alert)
            self._offset = offset
            self._remember(self._key, str(offset))
        return bool(found)

    def _send_unstored(self) -> bool:
        if not self._unstored:
            return False
        alert = self._unstored.popleft()
        if self._deliver(alert):
            self._sent_early.add((alert.subject, alert.seq))
        return True
