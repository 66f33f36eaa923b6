"""Refused input: counted, kept for the dashboard, and logged without flooding the log."""

import hashlib
import logging
import re
import threading
import time
from pathlib import Path
from typing import Any

import msgspec

log = logging.getLogger(__name__)

_KEPT = 200
_LOG_EVERY_S = 60.0
_MOST_LINES_A_MINUTE = 100
SET_ASIDE_FOLDER = "set-aside"
_MOST_SET_ASIDE_BYTES = 256 << 20
_MOST_SET_ASIDE_FILES = 1000


class Problem(msgspec.Struct):
    origin: str
    cause: str
    count: int = 0
    time: float = 0.0
    logged: float = 0.0


class Problems:
    def __init__(self, data_folder: Path | None = None) -> None:
        self._folder = data_folder / SET_ASIDE_FOLDER if data_folder else None
        self._traced: set[str] = set()
        self._lock = threading.Lock()
        self._recent: dict[tuple[str, str], Problem] = {}
        self._minute, self._lines = 0, 0
        self.total = 0

    def add(self, origin: str, cause: str) -> None:
        now, key = time.time(), (origin, re.sub(r"\d+", "", cause))
        with self._lock:
            self.total += 1
            problem = self._recent[key] = self._recent.pop(key, Problem(origin, cause))
            problem.cause, problem.count, problem.time = cause, problem.count + 1, now
            if len(self._recent) > _KEPT:
                del self._recent[next(iter(self._recent))]
            if int(now // 60) != self._minute:
                self._minute, self._lines = int(now // 60), 0
            if now - problem.logged < _LOG_EVERY_S or self._lines >= _MOST_LINES_A_MINUTE:
                return
            problem.logged, self._lines = now, self._lines + 1
        log.warning("%s: %s%s", origin, cause, f" ({problem.count} times so far)" if problem.count > 1 else "")

    def set_aside(self, origin: str, content: bytes, error: Exception) -> None:
        """Keep a message that met a fault of ours in a file, so that it can be acknowledged and never comes again."""
        kind = type(error).__name__
        if kind not in self._traced:
            self._traced.add(kind)
            log.error("%s: a message met a fault in Ultradian.", origin, exc_info=error)
        fate = f"is kept in the data folder, under {SET_ASIDE_FOLDER}" if self._keep(content) else "could not be kept"
        self.add(origin, f"a message met a fault in Ultradian ({kind}), and {fate}.")

    def _keep(self, content: bytes) -> bool:
        if self._folder is None:
            return False
        try:
            self._folder.mkdir(exist_ok=True)
            sizes = [path.stat().st_size for path in self._folder.iterdir()]
            if len(sizes) >= _MOST_SET_ASIDE_FILES or sum(sizes) + len(content) > _MOST_SET_ASIDE_BYTES:
                return False
            (self._folder / hashlib.sha256(content).hexdigest()[:16]).write_bytes(content)
        except OSError:
            return False
        return True

    def recent(self) -> list[dict[str, Any]]:
        with self._lock:
            newest = reversed(self._recent.values())
            return [{"origin": p.origin, "cause": p.cause, "count": p.count, "time": p.time} for p in newest]
