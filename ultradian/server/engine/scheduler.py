"""Decides whose work the engine does next, so that no subject waits long for another.

Deliveries are taken in order. Nearly all are analysed at once, but for the slow estimators, which wait until no packet
does. A subject's next packet waits for its slow work, unless many subjects have some: then its samples overtake it.
Subjects that are due together are worked on in lockstep.

A subject whose work outlasts a slice, or that sends more than its share while others wait, is *behind*. Its further
packets go to its backlog, and such subjects take turns in the time that the others leave.
"""

import math
import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from itertools import islice

from ultradian.errors import InputError, quoted
from ultradian.server.engine.backlog import LARGE_BYTES, Backlog
from ultradian.server.engine.committer import Committer
from ultradian.server.engine.intake import Intake
from ultradian.server.engine.lockstep import in_lockstep
from ultradian.server.engine.redeliveries import Redeliveries
from ultradian.server.engine.subject import Subject
from ultradian.server.engine.subjects import Subjects
from ultradian.server.journal.records import DamagedStoreError, encode_record
from ultradian.server.journal.store import Store
from ultradian.server.problems import Problems
from ultradian.stream.delivery import Delivery
from ultradian.stream.packets import Samples
from ultradian.stream.turns import take_turn

_SLICE_S = 0.02
_AT_NEXT_PAUSE = -math.inf  # a deadline that allows one step
_PATIENCE_S = 0.1  # once packets have waited this long, a subject that has had its share must make way
_LONGEST_TURN_FOR_TRIALS_S = 0.1
_SHARE_S = 0.05  # of the time since no packet was waiting
_LONGEST_SLOW_WAIT_S = 8.0
_LONGEST_WAIT_IN_CROWD_S = 20.0  # less than a person's epoch, so that their slow work does not pile up
_FEWEST_TO_OVERTAKE = 50  # the slow work of fewer subjects than this holds up no window for long
_MOST_PACKETS_IN_LOCKSTEP = 64
_MOST_SETTLING_IN_LOCKSTEP = 8
_SMALL_BYTES = 64 << 10  # a larger packet is not held for others
_MOST_WORKING_BYTES = 32 << 20  # analysis takes several times a packet's size, so large ones are not begun together


class Scheduler:
    """`screen` sees each delivery as it leaves the intake, and says whether to use it."""

    def __init__(
        self,
        intake: Intake,
        subjects: Subjects,
        store: Store,
        committer: Committer,
        problems: Problems,
        screen: Callable[[Delivery], bool],
    ) -> None:
        self._intake = intake
        self._subjects = subjects
        self._store = store
        self._committer = committer
        self._batch = committer.batch
        self._problems = problems
        self._screen = screen
        self._redeliveries = Redeliveries(store)
        self._begun: dict[str, Delivery] = {}  # by subject, packets whose quick work waits for others to join it
        self._unsettled: dict[str, float] = {}  # subjects with slow work left, and since when, the oldest first
        self._backlogs: dict[str, Backlog] = {}
        self._behind: OrderedDict[str, Backlog] = OrderedDict()  # in the order of their turns
        self._errands: dict[str, list[tuple[int, Callable[[], None]]]] = {}  # each after an offset in the backlog
        self._spent_s: dict[str, float] = defaultdict(float)

    @property
    def has_work(self) -> bool:
        return bool(self._intake or self._unsettled or self._behind) and not self._store.is_full

    @property
    def unsettled(self) -> int:
        return len(self._unsettled)

    def backlogs(self) -> list[Backlog]:
        """For any thread."""
        return list(self._behind.values())

    def is_behind(self, name: str) -> bool:
        return name in self._behind

    def adopt(self, name: str) -> None:
        """Go on with what an earlier run left in the subject's backlog."""
        if inherited := self._store.journal.deferred_offsets(name):
            self._backlogs[name] = Backlog(name, self._store, inherited)
            self._fall_behind(name)

    def forget(self, name: str) -> None:
        """Call once the subject is gone. Whoever waits for it finds that out."""
        self._unsettled.pop(name, None)
        self._behind.pop(name, None)
        self._backlogs.pop(name, None)
        self._redeliveries.forget(name)
        for _, errand in self._errands.pop(name, []):
            errand()

    def between_packets(self, name: str, errand: Callable[[], None], after_backlog: bool = False) -> None:
        """Run `errand` as soon as the subject is not in the middle of a packet, which is nearly always now."""
        subject = self._subjects.get(name)
        if subject and subject.is_busy and name not in self._behind:
            subject.advance(self._batch, time.monotonic() + _SLICE_S)
        if subject and (subject.is_busy or (after_backlog and name in self._behind)):
            backlog = self._fall_behind(name)
            self._errands.setdefault(name, []).append((backlog.last_offset if after_backlog else 0, errand))
        else:
            errand()

    def turn(self, length_s: float) -> None:
        """Work for about this long. New packets get at least half of it, and so do the subjects that are behind.

        It goes on for as long as trials keep beginning, since those of a rack in step all come within a moment.
        """
        deadline = time.monotonic() + length_s
        self._settle(deadline)
        self._catch_up(length_s / 2 if self._intake else length_s)
        latest = time.monotonic() + _LONGEST_TURN_FOR_TRIALS_S
        while True:
            with take_turn():
                self._receive_until(max(deadline, time.monotonic() + length_s / 2))
                has_begun_trials = self._committer.deliver_trials()
            if not has_begun_trials or time.monotonic() >= latest:
                break
        if not self._intake:
            self._spent_s.clear()

    def _receive_until(self, deadline: float) -> None:
        while self._intake and time.monotonic() < deadline and not self._store.is_full:
            self._receive(*self._intake.take())
        self._analyse_begun()

    def _settle(self, deadline: float) -> None:
        """Slow work is done while no packet waits, so that one subject's epoch holds up nobody's window."""
        while self._unsettled and not self._store.is_full and (now := time.monotonic()) < deadline:
            waited_s = now - next(iter(self._unsettled.values()))
            is_crowded = len(self._unsettled) >= _FEWEST_TO_OVERTAKE
            if self._intake and waited_s < (_LONGEST_WAIT_IN_CROWD_S if is_crowded else _LONGEST_SLOW_WAIT_S):
                return
            names = list(islice(self._unsettled, _MOST_SETTLING_IN_LOCKSTEP if is_crowded else 1))
            in_lockstep(names, self._slow_step, _SLICE_S)
            for name in names:
                del self._unsettled[name]
                if self._subjects[name].is_busy:
                    self._fall_behind(name)

    def _slow_step(self, name: str) -> bool:
        subject = self._subjects[name]
        subject.advance(self._batch, _AT_NEXT_PAUSE)
        return subject.is_busy

    def _fall_behind(self, name: str) -> Backlog:
        self._unsettled.pop(name, None)
        if name not in self._backlogs:
            self._backlogs[name] = Backlog(name, self._store)
        return self._behind.setdefault(name, self._backlogs[name])

    def _catch_up(self, length_s: float) -> None:
        """A slice for each subject that is behind, for as long as the time lasts."""
        deadline = time.monotonic() + length_s
        for name in list(self._behind):
            if self._store.is_full or (now := time.monotonic()) >= deadline:
                return
            subject = self._subjects[name]
            backlog = self._behind[name]
            self._work_off(subject, backlog, min(deadline, now + _SLICE_S))
            if subject.is_busy or backlog or name in self._errands:
                self._behind.move_to_end(name)
            else:
                del self._behind[name]

    def _work_off(self, subject: Subject, backlog: Backlog, deadline: float) -> None:
        """Finish the subject's packet and go on with its backlog. It gets one step, however late it is."""
        while True:
            if not subject.is_busy:
                self._run_errands(subject.name, backlog)
                if not (backlog and self._resume(subject, backlog)):
                    return
            subject.advance(self._batch, deadline)
            if time.monotonic() >= deadline:
                return

    def _resume(self, subject: Subject, backlog: Backlog) -> bool:
        """Begin the oldest packet of the backlog. False if it must wait."""
        try:
            resumed = backlog.take(self._batch, self._has_memory)
        except Exception as error:
            self._problems.add_fault(f"subject {quoted(subject.name)}", "reading a packet of its backlog", error)
            return True
        if resumed:
            self._begin(subject, resumed.delivery, resumed.received, resumed.is_from_earlier_run)
        return resumed is not None

    def _run_errands(self, name: str, backlog: Backlog) -> None:
        """Those that need wait for no more of the backlog."""
        for offset, errand in self._errands.pop(name, []):
            if backlog.has_passed(offset):
                errand()
            else:
                self._errands.setdefault(name, []).append((offset, errand))

    def _has_memory(self) -> bool:
        return sum(self._subjects[name].packet_bytes for name in self._behind) < _MOST_WORKING_BYTES

    def _receive(self, received: float, delivery: Delivery) -> None:
        """Whatever becomes of the packet, it is acknowledged in its turn."""
        name = delivery.subject
        if name in self._begun:
            self._analyse_begun()
        if self._screen(delivery) and delivery.packet:
            try:
                if subject := self._subjects.admit(delivery, received, self._batch):
                    self._begin_or_defer(subject, delivery, received)
            except InputError as error:
                self._problems.add("a new subject", str(error))
            except Exception as error:
                self._set_aside(delivery, error)
        if len(self._begun) >= _MOST_PACKETS_IN_LOCKSTEP or delivery.size_bytes > _SMALL_BYTES or delivery.on_analysed:
            self._analyse_begun()
        if delivery.on_stored:
            self._committer.acknowledge(delivery.on_stored)
        if receipt := delivery.on_analysed:
            if name in self._behind:
                self.between_packets(name, lambda: self._committer.acknowledge(receipt), after_backlog=True)
            else:
                self._committer.acknowledge(receipt)

    def _begin_or_defer(self, subject: Subject, delivery: Delivery, received: float) -> None:
        """Have the quick part of a packet's work done in this turn, unless that would hold up the others."""
        name = subject.name
        began = time.monotonic()
        overtakes = name in self._unsettled and self._may_overtake(subject, delivery, began)
        if not overtakes:
            if name not in self._behind and subject.is_busy:
                subject.advance(self._batch, began + _SLICE_S)
            self._unsettled.pop(name, None)
        must_wait = name in self._behind or (not overtakes and subject.is_busy)
        has_had_share = self._spent_s[name] > _SHARE_S and time.time() - received > _PATIENCE_S
        is_too_large = delivery.size_bytes > LARGE_BYTES and not self._has_memory()
        if must_wait or has_had_share or is_too_large:
            self._fall_behind(name).add(delivery, received, self._batch)
            return
        self._begin(subject, delivery, received)
        self._begun[name] = delivery
        self._spent_s[name] += time.monotonic() - began

    def _analyse_begun(self) -> None:
        """Do the quick part of the work for the packets that have been begun."""
        spent_s = in_lockstep(self._begun, self._quick_step, _SLICE_S)
        now = time.monotonic()
        for name in self._begun:
            subject = self._subjects[name]
            self._spent_s[name] += spent_s[name]
            if subject.is_urgent or subject.packet_bytes > LARGE_BYTES:
                self._fall_behind(name)
            elif subject.is_busy:
                self._unsettled.setdefault(name, now)
        self._begun.clear()

    def _quick_step(self, name: str) -> bool:
        subject = self._subjects[name]
        try:
            subject.quick_step(self._batch)
        except Exception as error:
            self._set_aside(self._begun.pop(name), error)
            return False
        return subject.is_urgent

    def _may_overtake(self, subject: Subject, delivery: Delivery, now: float) -> bool:
        """Or the epochs of many subjects that end together would hold up all their next windows."""
        return (
            len(self._unsettled) >= _FEWEST_TO_OVERTAKE
            and isinstance(delivery.packet, Samples)
            and delivery.packet.duration_s <= _LONGEST_SLOW_WAIT_S
            and subject.may_be_overtaken
            and now - self._unsettled[subject.name] < _LONGEST_WAIT_IN_CROWD_S
        )

    def _begin(self, subject: Subject, delivery: Delivery, received: float, is_from_earlier_run: bool = False) -> None:
        try:
            if self._redeliveries.was_stored(delivery, self._batch):
                subject.pipeline.count_dropped("duplicate")
            else:
                subject.accept(delivery, received, self._batch, delivery.redelivered or is_from_earlier_run)
        except DamagedStoreError as error:  # the packet is not at fault
            self._set_aside(delivery, error)
        except InputError as error:
            signal = getattr(delivery.packet, "signal", "end")
            self._problems.add(f"subject {quoted(subject.name)}, {signal}", str(error))
        except Exception as error:
            self._set_aside(delivery, error)

    def _set_aside(self, delivery: Delivery, error: Exception) -> None:
        assert delivery.packet
        try:
            content = encode_record(delivery.packet)
        except Exception:  # which may be the very fault
            content = ascii(delivery.packet).encode()
        self._problems.set_aside(f"subject {quoted(delivery.subject)}", content, error, delivery.subject)
