"""Trials by the data alone: when they begin and end, their arms, and that neither depends on how the data came."""

from collections import Counter
from functools import cache
from itertools import accumulate

import pytest

from tests.support.updates import START
from ultradian import InputError
from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import Estimator, NoState
from ultradian.online.pipeline import SubjectPipeline, run_recording
from ultradian.online.registry import build_estimators
from ultradian.online.rules.protocol import Protocol
from ultradian.online.settings import Settings
from ultradian.server.config import Config
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.packets import Counts, End, Scored
from ultradian.updates import Burst, Ratio, Stage, Update

REM = {"name": "r", "when": 'stage.stage == "REM"'}
GIVEN = Settings(stages="given", timezone="UTC")
STAGES = {"R": "REM", "N": "N2", "W": "W"}


def rules(*triggers):
    return Config({"triggers": list(triggers)}).rules("s")


def epochs(letters, start=START):
    return [Scored(start + 30 * i, 30, STAGES[letter]) for i, letter in enumerate(letters)]


def of_trials(updates):
    return [update for update in updates if update.kind == "trigger"]


def played(packets, *triggers, settings=GIVEN):
    return of_trials(u for batch in run_recording("s", settings, packets, rules=rules(*triggers)) for u in batch)


def fed(pipeline, packets):
    return of_trials(update for packet in packets for update in pipeline.feed(packet))


def spans(updates):
    assert [u.state for u in updates] == ["on", "off"] * (len(updates) // 2)
    return [(u.start, u.t, u.reason) for u in updates[1::2]]


def new_pipeline(*triggers, settings=GIVEN):
    pipeline = SubjectPipeline("s", settings)
    pipeline.command(rules(*triggers), 0.0)
    return pipeline


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [(60, 180, "condition"), (210, 240, "condition"), (300, 360, "session_end")]),
        ({"for": "60s"}, [(120, 180, "condition"), (360, 360, "session_end")]),
        ({"max_duration": 45}, [(60, 105, "max_duration"), (210, 240, "condition"), (300, 345, "max_duration")]),
        ({"refractory": "150s"}, [(60, 180, "condition"), (330, 360, "session_end")]),
        ({"max_per_hour": 1}, [(60, 180, "condition")]),
        ({"subjects": ["another"]}, []),
        ({"outputs": {"another": {"lsl": "x"}}}, []),
        ({"yoked": {"another": {"subject": "s", "lsl": "x"}}}, []),
    ],
)
def test_when_trials_begin_and_end(options, expected):
    assert spans(played(epochs("NRRRRNRNNRRR"), REM | options)) == expected


def test_hours_are_on_the_subjects_clock_and_the_cap_is_for_any_hour():
    midnight = START - START % 86400
    berlin = Settings(stages="given", timezone="Europe/Berlin")
    found = played(epochs("RN" * 1440, midnight), REM | {"hours": "23:00-02:00", "max_per_hour": 2}, settings=berlin)
    starts = [u.time[11:19] for u in found if u.state == "on"]
    assert starts == ["01:00:30", "01:01:30", "23:00:30", "23:01:30", "00:00:30", "00:01:30"]


def test_hysteresis_keeps_a_wavering_value_to_one_trial():
    packets = [Counts(START + 60 * i, 60, count) for i, count in enumerate([11, 9, 11, 2, 9, 11])]
    trigger = {"name": "r", "when": "activity.counts > 10", "hysteresis": 3}
    assert spans(played(packets, trigger)) == [(60, 240, "condition"), (360, 360, "session_end")]


def test_an_epochs_stage_never_meets_the_propensity_of_the_epoch_before():
    assert played(epochs("NRRNNRN"), REM | {"when": "stage.stage == N2 and propensity.status == in_rem"}) == []


def test_a_kind_that_never_comes_is_waited_for_only_an_hour():
    pipeline = new_pipeline(REM | {"when": "stage.stage == REM or activity.counts > 5"})
    assert not fed(pipeline, epochs("N" * 130))
    assert [u.state for u in fed(pipeline, epochs("R", START + 130 * 30))] == ["on"]


@pytest.mark.parametrize(("sham", "block"), [(0.5, 4), (0.25, 4), (1 / 3, 6), (0.1, 10), (0.37, 19), (0, 4), (1, 4)])
def test_the_arms_stay_balanced(sham, block):
    protocol = Protocol(**REM, sham=sham)
    shams = list(accumulate(protocol.arm("s", trial) == "sham" for trial in range(1, 1 + 50 * block)))
    assert protocol.block_trials == block
    assert all(abs(shams[n - 1] - n * sham) <= 0.5 for n in range(block, len(shams) + 1, block))


def test_every_order_in_a_block_is_as_likely_and_subjects_seeds_and_triggers_differ():
    def arms(subject="s", trials=40, **options):
        protocol = Protocol(**REM | {"sham": 0.5, "seed": 1} | options)
        return "".join(protocol.arm(subject, trial)[1] for trial in range(1, trials + 1))

    long = arms(trials=4800)
    orders = Counter(long[i : i + 4] for i in range(0, len(long), 4))
    assert len(orders) == 6
    assert sum((count - 200) ** 2 / 200 for count in orders.values()) < 15.09  # chi-squared, 5 df, p = 0.01
    assert len({arms(), arms("t"), arms(seed=2), arms(name="q")}) == 4
    assert arms(trials=12) == "ththththhtth"  # a running experiment must go on alike after an upgrade


def test_numbers_blocks_and_limits_go_on_across_sessions():
    trigger = REM | {"sham": 0.5, "refractory": "100s"}
    pipeline = new_pipeline(trigger)
    found = fed(pipeline, [*epochs("NR"), End()])
    heir = SubjectPipeline("s", GIVEN)
    heir.inherit(pipeline.carry_over())
    found += fed(heir, [*epochs("RRRR", START + 90), End(), *epochs("RN"), End(), *epochs("R", START + 9000), End()])
    assert [u.start for u in found[::2]] == [60, 90, 30, 30]
    assert [u.trial for u in found] == [1, 1, 2, 2, 3, 3, 4, 4]
    assert [u.arm for u in found[::2]] == [Protocol(**trigger).arm("s", trial) for trial in (1, 2, 3, 4)]


def test_a_changed_protocol_ends_its_trial_and_new_odds_begin_a_block():
    pipeline = new_pipeline(REM)
    packets = iter(epochs("RRR" + "NR" * 9))
    fed(pipeline, [next(packets)])
    assert not pipeline.command(rules(REM | {"output": {"lsl": "x"}, "blind": True}, REM | {"name": "q"}), 0.0)
    assert [(u.trial, u.state, u.reason) for u in pipeline.command(rules(), 0.0)] == [(1, "off", "reconfigured")]
    pipeline.command(rules(REM | {"sham": 0.5, "block": 2}), 0.0)
    starts = [u for u in fed(pipeline, packets) if u.state == "on"]
    assert (starts[0].trial, starts[0].t) == (2, 150)  # and not in the bout that has had its trial
    assert all({starts[i].arm, starts[i + 1].arm} == {"sham", "stimulus"} for i in range(0, 8, 2))


MIXED = [
    {"name": "stage", "when": "stage.stage == NREM", "for": 8, "max_duration": 50, "sham": 0.5},
    {"name": "joined", "when": "stage.stage == NREM and ratio.ratio < 0.3", "max_duration": 9, "refractory": 10},
    {"name": "trailing", "when": "fractal.hfd_30s > 1 and stage.stage != W", "max_duration": 70},
    {"name": "event", "when": "burst.rhythm == theta", "max_duration": 21},
    {"name": "joined event", "when": "burst.duration_s > 4 and stage.stage == NREM", "max_duration": 21},
]


@cache
def mouse():
    return SimulatedSubject("mouse", START, 1200, 3, rate_hz=128)


def by_name(updates):
    return sorted((u.to_dict() | {"seq": 0} for u in updates), key=lambda u: u["name"])


@pytest.mark.parametrize("stages", ["given", "model"])
def test_chunking_and_restoring_change_no_trial(stages):
    settings = Settings(species="mouse", stages=stages)
    expected = by_name(played(mouse().packets(4), *MIXED, settings=settings))
    assert {update["name"] for update in expected} == {trigger["name"] for trigger in MIXED}
    for chunk_s in (1.7, 97, 1200):
        assert by_name(played(mouse().packets(chunk_s), *MIXED, settings=settings)) == expected, chunk_s
    pipeline = new_pipeline(*MIXED, settings=settings)
    found = []
    for number, packet in enumerate([*mouse().packets(13), End()]):
        found += fed(pipeline, [packet])
        if number % 5 == 0:
            saved = pipeline.save()
            pipeline = SubjectPipeline("s", settings)
            pipeline.restore(saved)
    assert by_name(found) == expected


def test_what_a_trigger_reads_is_not_put_off():
    packets = [packet for packet in mouse().packets(1) if packet.signal == "eeg"][:70]
    for triggers, expected in (([], set()), ([REM], {"stage"}), ([MIXED[2]], {"stage", "fractal"})):
        pipeline = new_pipeline(*triggers, settings=Settings(species="mouse"))
        quick = set()
        for packet in packets:
            quick |= {output.kind for output in pipeline.begin(packet) if isinstance(output, Update)}
            list(pipeline.settle())
        assert quick & {"stage", "fractal", "propensity"} == expected


def test_what_only_follows_from_the_stage_that_a_trigger_reads_keeps_its_values():
    packets = [packet for packet in mouse().packets(1) if packet.signal == "eeg"][:300]

    def propensities(*triggers):
        pipeline = new_pipeline(*triggers, settings=Settings(species="mouse"))
        outputs = [output for packet in [*packets, End()] for output in pipeline.begin(packet)]  # nothing is settled
        return [o.to_dict() | {"seq": 0} for o in outputs if isinstance(o, Update) and o.kind == "propensity"]

    assert len(propensities()) == 75
    assert propensities(REM) == propensities()


def test_a_burst_waits_for_a_trigger_that_does_not_read_it():
    packets = [packet for packet in mouse().packets(4) if packet.signal == "eeg"][:100]
    on_bursts = {"name": "b", "when": "burst.duration_s > 8"}
    for triggers, is_quick in (([], True), ([REM], False), ([REM, on_bursts], True)):
        pipeline = new_pipeline(*triggers, settings=Settings(species="mouse"))
        quick = []
        slow = []
        for packet in packets:
            quick += [output for output in pipeline.begin(packet) if isinstance(output, Burst)]
            slow += [output for output in pipeline.settle() if isinstance(output, Burst)]
        assert (bool(quick), bool(slow)) == (is_quick, not is_quick)


def events_of_a_measure(kinds, is_slow, chunk_s, *triggers):
    """What a laboratory's measure that reads these is given, in order."""
    events = []

    class Listener(Estimator):
        reads = kinds
        can_wait = is_slow
        state = NoState()

        def update(self, event):
            events.append((type(event), event.end_s(0) if isinstance(event, Windows) else event.t))
            return ()

    def build(settings, clock):
        return build_estimators(settings, clock) | {"listener": Listener()}

    packets = [packet for packet in mouse().packets(chunk_s) if packet.signal == "eeg"][: 400 // chunk_s]
    list(run_recording("s", Settings(species="mouse"), packets, build, rules(*triggers)))
    return events


@pytest.mark.parametrize("is_slow", [False, True])
@pytest.mark.parametrize("chunk_s", [4, 100])
def test_a_measure_gets_bursts_in_the_same_order_with_its_other_events_whether_or_not_there_is_a_trigger(
    is_slow, chunk_s
):
    without = events_of_a_measure((Windows, Ratio, Burst), is_slow, chunk_s)
    assert {kind for kind, _ in without} == {Windows, Ratio, Burst}
    assert events_of_a_measure((Windows, Ratio, Burst), is_slow, chunk_s, REM) == without


@pytest.mark.parametrize("is_slow", [False, True])
def test_a_measure_gets_a_rodents_window_before_its_stage(is_slow):
    events = events_of_a_measure((Windows, Stage), is_slow, 4)
    assert events == [(kind, t) for t in range(4, 401, 4) for kind in (Windows, Stage)]


def test_a_rodents_stage_does_not_wait_for_the_learning_and_is_the_same_whenever_that_is_done():
    packets = [packet for packet in mouse().packets(4) if packet.signal == "eeg"][:200]

    def stages(settles_every):
        pipeline = new_pipeline(REM, settings=Settings(species="mouse"))
        found = []
        for number, packet in enumerate(packets):
            found += [o.to_dict() | {"seq": 0} for o in pipeline.begin(packet) if isinstance(o, Stage)]
            calibration = pipeline.estimators["stager"].state.calibration
            assert number == 0 or calibration.unlearnt is not None
            if number % settles_every == 0:
                list(pipeline.settle())
                assert calibration.unlearnt is None
        return found

    at_once = stages(settles_every=1)
    assert {stage["warming_up"] for stage in at_once} == {True, False}
    assert stages(settles_every=7) == at_once


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"when": "stage.stage == Rem"}, "can never be"),
        ({"when": "trigger.state == on"}, "cannot read trials"),
        ({"sham": 50}, "sham: it should be less than or equal to 1"),
        ({"hours": "9-17"}, "not a part of the day"),
        ({"refactory": 1}, "Did you mean 'refractory'"),
        ({"output": {}}, "one of serial, lsl and mqtt"),
        ({"output": {"serial": "COM3", "on": "1"}}, "both on and off"),
        ({"output": {"serial": "COM3", "on": "€", "off": "0"}}, "one byte"),
        ({"output": {"mqtt": "ultradian/a/end"}}, "where data are read"),
        ({"subjects": ["a", "b"], "outputs": {"a": {"lsl": "x"}}}, "no output for .*b"),
        ({"subjects": ["a"], "outputs": {"A": {"lsl": "x"}}}, "does not apply to"),
        ({"subjects": ["a", "b"], "yoked": {"a": {"subject": "b", "lsl": "x"}}}, "'b' is yoked"),
    ],
)
def test_a_bad_trigger_fails_at_the_start(options, cause):
    with pytest.raises(InputError, match=f"triggers.0.*{cause}"):
        rules(REM | options)
