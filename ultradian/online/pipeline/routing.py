"""Takes each event to the estimators, alert rules and triggers that read it, and then what they make of it."""

import logging
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ultradian.errors import quoted
from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import PAUSE, Chore, Estimator
from ultradian.online.fractal.estimator import Spectrum
from ultradian.online.pipeline.ledger import Session
from ultradian.online.pipeline.stamps import TIME_DIGITS, Stamper
from ultradian.online.registry import with_dependants
from ultradian.online.rules.alerts import OLD_DATA_S, Alerter
from ultradian.online.rules.state import Raise, make_key
from ultradian.online.rules.triggers import Change, Triggerer
from ultradian.stream.events import Dropped
from ultradian.updates import Correction, Update

log = logging.getLogger(__name__)

MEASURE_FAILED = "measure-failed"
_RULES = "alert rules"  # can fail and be turned off, like an estimator
_TRIGGERS = "triggers"  # and so can these

# A `Session` comes when it opens and again when it ends. `None` says only that the caller may pause here.
type Output = Update | Spectrum | Session | Dropped | None
type _PutOff = tuple[str, object, str]  # an estimator's name, an event for it or a chore of its own, and the signal


def _do_chore(chore: Chore) -> Iterable[object]:
    chore.do()
    return ()


class Router:
    """Quick estimators take an event at once. Slow ones take theirs later, in the same order, when asked to `settle`.

    Each event goes with the name of the `signal` whose clock dates it. With `contain_faults`, an estimator that raises
    is turned off with a critical alert, and the others go on.
    """

    def __init__(self, stamper: Stamper, alerter: Alerter, triggerer: Triggerer, contain_faults: bool) -> None:
        self.estimators: dict[str, Estimator[Any]] = {}
        self._stamper = stamper
        self._alerter = alerter
        self._triggerer = triggerer
        self._contain_faults = contain_faults
        self._readers: dict[type, list[tuple[str, Estimator[Any]]]] = {}  # by the type of event
        self._waiting: deque[_PutOff] = deque()
        self._awaited: deque[_PutOff] = deque()  # for estimators that a trigger reads, which go first
        self._is_hurrying = False  # that work is being done
        self._unhurried: set[str] = set()  # quick estimators that may wait for a trigger at any time
        self._left_behind: set[str] = set()  # quick estimators that have events among `_waiting`

    @property
    def is_settled(self) -> bool:
        return not (self._waiting or self._awaited)

    @property
    def _turned_off(self) -> list[str]:
        return self._stamper.ledger.turned_off

    def use(self, estimators: dict[str, Estimator[Any]]) -> None:
        """Have these estimators from now on. They take each event in this order."""
        self.estimators = estimators
        self._readers = defaultdict(list)
        for name, estimator in estimators.items():
            for kind in estimator.reads:
                self._readers[kind].append((name, estimator))
        self._unhurried = {name for name, estimator in estimators.items() if self._is_unhurried(estimator)}

    def _is_unhurried(self, estimator: Estimator[Any]) -> bool:
        """Not if a quick estimator reads its result, which would then be out of order with its other events."""
        kind = estimator.unhurried_result
        return kind is not None and all(reader.can_wait for _, reader in self._readers.get(kind, ()))

    def forget_waiting(self) -> None:
        """Give up the work that has been put off."""
        self._waiting.clear()
        self._awaited.clear()
        self._left_behind.clear()

    def dispatch(self, event: object, signal: str = "") -> Iterator[Output]:
        """Give out an event if it is for clients, and hand it to the estimators that read it."""
        if isinstance(event, Update):
            if isinstance(event, Correction):
                # Corrections come in order of `t`, whichever epochs they are about.
                event.t = self._stamper.present_s()
            unix_time = self._stamper.stamp(event, signal)
            yield event
            if self._triggerer.protocols and _TRIGGERS not in self._turned_off:
                self._triggerer.watch(event, signal)
            if self._alerter.is_watching(event) and _RULES not in self._turned_off:
                is_old = self._stamper.now - unix_time > OLD_DATA_S
                yield from self.run(_RULES, self._alerter.watch, (event, signal, is_old), signal)
        elif isinstance(event, Spectrum):
            yield event
        if isinstance(event, Windows) and self._alerter.has_bad_leads and not event.partial:
            yield from self._hand_on_and_judge_leads(event, signal)
        elif type(event) in self._readers:
            yield from self.hand_on(event, signal)

    def hand_on(self, event: object, signal: str) -> Iterator[Output]:
        """Give an event to each estimator that reads it, now or later."""
        urgent = self._triggerer.measures
        for name, estimator in self._readers.get(type(event), ()):
            if estimator.can_wait and (self._waiting or self._awaited or not estimator.only_stores(event)):
                queue = self._awaited if name in urgent else self._waiting
                queue.append((name, event, signal))
            elif name in self._left_behind or (urgent and name not in urgent and self._gives_way(name)):
                self._left_behind.add(name)
                self._waiting.append((name, event, signal))
            else:
                yield from self.run(name, estimator.update, (event,), signal)

    def _gives_way(self, name: str) -> bool:
        """For a quick estimator that no trigger reads. Of slow work and what follows from it, none is urgent."""
        return self._is_hurrying or name in self._unhurried

    def _hand_on_and_judge_leads(self, windows: Windows, signal: str) -> Iterator[Output]:
        """The alerter judges the leads at each window's end: as updates reach that time, or else afterwards."""
        ends_s = [round(windows.end_s(offset), TIME_DIGITS) for offset in range(windows.stop - windows.first)]
        self._alerter.expect_windows(ends_s)
        yield from self.hand_on(windows, signal)
        is_old = self._stamper.now - self._stamper.timeline.unix_time(signal, ends_s[-1]) > OLD_DATA_S
        yield from self.run(_RULES, self._alerter.judge_leads, (ends_s[-1], is_old), signal)

    def run(
        self, name: str, step: Callable[..., Iterable[object]], arguments: tuple[object, ...], signal: str
    ) -> Iterator[Output]:
        """One call of an estimator, and all that follows from its results."""
        turned_off = self._turned_off
        if name in turned_off:
            return
        try:
            for result in step(*arguments):
                if isinstance(result, Update):
                    yield from self.dispatch(result, signal)
                elif isinstance(result, Chore):
                    self._waiting.append((name, result, signal))
                else:
                    yield None
                    if result is not PAUSE:
                        yield from self.dispatch(result, signal)
                if name in turned_off:
                    return
        except Exception as error:
            yield from self._contain(name, error)

    def _contain(self, name: str, error: Exception) -> Iterator[Output]:
        if not self._contain_faults:
            raise error
        log.error("The measure %r of %r met a fault.", name, self._stamper.subject, exc_info=error)
        yield from self.turn_off(name, f"met a fault ({quoted(error, 160)})")

    def turn_off(self, name: str, cause: str) -> Iterator[Output]:
        """What reads its results stops too, or it would go on reporting from stale ones."""
        if name in self._turned_off:
            return
        stopped = with_dependants([name])
        others = [other for other in self.estimators if other in stopped and other != name]
        self._turned_off.extend([name, *others])
        self.use({other: estimator for other, estimator in self.estimators.items() if other not in stopped})
        message = f"The measure {name} {cause}, and is off until this session ends."
        if others:
            message += f" What needs it is off too: {', '.join(others)}."
        failure = Raise(make_key("measure", name), MEASURE_FAILED, "critical", message)
        for alert in self._alerter.command(failure, self._stamper.present_s()):
            yield from self.dispatch(alert)

    def settle(self) -> Iterator[Output]:
        """Do all the work that has been put off."""
        while self._awaited or self._waiting:
            yield from self._work_off(self._awaited or self._waiting)
        self._left_behind.clear()

    def _work_off(self, queue: deque[_PutOff]) -> Iterator[Output]:
        while queue:
            name, event, signal = queue.popleft()
            if estimator := self.estimators.get(name):
                others = len(queue)
                yield from self.run(name, _do_chore if isinstance(event, Chore) else estimator.update, (event,), signal)
                if name in self._unhurried:  # its readers get its results where they would have, had it not waited
                    queue.rotate(len(queue) - others)
                yield None

    def finish_packet(self) -> Iterator[Output]:
        """Do the slow work that a trigger reads, and judge the triggers."""
        self._is_hurrying = True
        try:
            yield from self._work_off(self._awaited)
        finally:
            self._is_hurrying = False
        yield from self.judge_triggers()

    def judge_triggers(self, is_final: bool = False) -> Iterator[Output]:
        """Give the trials that begin or end in the updates so far."""
        if _TRIGGERS in self._turned_off:
            return
        try:
            changes = self._triggerer.judge(self._stamper.timeline, self._stamper.zone, is_final)
        except Exception as error:
            yield from self._contain(_TRIGGERS, error)
        else:
            if changes:
                yield None
                yield from self.give_trials(changes)

    def give_trials(self, changes: Iterable[Change]) -> Iterator[Output]:
        """Estimators and rules hear only of those in an open session."""
        for update, signal in changes:
            if self._stamper.in_session:
                yield from self.dispatch(update, signal)
            else:
                self._stamper.stamp(update, signal)
                yield update
