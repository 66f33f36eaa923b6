"""Whose stages are published, what a correction does to propensity, and the current hypnogram that results."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.updates import START, analyse, assert_close, assert_same, eeg_packets, field, noise, of_kind
from ultradian.online.commands import Correct
from ultradian.online.current_hypnogram import ReviewBuilder
from ultradian.online.estimator import Estimator, NoState
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.registry import build_estimators
from ultradian.online.settings import Settings
from ultradian.online.staging.decision import Guess
from ultradian.stream.chunks import interleave
from ultradian.stream.events import EegBlock
from ultradian.stream.packets import End, Scored
from ultradian.updates import Correction, Stage

RATE_HZ = 128
SAMPLES = 30 * RATE_HZ
NAMES = ["W", "N1", "N2", "N3", "REM", "unscored"]


class AlwaysN2(Estimator[NoState]):
    """Stands in for the stager, and like it runs after the packet's other work."""

    reads = (EegBlock,)
    can_wait = True
    state = NoState()

    def update(self, block):
        for number in range(block.first // SAMPLES + 1, block.stop // SAMPLES + 1):
            yield Guess(block.origin_s + 30 * number, 30.0, "N2", 0.9, False)


def build(chosen, clock):
    built = build_estimators(chosen, clock)
    return {"stager": AlwaysN2(), "hypnogram": built["hypnogram"], "propensity": built["propensity"]}


def run(records, restores=False, **values):
    chosen = Settings(timezone="UTC", **values)
    pipeline = SubjectPipeline("s", chosen, build)
    updates = []
    for record in [*records, End()]:
        updates += pipeline.command(record, 0.0) if isinstance(record, Correct) else pipeline.feed(record)
        if restores:
            saved = pipeline.save()
            pipeline = SubjectPipeline("s", chosen, build)
            pipeline.restore(saved)
    return updates


def eeg(start_s, end_s, chunk_s=30):
    values = np.zeros(((end_s - start_s) * RATE_HZ, 1))
    return eeg_packets(values, size=round(chunk_s * RATE_HZ), start=START + start_s)


def scored(first, stop, stage="W", offset_s=0.0):
    return [Scored(START + 30 * number + offset_s, 30, stage) for number in range(first, stop)]


def together(*signals):
    return list(interleave([iter(signal) for signal in signals]))


def current(updates):
    builder = ReviewBuilder(30.0)
    for update in updates:
        builder.add(update)
    return builder.review().epochs


def sources(updates):
    """One letter for each published epoch, in order of time."""
    stages = sorted((update for update in updates if isinstance(update, Stage)), key=lambda stage: stage.t)
    assert [stage.t for stage in stages] == [30 * number for number in range(1, len(stages) + 1)]
    return "".join("?" if stage.stage == "unscored" else stage.source[0] for stage in stages)


def dicts(updates):
    return [update.to_dict() for update in updates]


def test_the_model_takes_over_when_the_timeout_has_passed_and_fills_the_epochs_between():
    assert sources(run(together(eeg(0, 570), scored(0, 10)))) == "g" * 10
    assert sources(run(together(eeg(0, 600), scored(0, 10)))) == "g" * 10 + "m" * 10
    assert sources(run(together(eeg(0, 600), scored(0, 10)), scorer_timeout="1h")) == "g" * 10


@settings(max_examples=15)
@given(st.floats(1, 900))
def test_turns_do_not_depend_on_the_length_of_packets(chunk_s):
    scorer = [*scored(5, 10), *scored(12, 15), *scored(30, 35)]
    updates = run(together([*eeg(0, 30), *eeg(30, 1500, chunk_s)], scorer), restores=chunk_s > 100)
    assert sources(updates) == "m" * 5 + "g" * 5 + "??" + "g" * 3 + "m" * 15 + "g" * 5 + "m" * 15
    assert not of_kind(dicts(updates), "correction")


def test_a_scorer_who_trails_the_model_corrects_it_and_is_then_published():
    records = [*eeg(0, 120), *scored(2, 4), *eeg(120, 150), *scored(4, 5), *scored(2, 3, "REM")]
    updates = run(records)
    assert sources(updates) == "mmmmg"
    found = [(u.t, u.start, u.end, u.stage, u.source) for u in updates if isinstance(u, Correction)]
    assert found == [(120, 60, 90, "W", "given"), (120, 90, 120, "W", "given"), (150, 60, 90, "REM", "given")]
    assert [epoch.stage for epoch in current(updates)] == ["N2", "N2", "REM", "W", "W"]
    assert not of_kind(dicts(run(records, stages="model")), "correction")


def test_one_stage_far_ahead_of_the_scorers_last_is_a_correction_at_once():
    pipeline = SubjectPipeline("s", Settings(), build)
    for packet in [*eeg(0, 1800), *scored(1, 2)]:
        pipeline.feed(packet)
    (late,) = scored(50, 51, "REM")
    assert field(dicts(pipeline.feed(late)), "correction", "start") == [1500]


def test_a_scorer_who_falls_ever_further_behind_loses_no_epoch(monkeypatch):
    monkeypatch.setattr("ultradian.online.staging.hypnogram._LONGEST_LAG_EPOCHS", 5)
    records = [*scored(0, 1)]
    for number in range(1, 11):
        records += [*eeg(120 * number - 120, 120 * number), *scored(number, number + 1)]
    updates = run(records)
    assert len(sources(updates)) == 40 - 15
    assert [epoch.stage for epoch in current(updates)] == ["W"] * 11 + ["N2"] * 14


@pytest.mark.parametrize("offset_s", [-7, 0.2, 14, 15])
def test_a_scorer_on_another_grid_leaves_no_hole_and_no_overlap(offset_s):
    epochs = current(run([*eeg(0, 150), *scored(3, 10, offset_s=offset_s), *eeg(150, 900)]))
    assert [epoch.start for epoch in epochs] == [0, *(epoch.end for epoch in epochs[:-1])]
    assert epochs[-1].end == 900
    assert sum(epoch.duration_s for epoch in epochs if epoch.stage == "W") == pytest.approx(210, abs=30)


def test_a_key_does_not_stop_the_real_stager():
    packets = eeg_packets(noise(40), size=4 * RATE_HZ)
    pipeline = SubjectPipeline("s", Settings(species="mouse", timezone="UTC"))
    updates = [update for packet in packets[:5] for update in pipeline.feed(packet)]
    updates += pipeline.command(Correct(16, 20, "REM"), 0.0)
    updates += [update for packet in packets[5:] for update in pipeline.feed(packet)]
    assert_same(of_kind(dicts(updates), "stage"), of_kind(analyse(packets, species="mouse"), "stage"))


def test_removing_a_false_rem_epoch_restores_nrem_s_and_undoing_that_takes_it_away():
    night = [*scored(0, 2, "REM"), *scored(2, 20, "N2"), *scored(20, 21, "REM"), *scored(21, 25, "N2")]
    records = [*night, Correct(600, 630, "N2"), *scored(25, 26, "N2"), Correct(600, 630, None), *scored(26, 27, "N2")]
    found = [(update["nrem_s"], update["rem_pre_s"]) for update in of_kind(dicts(run(records)), "propensity")]
    assert found[-3:] == [(120, 30), (720, 60), (180, 30)]


@given(
    st.lists(st.tuples(st.sampled_from(NAMES), st.integers(1, 6)), min_size=3, max_size=12),
    st.lists(st.tuples(*[st.integers(0, 40)] * 2, st.integers(1, 6), st.sampled_from([*NAMES, None])), max_size=6),
    st.booleans(),
)
def test_propensity_goes_on_as_if_the_current_hypnogram_had_been_sent(bouts, edits, restores):
    published = [stage for stage, epochs in bouts for _ in range(epochs)]
    corrected = {}
    records = []
    for number, stage in enumerate(published):
        for when, first, epochs, new in edits:
            if when % len(published) == number > 0:
                records.append(Correct(30 * first, 30 * (first + epochs), new))
                corrected |= dict.fromkeys(range(first, first + epochs), new)
        records += scored(number, number + 1, stage)
    expected = [corrected.get(number) or stage for number, stage in enumerate(published)]
    updates = run(records, restores)
    assert [epoch.stage for epoch in current(updates)][: len(expected)] == expected

    clean = run([packet for number, stage in enumerate(expected) for packet in scored(number, number + 1, stage)])
    last, last_clean = (of_kind(dicts(side), "propensity")[-1] | {"seq": 0} for side in (updates, clean))
    assert_close(last, last_clean, 1e-9)


def test_what_propensity_has_forgotten_still_counts_beneath_a_correction():
    night = [*scored(0, 2, "REM")]
    night += [packet for number in range(2, 60) for packet in scored(number, number + 1, ("N2", "N3")[number % 2])]
    records = [*night, *scored(60, 61, "REM"), Correct(1800, 1830, "N2"), *scored(61, 62, "N2")]
    assert field(dicts(run(records, propensity={"recent_bouts": 5})), "propensity", "nrem_s")[-1] == 1800


def test_epochs_that_were_scored_by_hand_alone_go_with_their_correction():
    edits = [Correct(0, 60, "W"), Correct(120, 150, "N1"), Correct(0, 30, None)]
    builder = ReviewBuilder(30.0)
    for edit in edits:
        builder.add(Correction(t=200, start=edit.start, end=edit.end, stage=edit.stage))
    assert [(epoch.start, epoch.stage, epoch.source) for epoch in builder.review().epochs] == [
        (30, "W", "correction"),
        (60, "unscored", None),
        (90, "unscored", None),
        (120, "N1", "correction"),
    ]
