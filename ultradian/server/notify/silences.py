"""Silences: for a time, matching alerts make no sound and call no webhook. They are still shown and recorded."""

import secrets
import time
from collections.abc import Callable

import msgspec

from ultradian.server.journal.records import Batch, Journal

_KEY = "silences"
_MOST_SILENCES = 1000


class Silence(msgspec.Struct, frozen=True):
    """`subject` or `name` left out stands for any."""

    id: str
    since: float
    until: float
    subject: str | None = None
    name: str | None = None


class Silences:
    """Those that the journal holds. Any thread may read them."""

    def __init__(self, journal: Journal) -> None:
        self._all = msgspec.json.decode(journal.value(_KEY) or "[]", type=list[Silence])

    def follow(self, batch: Batch) -> None:
        """Take up what another worker has stored."""
        for key, value in batch.values:
            if key == _KEY:
                self._all = msgspec.json.decode(value, type=list[Silence])

    def current(self) -> list[Silence]:
        return [silence for silence in self._all if silence.until > time.time()]

    def covers(self, subject: str, name: str) -> bool:
        return any(one.subject in (None, subject) and one.name in (None, name) for one in self.current())

    def add(self, duration_s: float, subject: str | None, name: str | None, store: Callable[[Batch], None]) -> Silence:
        """It takes effect only if `store` does not raise."""
        silence = Silence(secrets.token_hex(6), time.time(), time.time() + duration_s, subject, name)
        self._keep([*self.current(), silence][-_MOST_SILENCES:], store)
        return silence

    def remove(self, silence_id: str, store: Callable[[Batch], None]) -> None:
        self._keep([silence for silence in self.current() if silence.id != silence_id], store)

    def _keep(self, silences: list[Silence], store: Callable[[Batch], None]) -> None:
        store(Batch(values=[(_KEY, msgspec.json.encode(silences).decode())]))
        self._all = silences
