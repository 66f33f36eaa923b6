"""Watches the service from a thread of its own. If a part dies or hangs, it says so and ends the process.

A process that is up and does nothing is the worst state to be in. One that has ended is restarted by systemd or its
like, and the journal makes that safe.
"""

import asyncio
import faulthandler
import logging
import os
import sys
import threading
import time
from collections.abc import Callable

from ultradian.server.engine import Engine
from ultradian.server.faults import Fault
from ultradian.server.last_words import LastWords, find_culprit
from ultradian.server.notify.pager import Pager
from ultradian.server.notify.systemd import tell_systemd

log = logging.getLogger(__name__)

FAILED_STATUS = 70  # EX_SOFTWARE
_LOOK_EVERY_S = 0.25
_UNHEALTHY_SHARE = 1 / 6  # of `limits.stall`, after which a stall is reported
_DEAD_FOR_S = 2.0  # a worker's tasks come and go with its shards
_PAGING_S = 15.0
_ORDERLY_STOP_S = 30.0
_FROZEN_TIMES = 4  # times `limits.stall`
_GUARD_EVERY_LOOKS = 8  # setting its timer starts a thread each time


class _Pulse:
    """How long a counter has stood still.

    It counts the supervisor's own looks, so a process that was suspended as a whole does not seem to have hung.
    """

    def __init__(self, read: Callable[[], int]) -> None:
        self._read = read
        self._last = read()
        self.still_s = 0.0

    def look(self) -> None:
        now = self._read()
        self.still_s = self.still_s + _LOOK_EVERY_S if now == self._last else 0.0
        self._last = now


class Supervisor(threading.Thread):
    """Make it on the event loop.

    `stopped_parts` gives a reason for each thread or task that has died, `urgent_faults` what must be told without
    the journal, and `stop_service` begins an orderly stop.
    """

    def __init__(
        self,
        engine: Engine,
        pager: Pager,
        stopped_parts: Callable[[], list[str]],
        urgent_faults: Callable[[], list[Fault]],
        stop_service: Callable[[], None],
    ) -> None:
        super().__init__(daemon=True, name="supervisor")
        self.has_failed = False
        self._engine = engine
        self._pager = pager
        self._stopped_parts = stopped_parts
        self._urgent_faults = urgent_faults
        self._stop_service = stop_service
        self._limit_s = engine.config.file.limits.stall
        self._loop = asyncio.get_running_loop()
        self._loop_beats = 0
        self._pulses = {"engine": _Pulse(lambda: engine.beats), "event loop": _Pulse(lambda: self._loop_beats)}
        self._dead_for_s = 0.0
        self._looks = 0
        self._is_service_stopping = False
        self._done = threading.Event()
        self._guard_against_freezing()  # the very first packet may freeze the interpreter

    @property
    def trouble(self) -> str | None:
        for name, pulse in self._pulses.items():
            if pulse.still_s > max(self._limit_s * _UNHEALTHY_SHARE, _DEAD_FOR_S):
                return f"the {name} has not moved for {pulse.still_s:.0f} s"
        return None

    def expect_stop(self) -> None:
        """Parts end from now on, but a hang is still a hang."""
        self._is_service_stopping = True
        tell_systemd("STOPPING=1")

    def stop(self) -> None:
        self._done.set()
        self.join()

    def run(self) -> None:
        try:
            while not self._done.wait(_LOOK_EVERY_S):
                self._look()
        finally:
            faulthandler.cancel_dump_traceback_later()

    def _beat(self) -> None:
        self._loop_beats += 1

    def _look(self) -> None:
        self._looks += 1
        if self._looks % _GUARD_EVERY_LOOKS == 0:
            self._guard_against_freezing()
        self._loop.call_soon_threadsafe(self._beat)
        for pulse in self._pulses.values():
            pulse.look()
        stopped = [] if self._is_service_stopping else self._stopped_parts()
        self._dead_for_s = self._dead_for_s + _LOOK_EVERY_S if stopped else 0.0
        trouble = self.trouble
        if self._dead_for_s >= _DEAD_FOR_S:
            self._end(stopped[0], is_hung=False)
        elif trouble and max(pulse.still_s for pulse in self._pulses.values()) > self._limit_s:
            self._end(trouble, is_hung=True)
        else:
            stalled = [Fault("service-stalled", "critical", f"Nothing is analysed: {trouble}.")] if trouble else []
            self._pager.report([*stalled, *self._urgent_faults()])
            tell_systemd("WATCHDOG=1")

    def _guard_against_freezing(self) -> None:
        """Compiled code that never lets go of the interpreter would stop this thread too. The timer needs none."""
        if sys.platform != "darwin" and sys.__stderr__:  # macOS counts the time that the machine sleeps
            wait_s = _FROZEN_TIMES * self._limit_s + _GUARD_EVERY_LOOKS * _LOOK_EVERY_S
            faulthandler.dump_traceback_later(wait_s, exit=True, file=sys.__stderr__)

    def _end(self, cause: str, is_hung: bool) -> None:
        self.has_failed = True
        self._engine.switchboard.shut_down()
        log.critical("Ending the process, so that it is restarted: %s.", cause)
        if is_hung and sys.__stderr__:
            faulthandler.dump_traceback(sys.__stderr__)
        faulthandler.cancel_dump_traceback_later()
        message = f"The service ended itself, because {cause}. Nothing is analysed until it is restarted."
        alert = self._pager.say_last(Fault("service-stopped", "critical", message))
        LastWords(alert, find_culprit(self._engine) if is_hung else None).leave(self._engine.config.data)
        began = time.monotonic()
        if not is_hung:
            self._stop_service()
        self._pager.flush(_PAGING_S)
        if is_hung or not self._done.wait(_ORDERLY_STOP_S - (time.monotonic() - began)):
            os._exit(FAILED_STATUS)
