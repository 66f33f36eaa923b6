"""The thread that drives one port, so that a port that blocks holds up nobody else."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from ultradian.server.triggers.ports import Port
from ultradian.server.triggers.stimulus import Message, Report, Stimulus
from ultradian.updates import OutputReason, OutputState

log = logging.getLogger(__name__)

_CHECK_EVERY_S = 0.25
_TROUBLE_LINGERS_S = 3.0  # so that even the briefest failure becomes an alert
_HUNG_S = 10.0


class Driver(threading.Thread):
    """Switches a port's lines on when asked, and off by its own clock. Only `wait_for_ons` blocks.

    Whenever the port opens, all its lines are switched off. `veto` gives a reason why a stimulus must not be on, and
    `report` is told all that becomes of each. A sham one goes the same way, but for the message itself.
    """

    def __init__(
        self,
        title: str,
        port: Port,
        boot_s: float,
        veto: Callable[[Stimulus], OutputReason | None],
        report: Callable[[Report], None],
    ) -> None:
        super().__init__(daemon=True, name="trigger output")
        self.title = title
        self._port = port
        self._boot_s = boot_s
        self._veto = veto
        self._report = report
        self._wake = threading.Event()
        self._has_begun_all = threading.Event()
        self._asked: deque[Stimulus] = deque()
        self._running: dict[Stimulus, float] = {}  # each with the moment of its `max_duration`
        self._offs: Sequence[Message] = ()
        self._sent_offs: set[Message] = set()  # since the port was opened
        self._is_open = False
        self._is_retiring = False
        self._next_try = 0.0
        self._alert_from = time.monotonic() + port.patience_s
        self._failure: tuple[float, str] | None = None  # the last one's moment and cause
        self._last_round = time.monotonic()

    @property
    def trouble(self) -> str | None:
        now = time.monotonic()
        if now - self._last_round > _HUNG_S + self._boot_s:
            return "it does not answer"
        if self._failure is None:
            return None
        failed_at, cause = self._failure
        is_recent = not self._is_open or now - failed_at < _TROUBLE_LINGERS_S
        return cause if is_recent and failed_at >= self._alert_from else None

    def set_lines(self, offs: Sequence[Message]) -> None:
        """The messages that switch its lines off. One that is new is sent at once."""
        self._offs = offs
        self.wake()

    def switch_on(self, stimulus: Stimulus) -> None:
        """Call `wake` after the last of those that begin together, so that it takes them in one round."""
        self._has_begun_all.clear()
        self._asked.append(stimulus)

    def wait_for_ons(self, timeout_s: float) -> None:
        """Until it has dealt with all that it was asked to switch on, or for so long."""
        self._has_begun_all.wait(timeout_s)

    def wake(self) -> None:
        """Have it look at what it has been asked, and again at why each stimulus might have to end."""
        if not self._wake.is_set():
            self._wake.set()

    def retire(self) -> None:
        """End what runs, switch every line off and close the port."""
        self._is_retiring = True
        self.wake()

    def run(self) -> None:
        while True:
            self._wake.clear()
            self._last_round = time.monotonic()
            is_last_round = self._is_retiring
            asked = deque(self._asked.popleft() for _ in range(len(self._asked)))
            try:
                self._serve(asked, is_last_round)
            except Exception as error:  # pyserial lets through termios's errors, and liblsl has its own
                self._fail(error, asked)
            if not self._asked:
                self._has_begun_all.set()
            if is_last_round:
                break
            self._wake.wait(self._idle_s())
        with suppress(Exception):
            self._port.close(has_failed=False)

    def _serve(self, asked: deque[Stimulus], is_last_round: bool) -> None:
        """Offs come before ons, since one trial may end just as another begins on the same line."""
        if not self._is_open:
            if not asked and (is_last_round or time.monotonic() < self._next_try):
                return
            self._port.open(self._offs)
            self._sent_offs = set()
        self._port.check()
        self._end_due()
        for message in self._offs:
            if message not in self._sent_offs or is_last_round:
                self._port.send(message, is_on=False)
                self._sent_offs.add(message)
        self._is_open = True
        while asked:
            self._begin(asked.popleft())

    def _reason_to_end(self, stimulus: Stimulus, now: float) -> OutputReason | None:
        if reason := stimulus.stop_reason or self._veto(stimulus):
            return reason
        if self._is_retiring:
            return "reconfigured"
        return "signal_loss" if now > stimulus.heard_until else None

    def _begin(self, stimulus: Stimulus) -> None:
        now = time.monotonic()
        reason = "old_data" if now > stimulus.latest_start else self._reason_to_end(stimulus, now)
        if reason:
            self._finish(stimulus, "withheld", "already_over" if reason in ("condition", "max_duration") else reason)
            return
        try:
            unix_time = self._switch(stimulus, is_on=True)
        except Exception:
            self._finish(stimulus, "unknown", "output_failed")
            raise
        self._running[stimulus] = now + stimulus.max_duration_s
        self._report(Report(stimulus, "on", "condition", unix_time))

    def _end_due(self) -> None:
        for stimulus, longest_until in list(self._running.items()):
            now = time.monotonic()
            reason = "max_duration" if now >= longest_until else self._reason_to_end(stimulus, now)
            if reason:
                unix_time = self._switch(stimulus, is_on=False)
                del self._running[stimulus]
                self._finish(stimulus, "off", reason, unix_time)

    def _switch(self, stimulus: Stimulus, is_on: bool) -> float:
        """Gives the Unix time at which the message left."""
        assert stimulus.line
        message = stimulus.line.message("on" if is_on else "off", stimulus.trial.trial)
        unix_time = time.time()
        if stimulus.trial.arm == "stimulus":
            self._port.send(message, is_on)
        return unix_time

    def _finish(self, stimulus: Stimulus, state: OutputState, reason: OutputReason, when: float | None = None) -> None:
        self._report(Report(stimulus, state, reason, when))
        stimulus.is_over = True

    def _fail(self, error: Exception, asked: deque[Stimulus]) -> None:
        """A port that was open is tried again at once, so that its lines go off as soon as they can."""
        now = time.monotonic()
        cause = str(error.args[-1] if error.args else repr(error)).rstrip(".")  # without any error number
        if self._is_open or asked:
            self._alert_from = -math.inf
        if self._is_open or self._failure is None:
            log.warning("The output %s cannot be used: %s", self.title, cause)
        self._failure = (now, cause)
        self._next_try = now if self._is_open else now + self._port.retry_s
        self._is_open = False
        with suppress(Exception):
            self._port.close(has_failed=True)
        for stimulus in self._running:
            self._finish(stimulus, "off", "output_failed")
        self._running = {}
        for stimulus in asked:
            self._finish(stimulus, "withheld", "output_failed")

    def _idle_s(self) -> float:
        now = time.monotonic()
        deadlines = [now + _CHECK_EVERY_S if self._is_open else self._next_try]
        deadlines += [min(longest_until, stimulus.heard_until) for stimulus, longest_until in self._running.items()]
        return max(0.0, min(deadlines) - now)
