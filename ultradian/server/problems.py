"""Refused input and our own faults: counted, kept for the dashboard, and logged without flooding the log."""

import logging
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec

from ultradian.errors import encodable, quoted
from ultradian.server.faults import Fault
from ultradian.server.journal.deletion.side_files import SET_ASIDE_FOLDER, set_aside_name
from ultradian.server.journal.records import DamagedStoreError

log = logging.getLogger(__name__)

INTERNAL_FAULT = "internal-fault"
_KEPT = 200
_LOG_EVERY_S = 60.0
_MOST_LINES_A_MINUTE = 100
_MOST_SET_ASIDE_BYTES = 256 << 20
_MOST_SET_ASIDE_FILES = 1000
_FAULT_ALERT_S = 600.0  # how long after the last fault its alert goes on


class Problem(msgspec.Struct):
    """One cause from one origin: how often it came, and when it last came and was logged."""

    origin: str
    cause: str
    count: int = 0
    time: float = 0.0
    logged: float = 0.0


class Problems:
    """For any thread."""

    def __init__(self, data_folder: Path | None = None) -> None:
        self.total = 0  # refusals
        self.total_faults = 0
        self._folder = data_folder / SET_ASIDE_FOLDER if data_folder else None
        self._lock = threading.Lock()
        self._recent: dict[tuple[str, str], Problem] = {}
        self._minute = 0
        self._lines = 0
        self._traced: set[tuple[str, type]] = set()
        self._last_fault: tuple[float, str] | None = None
        self._damage: Fault | None = None

    def add(self, origin: str, cause: str) -> None:
        """Input was refused."""
        with self._lock:
            self.total += 1
        self.tell(origin, cause)

    def tell(self, origin: str, cause: str, always_log: bool = False) -> None:
        """Something that the operator should know. Causes that differ only in their numbers are shown as one."""
        now = time.time()
        origin = encodable(origin)
        cause = encodable(cause)
        key = (origin, re.sub(r"\d+", "", cause))
        with self._lock:
            problem = self._recent.pop(key, Problem(origin, cause))
            problem.cause = cause
            problem.count += 1
            problem.time = now
            self._recent[key] = problem
            if len(self._recent) > _KEPT:
                del self._recent[next(iter(self._recent))]
            if int(now // 60) != self._minute:
                self._minute = int(now // 60)
                self._lines = 0
            would_flood = now - problem.logged < _LOG_EVERY_S or self._lines >= _MOST_LINES_A_MINUTE
            if would_flood and not always_log:
                return
            problem.logged = now
            self._lines += 1
        log.warning("%s: %s%s", origin, cause, f" ({problem.count} times so far)" if problem.count > 1 else "")

    @contextmanager
    def contained(self, origin: str, task: str) -> Iterator[None]:
        """A fault inside is reported, and the caller goes on."""
        try:
            yield
        except Exception as error:
            self.add_fault(origin, task, error)

    def add_fault(self, origin: str, task: str, error: Exception, outcome: str = "", is_alerted: bool = False) -> None:
        """A fault of ours was contained. Unless its subject `is_alerted` already, the service's alert fires."""
        if isinstance(error, DamagedStoreError):
            self.add_damage(error)
            return
        cause = f"{task} met a fault in Ultradian ({quoted(error, 160)}). {outcome}".rstrip()
        with self._lock:
            self.total_faults += 1
            is_first = (task, type(error)) not in self._traced
            self._traced.add((task, type(error)))
            if not is_alerted:
                self._last_fault = time.monotonic(), encodable(f"{origin}: {cause}")
        if is_first:
            log.error("%s: %s met a fault.", encodable(origin), task, exc_info=error)
        self.tell(origin, cause)

    def add_damage(self, error: DamagedStoreError) -> None:
        """Damage does not heal, so its alert fires for as long as the service runs."""
        self._damage = Fault("store-damaged", "critical", encodable(str(error)))
        self.tell("the journal", str(error))

    def set_aside(self, origin: str, content: bytes, error: Exception, subject: str | None = None) -> None:
        """Keep a message that met a fault of ours in a file, so that it can be acknowledged and never comes again."""
        is_kept = self._keep(content, subject)
        outcome = f"It is kept in the data folder, under {SET_ASIDE_FOLDER}." if is_kept else "It could not be kept."
        self.add_fault(origin, "a message", error, outcome)

    def _keep(self, content: bytes, subject: str | None) -> bool:
        if self._folder is None:
            return False
        try:
            self._folder.mkdir(exist_ok=True)
            sizes = [path.stat().st_size for path in self._folder.iterdir()]
            if len(sizes) >= _MOST_SET_ASIDE_FILES or sum(sizes) + len(content) > _MOST_SET_ASIDE_BYTES:
                return False
            (self._folder / set_aside_name(content, subject)).write_bytes(content)
        except OSError:
            return False
        return True

    @property
    def faults(self) -> list[Fault]:
        faults = [self._damage] if self._damage else []
        if (last := self._last_fault) and time.monotonic() - last[0] < _FAULT_ALERT_S:
            faults.append(Fault(INTERNAL_FAULT, "critical", last[1]))
        return faults

    def recent(self) -> list[dict[str, Any]]:
        with self._lock:
            newest = reversed(self._recent.values())
            return [{"origin": p.origin, "cause": p.cause, "count": p.count, "time": p.time} for p in newest]
