"""One subject's packets in, updates out. `run`, `serve` and recovery all feed this."""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import msgspec

from ultradian.errors import quoted
from ultradian.online.commands import AddNote, Annotation, Command, Correct, ReportOutput, SkipSeq, TurnOff
from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import Estimator, SessionClock, Unbuilt
from ultradian.online.fractal.estimator import Spectrum
from ultradian.online.ledger import CarryOver, Ledger, SavedPipeline, Session
from ultradian.online.registry import build_estimators, with_dependants
from ultradian.online.rules.alerts import OLD_DATA_S, Alerter
from ultradian.online.rules.state import Raise, SetRules, make_key
from ultradian.online.rules.triggers import Change, Triggerer
from ultradian.online.settings import Settings
from ultradian.stream import codec
from ultradian.stream.channels import Selector
from ultradian.stream.events import Block, Closed, Dropped, Hole, Notice, Opened
from ultradian.stream.packets import End, Packet, Samples, check_packet
from ultradian.stream.timing.zones import find_zone, iso_time, local_time
from ultradian.updates import CLASSES, Alert, Correction, Gap, Lights, Note, Quality, Trigger, Update

log = logging.getLogger(__name__)

Builder = Callable[[Settings, SessionClock], dict[str, Estimator[Any]]]

STATE_VERSION = 3  # raise it when any estimator's state changes shape or meaning
MEASURE_FAILED = "measure-failed"
_REMEMBERED_SESSIONS = 1000
_TIME_DIGITS = 6
_BUILT_IN_UPDATES = frozenset(CLASSES.values())
_RULES = "alert rules"  # can fail and be turned off, like an estimator
_TRIGGERS = "triggers"  # and so can these


# A `Session` comes when it opens and again when it ends. `None` says only that the caller may pause here.
type Output = Update | Spectrum | Session | Dropped | None


def _make_plain(update: Update) -> None:
    """A laboratory's estimator may leave NumPy's numbers and arrays in its update, which JSON cannot hold."""
    for name, value in msgspec.structs.asdict(update).items():
        setattr(update, name, msgspec.to_builtins(value, enc_hook=lambda array: array.tolist()))


def _update_of(command: Annotation, t: float) -> Update:
    if isinstance(command, AddNote):
        return Note(t=t, start=t if command.start is None else command.start, text=command.text)
    if isinstance(command, Correct):
        return Correction(t=t, start=command.start, end=command.end, stage=command.stage)
    if isinstance(command, ReportOutput):
        return msgspec.structs.replace(command.report, t=t)
    return Lights(t=t, event=command.event, start=command.start)


class SubjectPipeline:
    """Puts packets through the timeline, the estimators, the alert rules and the triggers, and numbers what comes out.

    `feed` does all the work for a packet at once. A service that must share its time takes the same work in small
    steps, from `begin` and then `settle`.

    With `contain_faults`, an estimator that raises is turned off with a critical alert, and the others go on.
    """

    def __init__(
        self, subject: str, settings: Settings, build: Builder = build_estimators, contain_faults: bool = False
    ) -> None:
        self.subject = subject
        self.ledger = Ledger()
        self.alerter = Alerter(subject)
        self.triggerer = Triggerer(subject)
        self.estimators: dict[str, Estimator[Any]] = {}
        self.barred: dict[str, str] = {}  # estimators that must not run in any session, each with the cause
        self._builder = build
        self._contain_faults = contain_faults
        self._readers: dict[type, list[tuple[str, Estimator[Any]]]] = {}
        self._waiting: deque[tuple[str, object, str]] = deque()  # (estimator, event, signal)
        self._awaited: deque[tuple[str, object, str]] = deque()  # the same, of estimators that a trigger reads
        self._now = math.inf  # when the last packet came
        self.configure(settings)

    @property
    def is_settled(self) -> bool:
        return not self._waiting

    @property
    def in_session(self) -> bool:
        return self.ledger.session is not None and not self.ledger.session.ended

    @property
    def session(self) -> Session | None:
        """The open session, or else the last one."""
        return self.ledger.session

    @property
    def seq(self) -> int:
        """Of the last update."""
        return self.ledger.seq

    @property
    def present(self) -> float:
        """The Unix time at which the last packet came."""
        return self._now

    @property
    def dropped(self) -> Mapping[str, int]:
        """How many packets were left out, by reason."""
        return self.ledger.dropped

    def configure(self, settings: Settings) -> None:
        """Use these settings from the next session on. No session may be open."""
        assert not self.in_session
        self.settings = settings
        self.timeline = settings.new_timeline()
        self._zone = find_zone(settings.timezone)
        self._selectors = {"eeg": Selector(settings.eeg), "accel": Selector(settings.accel)}

    def feed(self, packet: Packet, number: int = 0, received: float | None = None) -> list[Update]:
        """The updates that `packet` completes. An `InputError` leaves the pipeline as it was."""
        outputs = list(self.begin(packet, number, received))
        if self._waiting:
            outputs += self.settle()
        return [output for output in outputs if isinstance(output, Update)]

    def begin(self, packet: Packet, number: int = 0, received: float | None = None) -> Iterator[Output]:
        """Check the packet, and give the quick part of its work. That and `settle` must be used up, in this order."""
        assert not self._waiting
        if not isinstance(packet, End):
            check_packet(packet)
        if isinstance(packet, Samples):
            packet = self._selectors[packet.signal](packet)
            if packet.layout.rate_hz:
                self.timeline.check_rate(packet.signal, packet.layout.rate_hz)
        if received is not None:
            self._now = received
        return self._take(packet, number, received)

    def settle(self) -> Iterator[Output]:
        """The work of the estimators that could wait. What a trigger reads is done in the quick part."""
        while self._awaited or self._waiting:
            yield from self._work_off(self._awaited or self._waiting)

    def _work_off(self, queue: deque[tuple[str, object, str]]) -> Iterator[Output]:
        while queue:
            name, event, signal = queue.popleft()
            if estimator := self.estimators.get(name):
                yield from self._run(name, estimator.update, (event,), signal)
                yield None

    def set_present(self, now: float) -> None:
        """The Unix time by which alerts are about old data or not. Until it is given, all data are old."""
        self._now = now

    def command(self, command: Command, received: float) -> list[Update]:
        """What a person or the service does, placed where the data now end."""
        t = self._present_s()
        outputs: Iterable[Output]
        if isinstance(command, Annotation):
            outputs = self._annotate(command, t)
        elif isinstance(command, TurnOff):
            outputs = self._turn_off(command.estimator, command.cause) if self.in_session else ()
        elif isinstance(command, SkipSeq):
            self.alerter.skip_ids(max(0, command.seq - self.ledger.seq))
            self.ledger.seq = max(self.ledger.seq, command.seq)
            outputs = ()
        elif isinstance(command, SetRules):
            alerts = self.announce(self.alerter.command(command, t), received)
            outputs = chain(alerts, self._give_trials(self.triggerer.set_rules(command, t)))
        else:
            return self.announce(self.alerter.command(command, t), received)
        return [output for output in outputs if isinstance(output, Update)]

    def announce(self, alerts: Iterable[Alert], now: float) -> list[Update]:
        """Number and date alerts that the data did not cause."""
        announced: list[Update] = []
        for alert in alerts:
            alert.wall_time = local_time(now, self._zone).isoformat(timespec="seconds")
            self._stamp(alert, "")
            alert.time = alert.time or alert.wall_time
            announced.append(alert)
        return announced

    def reconcile_alerts(self, unresolved: list[Alert], highest_id: int, now: float) -> list[Update]:
        """After recovery, make the alerts agree with those that clients were told of. Gives what they must hear."""
        return self.announce(self.alerter.reconcile(unresolved, highest_id, self._present_s()), now)

    def reconcile_trials(self, published: Iterable[Trigger]) -> list[Update]:
        """After recovery, make the trials agree with each trigger's last published update. Gives those that end."""
        outputs = self._give_trials(self.triggerer.reconcile(published, self._present_s()))
        return [output for output in outputs if isinstance(output, Update)]

    def count_dropped(self, reason: str) -> None:
        self.ledger.dropped[reason] = self.ledger.dropped.get(reason, 0) + 1

    def continue_after(self, seq: int) -> None:
        """The next update follows this one, whatever a replay has counted."""
        self.ledger.seq = seq

    def rewind(self, carry_over: bytes, earlier_ids: Sequence[str], seq: int) -> None:
        """Stand where a session was about to begin, after the sessions with `earlier_ids` and the update `seq`."""
        self.inherit(carry_over)
        self._remember_sessions(earlier_ids)
        self.ledger.seq = seq

    def resume_ended_session(self, session: Session, earlier_ids: Sequence[str], now_s: float) -> None:
        """Stand after a session that ended at `now_s`, without having run it."""
        assert session.ended
        self._remember_sessions([*earlier_ids, session.id])
        self.ledger.session = session
        self.ledger.now_s = now_s

    def _remember_sessions(self, ids: Sequence[str]) -> None:
        """Without the number that a repeat's id ends in."""
        self.ledger.recent_ids = [session_id.partition("-")[0] for session_id in ids]

    def abandon_session(self) -> None:
        """Give up the open session without a last word, when its state cannot be trusted."""
        if self.ledger.session:
            self.ledger.session.ended = True
        self._use({})
        self._waiting.clear()
        self._awaited.clear()
        self.configure(self.settings)

    def carry_over(self) -> bytes:
        """What the next session would start from. Unlike a checkpoint, every later version can `inherit` it."""
        states = self._carried_states()
        return codec.encode(CarryOver(carried_states=states, alerts=self.alerter.state, triggers=self.triggerer.state))

    def inherit(self, data: bytes) -> None:
        carry_over: CarryOver = codec.decode(data, CarryOver)
        self.ledger.carried_states = carry_over.carried_states
        self.alerter.state = carry_over.alerts
        self.triggerer.resume(carry_over.triggers, self.alerter.rules)

    def save(self) -> bytes:
        """All that the pipeline remembers, for a checkpoint."""
        assert not self._waiting
        states = {name: codec.encode(estimator.state) for name, estimator in self.estimators.items()}
        saved = SavedPipeline(self.ledger, self.timeline.state, self.alerter.state, states, self.triggerer.state)
        return codec.encode(saved)

    def restore(self, data: bytes) -> None:
        """Go on from what `save` gave. `LookupError` or a decoding error means that it does not fit these measures."""
        saved: SavedPipeline = codec.decode(data, SavedPipeline)
        self.ledger = saved.ledger
        self.timeline.state = saved.timeline
        self.alerter.state = saved.alerts
        self.triggerer.resume(saved.triggers, self.alerter.rules)
        if saved.ledger.session and self.in_session:
            built = self._builder(self.settings, SessionClock(saved.ledger.session.start, self._zone))
            left_out = with_dependants([*self.ledger.turned_off, *self.barred])
            self._use({name: estimator for name, estimator in built.items() if name not in left_out})
            for name, estimator in self.estimators.items():
                if isinstance(estimator, Unbuilt):
                    raise LookupError(name)
                estimator.state = codec.decode(saved.estimators[name], type(estimator.state))

    def _present_s(self) -> float:
        return self.timeline.latest_s() if self.in_session else self.ledger.now_s

    def _annotate(self, command: Annotation, present_s: float) -> Iterable[Output]:
        """Estimators and rules hear only of what concerns an open session."""
        earlier = command.session
        update = _update_of(command, earlier.end_s if earlier else present_s)
        if self.in_session and not earlier:
            return chain(self._dispatch(update), self._judge_triggers())
        self._stamp(update, "")
        if earlier:
            update.session = earlier.id
            update.time = iso_time(earlier.start + update.t, find_zone(earlier.timezone))
        return [update]

    def _take(self, packet: Packet, number: int, received: float | None) -> Iterator[Output]:
        """Act on each event that the timeline makes of a packet."""
        for signal, event in self.timeline.push(packet, number, received):
            match event:
                case Block():
                    yield from self._hand_on(event, signal)
                case Opened() | Closed():
                    try:
                        yield from self._open(event) if isinstance(event, Opened) else self._close()
                    except Exception:
                        self.abandon_session()  # it is neither open nor ended
                        raise
                case Dropped():
                    self.count_dropped(event.reason)
                    yield event
                case Hole(start, end, cause):
                    yield from self._dispatch(Gap(t=end, signal=signal, start=start, end=end, cause=cause), signal)
                case Notice(t, condition, message):
                    notice = Quality(t=t, signal=signal, condition=condition, start=t, message=message)
                    yield from self._dispatch(notice, signal)
                case _:
                    yield from self._dispatch(event, signal)
                    yield None
        if self.triggerer.protocols and self.in_session:
            yield from self._work_off(self._awaited)
            yield from self._judge_triggers()

    def _judge_triggers(self, is_final: bool = False) -> Iterator[Output]:
        if _TRIGGERS in self.ledger.turned_off:
            return
        try:
            changes = self.triggerer.judge(self.timeline, self._zone, is_final)
        except Exception as error:
            yield from self._contain(_TRIGGERS, error)
        else:
            yield from self._give_trials(changes)

    def _give_trials(self, changes: Iterable[Change]) -> Iterator[Output]:
        for update, signal in changes:
            if self.in_session:
                yield from self._dispatch(update, signal)
            else:
                self._stamp(update, signal)
                yield update

    def _carried_states(self) -> dict[str, bytes]:
        own = ((name, estimator.carry_over()) for name, estimator in self.estimators.items() if self.in_session)
        return self.ledger.carried_states | {name: codec.encode(state) for name, state in own if state is not None}

    def _use(self, estimators: dict[str, Estimator[Any]]) -> None:
        self.estimators = estimators
        self._readers = defaultdict(list)
        for name, estimator in estimators.items():
            for kind in estimator.reads:
                self._readers[kind].append((name, estimator))

    def _open(self, opened: Opened) -> Iterator[Output]:
        ledger = self.ledger
        start = local_time(opened.start, self._zone)
        for alert in self.alerter.begin_session(ledger.now_s):  # such as the wait for a first packet
            self._stamp(alert, "")
            alert.time = alert.time or start.isoformat()
            yield alert
        yield from self._give_trials(self.triggerer.end_session(ledger.now_s))  # of a session that was abandoned
        carry_over = self.carry_over()
        self.triggerer.begin_session(opened.start)
        self._use(self._builder(self.settings, SessionClock(opened.start, self._zone)))
        name = start.strftime("%Y%m%dT%H%M%S")
        repeats = ledger.recent_ids.count(name)  # the same recording, replayed again
        ledger.recent_ids = [*ledger.recent_ids[1 - _REMEMBERED_SESSIONS :], name]
        ledger.session = Session(f"{name}-{repeats + 1}" if repeats else name, opened.start, opened.number, carry_over)
        ledger.turned_off = []
        yield ledger.session
        for name, cause in self.barred.items():
            yield from self._turn_off(name, cause)
        for name, estimator in self.estimators.items():
            if isinstance(estimator, Unbuilt):
                yield from self._run(name, estimator.update, (opened,), "")
            elif name in ledger.carried_states:
                yield from self._run(name, self._hand_down, (name,), "")

    def _hand_down(self, name: str) -> Iterable[object]:
        """Give an estimator what it kept from the previous session."""
        estimator = self.estimators[name]
        if estimator.carry_over() is not None:
            estimator.inherit(codec.decode(self.ledger.carried_states[name], type(estimator.state)))
        return ()

    def _close(self) -> Iterator[Output]:
        ledger = self.ledger
        assert ledger.session
        yield from self.settle()
        for name, estimator in self.estimators.items():
            signal = next((signal for signal in estimator.signals if signal in self.timeline.state.tracks), "")
            yield from self._run(name, estimator.finish, (), signal)
            yield from self.settle()
        ledger.now_s = self.timeline.latest_s()
        yield from self._judge_triggers(is_final=True)
        yield from self._give_trials(self.triggerer.end_session(ledger.now_s))
        ledger.carried_states = self._carried_states()
        for alert in self.alerter.end_session(ledger.now_s):
            yield from self._dispatch(alert)
        ledger.session.ended = True
        yield ledger.session

    def _dispatch(self, event: object, signal: str = "") -> Iterator[Output]:
        """Give out an event if it is for clients, and hand it to the estimators that read it."""
        if isinstance(event, Update):
            if isinstance(event, Correction):
                event.t = self._present_s()  # so that they come in order of `t`, whichever epochs they are about
            unix_time = self._stamp(event, signal)
            yield event
            if self.triggerer.protocols and _TRIGGERS not in self.ledger.turned_off:
                self.triggerer.watch(event, signal)
            if self.alerter.is_watching(event) and _RULES not in self.ledger.turned_off:
                is_old = self._now - unix_time > OLD_DATA_S
                yield from self._run(_RULES, self.alerter.watch, (event, signal, is_old), signal)
        elif isinstance(event, Spectrum):
            yield event
        if isinstance(event, Windows) and self.alerter.has_bad_leads and not event.partial:
            yield from self._hand_on_and_judge_leads(event, signal)
        elif type(event) in self._readers:
            yield from self._hand_on(event, signal)

    def _hand_on(self, event: object, signal: str) -> Iterator[Output]:
        for name, estimator in self._readers.get(type(event), ()):
            if estimator.can_wait and (self._waiting or self._awaited or not estimator.only_stores(event)):
                queue = self._awaited if name in self.triggerer.measures else self._waiting
                queue.append((name, event, signal))
            else:
                yield from self._run(name, estimator.update, (event,), signal)

    def _hand_on_and_judge_leads(self, windows: Windows, signal: str) -> Iterator[Output]:
        """The alerter judges the leads at each window's end: as updates reach that time, or else afterwards."""
        ends_s = [round(windows.end_s(offset), _TIME_DIGITS) for offset in range(windows.stop - windows.first)]
        self.alerter.expect_windows(ends_s)
        yield from self._hand_on(windows, signal)
        is_old = self._now - self.timeline.unix_time(signal, ends_s[-1]) > OLD_DATA_S
        yield from self._run(_RULES, self.alerter.judge_leads, (ends_s[-1], is_old), signal)

    def _run(
        self, name: str, step: Callable[..., Iterable[object]], arguments: tuple[object, ...], signal: str
    ) -> Iterator[Output]:
        """One call of an estimator, and all that follows from its results."""
        turned_off = self.ledger.turned_off
        if name in turned_off:
            return
        try:
            for result in step(*arguments):
                yield from self._dispatch(result, signal)
                if name in turned_off:
                    return
                if not isinstance(result, Update):
                    yield None
        except Exception as error:
            yield from self._contain(name, error)

    def _contain(self, name: str, error: Exception) -> Iterator[Output]:
        if not self._contain_faults:
            raise error
        log.error("The measure %r of %r met a fault.", name, self.subject, exc_info=error)
        yield from self._turn_off(name, f"met a fault ({quoted(error, 160)})")

    def _turn_off(self, name: str, cause: str) -> Iterator[Output]:
        """What reads its results stops too, or it would go on reporting from stale ones."""
        if name in self.ledger.turned_off:
            return
        stopped = with_dependants([name])
        others = [other for other in self.estimators if other in stopped and other != name]
        self.ledger.turned_off += [name, *others]
        self._use({other: estimator for other, estimator in self.estimators.items() if other not in stopped})
        message = f"The measure {name} {cause}, and is off until this session ends."
        if others:
            message += f" What needs it is off too: {', '.join(others)}."
        failure = Raise(make_key("measure", name), MEASURE_FAILED, "critical", message)
        for alert in self.alerter.command(failure, self._present_s()):
            yield from self._dispatch(alert)

    def _stamp(self, update: Update, signal: str) -> float:
        """Give the update its number and date, and return its Unix time. One that cannot be sent takes no number."""
        ledger = self.ledger
        if type(update) not in _BUILT_IN_UPDATES:
            _make_plain(update)
        update.subject = self.subject
        update.t = round(update.t, _TIME_DIGITS)
        unix_time = self._now
        if session := ledger.session:
            unix_time = session.start + update.t if session.ended else self.timeline.unix_time(signal, update.t)
            update.session = session.id
            update.time = iso_time(unix_time, self._zone)
        if self._contain_faults:
            msgspec.json.encode(update)
        ledger.seq += 1
        update.seq = ledger.seq
        return unix_time


def run_recording(
    subject: str,
    settings: Settings,
    packets: Iterable[Packet],
    build: Builder = build_estimators,
    rules: SetRules | None = None,
    contain_faults: bool = False,
) -> Iterator[list[Update]]:
    """A whole recording through a new pipeline, to the end of its session."""
    pipeline = SubjectPipeline(subject, settings, build, contain_faults)
    pipeline.command(rules or SetRules(), 0.0)
    for packet in chain(packets, [End()]):
        if updates := pipeline.feed(packet):
            yield updates
