"""The pipeline of one subject: its packets, its sessions, the commands that it is given, and its saved state."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import msgspec

from ultradian.online.commands import AddNote, Annotation, Command, Correct, ReportOutput, SkipSeq, TurnOff
from ultradian.online.estimator import Estimator, SessionClock, Unbuilt
from ultradian.online.pipeline.ledger import CarryOver, Ledger, SavedPipeline, Session
from ultradian.online.pipeline.routing import Output, Router
from ultradian.online.pipeline.stamps import Stamper
from ultradian.online.registry import build_estimators, with_dependants
from ultradian.online.rules.alerts import Alerter
from ultradian.online.rules.state import SetRules
from ultradian.online.rules.triggers import Triggerer
from ultradian.online.settings import Settings
from ultradian.stream import codec
from ultradian.stream.channels import Selector
from ultradian.stream.events import Block, Closed, Dropped, Hole, Notice, Opened
from ultradian.stream.packets import End, Packet, Samples, check_packet
from ultradian.stream.timing.timeline import Timeline
from ultradian.stream.timing.zones import find_zone, iso_time, local_time
from ultradian.updates import Alert, Correction, Gap, Lights, Note, Quality, Trigger, Update

type Builder = Callable[[Settings, SessionClock], dict[str, Estimator[Any]]]

_REMEMBERED_SESSIONS = 1000


def _updates_among(outputs: Iterable[Output]) -> list[Update]:
    return [output for output in outputs if isinstance(output, Update)]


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
        self.alerter = Alerter(subject)
        self.triggerer = Triggerer(subject)
        self.barred: dict[str, str] = {}  # estimators that must not run in any session, each with the cause
        self._builder = build
        self._stamper = Stamper(subject, checks_json=contain_faults)
        self._router = Router(self._stamper, self.alerter, self.triggerer, contain_faults)
        self.configure(settings)

    @property
    def ledger(self) -> Ledger:
        return self._stamper.ledger

    @property
    def timeline(self) -> Timeline:
        return self._stamper.timeline

    @property
    def estimators(self) -> Mapping[str, Estimator[Any]]:
        """Those that run, by the name of their measure."""
        return self._router.estimators

    @property
    def is_settled(self) -> bool:
        """Whether no slow work is left."""
        return self._router.is_settled

    @property
    def in_session(self) -> bool:
        return self._stamper.in_session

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
        return self._stamper.now

    @property
    def dropped(self) -> Mapping[str, int]:
        """How many packets were left out, by reason."""
        return self.ledger.dropped

    def configure(self, settings: Settings) -> None:
        """Use these settings from the next session on. No session may be open."""
        assert not self.in_session
        self.settings = settings
        self._stamper.timeline = settings.new_timeline()
        self._stamper.zone = find_zone(settings.timezone)
        self._selectors = {"eeg": Selector(settings.eeg), "accel": Selector(settings.accel)}

    def feed(self, packet: Packet, number: int = 0, received: float | None = None) -> list[Update]:
        """The updates that `packet` completes. An `InputError` leaves the pipeline as it was."""
        updates = _updates_among(self.begin(packet, number, received))
        if not self.is_settled:
            updates += _updates_among(self.settle())
        return updates

    def begin(self, packet: Packet, number: int = 0, received: float | None = None) -> Iterator[Output]:
        """Check the packet, and give the quick part of its work, which must be used up.

        The slow part is left for `settle`. If another packet is begun first, the two act as one longer packet would.
        """
        if not isinstance(packet, End):
            check_packet(packet)
        if isinstance(packet, Samples):
            packet = self._selectors[packet.signal](packet)
            if packet.layout.rate_hz:
                self.timeline.check_rate(packet.signal, packet.layout.rate_hz)
        if received is not None:
            self._stamper.now = received
        return self._take(packet, number, received)

    def settle(self) -> Iterator[Output]:
        """The work of the estimators that could wait. What a trigger reads is done in the quick part."""
        return self._router.settle()

    def set_present(self, now: float) -> None:
        """The Unix time by which alerts are about old data or not. Until it is given, all data are old."""
        self._stamper.now = now

    def command(self, command: Command, received: float) -> list[Update]:
        """What a person or the service does, placed where the data now end."""
        t = self._stamper.present_s()
        outputs: Iterable[Output]
        if isinstance(command, Annotation):
            outputs = self._annotate(command, t)
        elif isinstance(command, TurnOff):
            outputs = self._router.turn_off(command.estimator, command.cause) if self.in_session else ()
        elif isinstance(command, SkipSeq):
            self.alerter.skip_ids(max(0, command.seq - self.ledger.seq))
            self.ledger.seq = max(self.ledger.seq, command.seq)
            outputs = ()
        elif isinstance(command, SetRules):
            alerts = self._stamper.announce(self.alerter.command(command, t), received)
            outputs = chain(alerts, self._router.give_trials(self.triggerer.set_rules(command, t)))
        else:
            outputs = self._stamper.announce(self.alerter.command(command, t), received)
        return _updates_among(outputs)

    def reconcile_alerts(self, unresolved: list[Alert], highest_id: int, now: float) -> list[Update]:
        """After recovery, make the alerts agree with those that clients were told of. Gives what they must hear."""
        return self._stamper.announce(self.alerter.reconcile(unresolved, highest_id, self._stamper.present_s()), now)

    def reconcile_trials(self, published: Iterable[Trigger]) -> list[Update]:
        """After recovery, make the trials agree with each trigger's last published update. Gives those that end."""
        outputs = self._router.give_trials(self.triggerer.reconcile(published, self._stamper.present_s()))
        return _updates_among(outputs)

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
        self._router.use({})
        self._router.forget_waiting()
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
        assert self.is_settled
        states = {name: codec.encode(estimator.state) for name, estimator in self.estimators.items()}
        saved = SavedPipeline(self.ledger, self.timeline.state, self.alerter.state, states, self.triggerer.state)
        return codec.encode(saved)

    def restore(self, data: bytes) -> None:
        """Go on from what `save` gave. `LookupError` or a decoding error means that it does not fit these measures."""
        saved: SavedPipeline = codec.decode(data, SavedPipeline)
        self._stamper.ledger = saved.ledger
        self.timeline.state = saved.timeline
        self.alerter.state = saved.alerts
        self.triggerer.resume(saved.triggers, self.alerter.rules)
        if saved.ledger.session and self.in_session:
            built = self._builder(self.settings, SessionClock(saved.ledger.session.start, self._stamper.zone))
            left_out = with_dependants([*self.ledger.turned_off, *self.barred])
            self._router.use({name: estimator for name, estimator in built.items() if name not in left_out})
            for name, estimator in self.estimators.items():
                if isinstance(estimator, Unbuilt):
                    raise LookupError(name)
                estimator.state = codec.decode(saved.estimators[name], type(estimator.state))

    def _annotate(self, command: Annotation, present_s: float) -> Iterable[Output]:
        """Estimators and rules hear only of what concerns an open session."""
        earlier = command.session
        update = _update_of(command, earlier.end_s if earlier else present_s)
        if self.in_session and not earlier:
            return chain(self._router.dispatch(update), self._router.judge_triggers())
        self._stamper.stamp(update)
        if earlier:
            update.session = earlier.id
            update.time = iso_time(earlier.start + update.t, find_zone(earlier.timezone))
        return [update]

    def _take(self, packet: Packet, number: int, received: float | None) -> Iterator[Output]:
        """Act on each event that the timeline makes of a packet."""
        for signal, event in self.timeline.push(packet, number, received):
            match event:
                case Block():
                    yield from self._router.hand_on(event, signal)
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
                    gap = Gap(t=end, signal=signal, start=start, end=end, cause=cause)
                    yield from self._router.dispatch(gap, signal)
                case Notice(t, condition, message):
                    notice = Quality(t=t, signal=signal, condition=condition, start=t, message=message)
                    yield from self._router.dispatch(notice, signal)
                case _:
                    yield from self._router.dispatch(event, signal)
                    yield None
        if self.triggerer.protocols and self.in_session:
            yield from self._router.finish_packet()

    def _carried_states(self) -> dict[str, bytes]:
        own = ((name, estimator.carry_over()) for name, estimator in self.estimators.items() if self.in_session)
        return self.ledger.carried_states | {name: codec.encode(state) for name, state in own if state is not None}

    def _open(self, opened: Opened) -> Iterator[Output]:
        ledger = self.ledger
        start = local_time(opened.start, self._stamper.zone)
        for alert in self.alerter.begin_session(ledger.now_s):  # such as the wait for a first packet
            self._stamper.stamp(alert)
            alert.time = alert.time or start.isoformat()
            yield alert
        yield from self._router.give_trials(self.triggerer.end_session(ledger.now_s))  # of a session that was abandoned
        carry_over = self.carry_over()
        self.triggerer.begin_session(opened.start)
        self._router.use(self._builder(self.settings, SessionClock(opened.start, self._stamper.zone)))
        name = start.strftime("%Y%m%dT%H%M%S")
        repeats = ledger.recent_ids.count(name)  # the same recording, replayed again
        ledger.recent_ids = [*ledger.recent_ids[1 - _REMEMBERED_SESSIONS :], name]
        ledger.session = Session(f"{name}-{repeats + 1}" if repeats else name, opened.start, opened.number, carry_over)
        ledger.turned_off = []
        yield ledger.session
        for name, cause in self.barred.items():
            yield from self._router.turn_off(name, cause)
        for name, estimator in self.estimators.items():
            if isinstance(estimator, Unbuilt):
                yield from self._router.run(name, estimator.update, (opened,), "")
            elif name in ledger.carried_states:
                yield from self._router.run(name, self._hand_down, (name,), "")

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
            yield from self._router.run(name, estimator.finish, (), signal)
            yield from self.settle()
        ledger.now_s = self.timeline.latest_s()
        yield from self._router.judge_triggers(is_final=True)
        yield from self._router.give_trials(self.triggerer.end_session(ledger.now_s))
        ledger.carried_states = self._carried_states()
        for alert in self.alerter.end_session(ledger.now_s):
            yield from self._router.dispatch(alert)
        ledger.session.ended = True
        yield ledger.session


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
