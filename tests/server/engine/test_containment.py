"""A fault stays with its subject, and is counted or alarmed."""

import json
import logging
import time
from contextlib import suppress

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.bench import Bench
from tests.support.updates import START, alerts, analyse, assert_same, eeg_packets, field, measurements, noise, of_kind
from ultradian import InputError
from ultradian.online.bursts.finder import BurstFinder
from ultradian.online.bursts.ratio import RatioEstimator
from ultradian.online.eeg.windows import WindowCutter
from ultradian.online.fractal.estimator import FractalEstimator
from ultradian.online.lids.bins import LidsEstimator
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.rules.alerts import Alerter
from ultradian.online.rules.state import Acknowledge
from ultradian.online.staging.hypnogram import Hypnogram
from ultradian.server.engine.housekeeping import checkpoints, pruning
from ultradian.server.engine.redeliveries import Redeliveries
from ultradian.server.engine.subject import Subject
from ultradian.stream.delivery import Delivery
from ultradian.stream.mqtt.messages import MAX_PAYLOAD_BYTES, parse_payload, parse_topic
from ultradian.stream.packets import SERVICE, End, Layout, Samples
from ultradian.stream.timing.timeline import Timeline
from ultradian.updates import Ratio

X = noise(128)
PACKETS = eeg_packets(X, size=512)
CLEAN = analyse(PACKETS)


def fail(*_):
    raise ZeroDivisionError("on purpose")


def without(updates, *kinds):
    return [update for update in measurements(updates) if update["kind"] not in kinds]


@pytest.mark.parametrize(
    ("estimator", "lost", "also_off"),
    [
        (FractalEstimator, ["fractal"], ""),
        (BurstFinder, ["burst"], "burst_stats"),
        (Hypnogram, ["stage", "propensity"], "propensity"),
    ],
)
def test_a_measure_that_raises_is_off_with_an_alert_and_the_rest_go_on(tmp_path, estimator, lost, also_off):
    with pytest.MonkeyPatch.context() as patch, Bench(tmp_path) as bench:
        patch.setattr(estimator, "update", fail)
        bench.deliver("a", PACKETS[:16])
        bench.work_off()
        (alert,) = bench.engine.subjects["a"].alerts.values()
        assert (alert.name, alert.severity, alert.old_data) == ("measure-failed", "critical", False)
        assert "on purpose" in alert.message
        assert also_off in alert.message.partition("off too")[2]
        bench.engine.wind_up(["a"])
        bench.engine.committer.commit()
    with Bench(tmp_path) as bench:  # the fault is gone, but the measure's state is too
        bench.deliver("a", [*PACKETS[16:], End()])
        bench.work_off()
        first = bench.stored("a")
        assert_same(measurements(first), without(CLEAN, *lost), 0)
        assert alerts(first) == [("measure-failed", "firing"), ("measure-failed", "resolved")]
        bench.deliver("a", [*PACKETS, End()])
        bench.work_off()
        assert_same(bench.stored("a")[len(first) :], CLEAN, 0, ignore=["session"])


def test_a_measure_that_cannot_even_be_made_is_off_too(tmp_path, monkeypatch):
    monkeypatch.setattr(FractalEstimator, "__init__", fail)
    with Bench(tmp_path) as bench:
        bench.deliver("a", [*PACKETS, End()])
        bench.work_off()
        assert_same(measurements(bench.stored("a")), without(CLEAN, "fractal"), 0)
        assert alerts(bench.stored("a"))[0] == ("measure-failed", "firing")
    with pytest.raises(ZeroDivisionError):  # where nobody watches alerts, as in training, it is not contained
        analyse(PACKETS)


def test_an_update_that_cannot_be_sent_takes_no_seq(tmp_path, monkeypatch):
    monkeypatch.setattr(RatioEstimator, "update", lambda *_: [Ratio(t=4.0, delta=1j)])
    with Bench(tmp_path) as bench:
        bench.deliver("a", [*PACKETS, End()])
        bench.work_off()
        stored = bench.stored("a")
    assert [update["seq"] for update in stored] == list(range(1, len(stored) + 1))
    assert_same(measurements(stored), without(CLEAN, "ratio", "burst"), 0)


def test_a_fault_outside_the_measures_costs_one_packet_and_alerts_until_it_is_seen(tmp_path, monkeypatch):
    push = Timeline.push
    monkeypatch.setattr(
        Timeline,
        "push",
        lambda self, p, *rest: map(fail, [p]) if getattr(p, "t", 0) == START + 20 else push(self, p, *rest),
    )
    with Bench(tmp_path) as bench:
        bench.deliver("a", [*PACKETS, End()])
        bench.work_off()
        stored = bench.stored("a")
        assert [(gap["start"], gap["end"]) for gap in of_kind(stored, "gap")] == [(20, 24)]
        assert len({update["session"] for update in stored}) == 1
        assert alerts(stored) == [("internal-fault", "firing")]
        bench.engine.wind_up(["a"])
        bench.engine.committer.commit()
    with Bench(tmp_path) as bench:
        subject = bench.engine.subjects["a"]
        (alert_id,) = subject.alerts
        changes = subject.record(Acknowledge(alert_id), time.time(), bench.engine.committer.batch)
        assert [change.state for change in changes] == ["acknowledged", "resolved"]


def test_a_packet_that_cannot_even_be_stored_is_set_aside_and_acknowledged(tmp_path):
    poison = Samples("eeg", START, Layout(128.0, ("C3 \udcb5V",), ("uV",)), X[:128])
    acknowledged = []
    with Bench(tmp_path) as bench:
        bench.deliver("bad", [poison], on_stored=lambda: acknowledged.append(True))
        bench.deliver("good", [*PACKETS, End()])
        bench.work_off()
        assert_same(bench.stored("good"), CLEAN, 0)
        assert acknowledged == [True]
        assert "set-aside" in bench.problems()
        (kept,) = (tmp_path / "set-aside").iterdir()
        assert b"udcb5" in kept.read_bytes()


@pytest.mark.parametrize(("owner", "name"), [(pruning.Pruner, "due"), (Subject, "checkpoint")])
def test_housekeeping_that_raises_is_an_alert_and_stops_nothing(tmp_path, monkeypatch, owner, name):
    monkeypatch.setattr(checkpoints, "_MOST_UNSAVED_PACKETS", 1)
    monkeypatch.setattr("ultradian.server.engine.thread._TICK_S", 0.0)
    monkeypatch.setattr(owner, name, fail)
    with Bench(tmp_path) as bench:
        failing_job = bench.engine.submit(fail)
        bench.deliver("a", [*PACKETS, End()])
        bench.work_off()
        bench.work_off()
        assert_same(bench.stored("a"), CLEAN, 0)
        assert alerts(bench.stored(SERVICE)) == [("internal-fault", "firing")]
        assert isinstance(failing_job.exception(0), ZeroDivisionError)


def test_a_subject_that_cannot_be_recovered_does_not_keep_the_service_from_starting(tmp_path, monkeypatch):
    with Bench(tmp_path) as bench:
        for name in "ab":
            bench.deliver(name, PACKETS[:16])
        bench.work_off()
    replay = Subject.replay
    monkeypatch.setattr(
        Subject, "replay", lambda self, *given, **named: fail() if self.name == "a" else replay(self, *given, **named)
    )
    with Bench(tmp_path) as bench:
        for name in "ab":
            bench.deliver(name, [*PACKETS[16:], End()])
        bench.work_off()
        assert_same(bench.stored("b"), CLEAN, 0)
        assert field(bench.stored("a"), "ratio", "t") == [*range(4, 68, 4)] * 2
        assert alerts(bench.stored(SERVICE)) == [("internal-fault", "firing")]


def test_an_old_retained_packet_opens_no_session(tmp_path):
    (old,) = eeg_packets(noise(1), start=time.time() - 365 * 86400)
    (fresh,) = eeg_packets(noise(1), start=time.time() - 2)
    with Bench(tmp_path) as bench:
        bench.deliver("old", [old], retained=True)
        bench.deliver("fresh", [fresh], retained=True)
        bench.work_off()
        assert list(bench.engine.subjects) == [SERVICE, "fresh"]
        assert "retained" in bench.problems()


ANY_TEXT = st.text(st.characters(exclude_categories=()), max_size=12)
ODD_VALUES = st.one_of(ANY_TEXT, st.floats(), st.integers(), st.none(), st.lists(ANY_TEXT, max_size=3))
TIMES = st.sampled_from([0, 0, 8, 16, 700, -700, 9000, 30_000, -3e8]).map(lambda seconds: START + seconds)
PLAUSIBLE = {
    "eeg": {"rate": 128, "channels": ["C3"], "unit": "uV", "samples": noise(35).round(1).tolist()},
    "accel": {"rate": 25, "unit": "g", "samples": [[0, 0.5, 1]] * 1600},
    "counts": {"duration": 600, "count": 3},
    "stage": {"duration": 90, "stage": "REM"},
    "end": {},
}
ANY_SUBJECT_BUT_OURS = st.one_of(st.just("bad"), st.just("bad"), ANY_TEXT.filter(lambda name: name != "good"))
BREAKABLE = [
    (WindowCutter, "update"),
    (RatioEstimator, "update"),
    (FractalEstimator, "update"),
    (FractalEstimator, "finish"),
    (LidsEstimator, "update"),
    (Hypnogram, "update"),
    (Alerter, "watch"),
    (Alerter, "end_session"),
    (Timeline, "push"),
    (Timeline, "check_rate"),
    (SubjectPipeline, "carry_over"),
    (Subject, "next_input"),
    (Redeliveries, "was_stored"),
]


@st.composite
def messages(draw):
    """(topic, payload): mostly plausible, so that many get past the parser, with any field spoilt or at any size."""
    signal = draw(st.sampled_from(list(PLAUSIBLE)))
    body = {"t": draw(TIMES), **PLAUSIBLE[signal]}
    body |= draw(st.dictionaries(st.sampled_from([*body, "species", "receipt", "roles"]), ODD_VALUES, max_size=1))
    payload = json.dumps(body).encode()
    form = draw(st.sampled_from(["json"] * 6 + ["msgpack", "bytes", "padded"]))
    if form == "msgpack":
        with suppress(UnicodeError, OverflowError):
            payload = msgspec.msgpack.encode(body)
    elif form == "bytes":
        payload = draw(st.binary(max_size=40))
    elif form == "padded":
        payload = payload.ljust(draw(st.sampled_from([1 << 20, MAX_PAYLOAD_BYTES, MAX_PAYLOAD_BYTES + 1])))
    return f"ultradian/{draw(ANY_SUBJECT_BUT_OURS)}/{signal}", payload


class Saboteur:
    """Makes a method raise at some of its calls, but only while the engine works for another subject than `good`."""

    def __init__(self, patch, owner, name, error, calls):
        self.raised = 0
        self._calls = 0
        self._victim = None
        original = getattr(owner, name)

        def broken(*arguments):
            if self._victim not in (None, "good", SERVICE):
                self._calls += 1
                if self._calls in calls:
                    self.raised += 1
                    raise error("on purpose \udcb5")
            return original(*arguments)

        patch.setattr(owner, name, broken)
        for method in ("accept", "advance"):
            patch.setattr(Subject, method, self._noting(getattr(Subject, method), lambda subject, *_: subject.name))
        patch.setattr(Redeliveries, "was_stored", self._noting(Redeliveries.was_stored, lambda _, d, __: d.subject))

    def _noting(self, method, whose):
        def noted(*arguments, **options):
            self._victim = whose(*arguments)
            try:
                return method(*arguments, **options)
            finally:
                self._victim = None

        return noted


@settings(max_examples=60)
@given(
    st.lists(messages(), min_size=4, max_size=16),
    st.sampled_from(BREAKABLE),
    st.sampled_from([ValueError, KeyError, MemoryError, RecursionError, OSError, InputError]),
    st.sets(st.integers(1, 4), min_size=1),
)
def test_no_message_and_no_exception_changes_a_good_subject(tmp_path_factory, sent, target, error, calls):
    rule = {"name": "r", "when": "ratio.ratio > 0", "subjects": ["bad"]}
    acknowledged = []
    accepted = 0
    with pytest.MonkeyPatch.context() as patch, Bench(tmp_path_factory.mktemp("s"), alerts=[rule]) as bench:
        patch.setattr(logging.getLogger("ultradian"), "propagate", False)  # xdist cannot pass on a lone surrogate
        patch.setattr(logging.getLogger("ultradian"), "handlers", [logging.NullHandler()])
        saboteur = Saboteur(patch, *target, error, calls)
        for number, (topic, payload) in enumerate(sent):
            bench.deliver("good", PACKETS[2 * number : 2 * number + 2])
            try:
                subject, signal = parse_topic(topic)
                packet, sender, _ = parse_payload(signal, payload)
            except InputError as refusal:
                str(refusal).encode()
                continue
            accepted += 1
            bench.engine.deliver(Delivery(subject, packet, sender, on_stored=lambda: acknowledged.append(True)))
        bench.deliver("good", [*PACKETS[2 * len(sent) :], End()])
        bench.work_off()
        assert [update | {"subject": "s"} for update in bench.stored("good")] == CLEAN
        assert len(acknowledged) == accepted
        problems = bench.engine.problems
        alarmed = alerts(bench.published).count(("measure-failed", "firing"))
        counted = problems.total_faults + (problems.total if error is InputError else 0)
        assert counted + alarmed >= saboteur.raised
        for subject in bench.journal.subjects():
            assert [update["seq"] for update in bench.stored(subject)] == [
                *range(1, bench.engine.subjects[subject].seq + 1)
            ]
