"""What holds for every registered estimator. A new one is covered without a line here."""

import doctest
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ultradian.api
from tests.support.updates import START, analyse, assert_close, assert_same, by_kind
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.settings import Settings
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream import codec
from ultradian.stream.chunks import interleave, rechunk
from ultradian.stream.packets import Counts, End, Samples, Scored
from ultradian.updates import KINDS

# Short bins and bouts, so that half an hour reaches every estimator.
QUICK = {
    "species": "mouse",
    "lids": {"bin_s": 60},
    "lids_fit": {"min_bout_s": 480, "periods_min": (3, 18), "period_step_min": 0.5, "shuffles": 49},
    "burst_stats": {"min_bursts": 20},
}
HOLE_S = (1000.5, 1013.0)


@cache
def signals(before_hole=1.0):
    """All four signals, with an artefact, a NaN and a hole. `before_hole` scales the EEG up to the hole."""
    mouse = SimulatedSubject("mouse", START, 1800, seed=2, rate_hz=100)
    (eeg,) = mouse.signal("eeg")
    values = eeg.values.copy()
    values[30_000:30_050, 0] += 9000
    values[50_000, 0] = np.nan
    low, high = (round(100 * s) for s in HOLE_S)
    pieces = [
        Samples("eeg", START, eeg.layout, values[:low] * before_hole),
        Samples("eeg", START + HOLE_S[1], eeg.layout, values[high:]),
    ]
    wrist = list(SimulatedSubject("human", START + 7, 1800, held_stage="N2", wrist_period_min=9).signal("accel"))
    counts = [Counts(START + 900 + 30 * i, 30, float(i)) for i in range(20)]
    return pieces, wrist, counts, [epoch for epoch in mouse.signal("stage") if not 1200 <= epoch.t - START < 1220]


def packets(chunk_s, **options):
    return interleave([rechunk(signal, chunk_s) for signal in signals(**options)])


def reference():
    return reference_of(QUICK["species"], QUICK["stages"])


@cache
def reference_of(species, stages):
    return analyse(packets(30), **QUICK | {"species": species, "stages": stages})


@pytest.fixture(autouse=True, params=["mouse", "human"])
def species(request, monkeypatch):
    """The mouse has a scorer, with its stager running behind. The person has the stager alone."""
    monkeypatch.setitem(QUICK, "species", request.param)
    monkeypatch.setitem(QUICK, "stages", "model" if request.param == "human" else "auto")


def test_the_recording_reaches_every_estimator():
    not_always = {"alert", "note", "correction", "lights", "rem_cycle", "trigger", "trigger_output"}
    assert {update["kind"] for update in reference()} >= set(KINDS) - not_always
    assert QUICK["species"] == "human" or any(update["kind"] == "rem_cycle" for update in reference())


@settings(max_examples=4)
@given(st.floats(0.2, 700))
def test_any_chunking_gives_the_same_updates(chunk_s):
    assert_same(analyse(packets(chunk_s), **QUICK), reference())


def test_each_kind_comes_in_order_of_time_and_seq_has_no_holes():
    assert [update["seq"] for update in reference()] == list(range(1, len(reference()) + 1))
    for rows in by_kind(reference()).values():
        assert [row["t"] for row in rows] == sorted(row["t"] for row in rows)


@settings(max_examples=2)
@given(st.floats(2, 20), st.integers(1, 9))
def test_state_survives_save_and_restore(chunk_s, every):
    chosen = Settings.parse({"timezone": "UTC"} | QUICK, "test")
    pipeline = SubjectPipeline("s", chosen)
    updates = []
    for number, packet in enumerate([*packets(chunk_s), End()]):
        if number % (3 * every) == 0:
            saved = pipeline.save()
            pipeline = SubjectPipeline("s", chosen)
            pipeline.restore(saved)
        updates += [update.to_dict() for update in pipeline.feed(packet)]
    assert updates == analyse(packets(chunk_s), **QUICK)


@settings(max_examples=4)
@given(st.integers(100, 1799))
def test_cutting_short_changes_no_earlier_value(cut_s):
    cut = by_kind(analyse((p for p in packets(1) if p.t + p.duration_s <= START + cut_s), **QUICK))
    whole = by_kind(reference())
    closed_by_the_end = {"burst": 1, "lids": 2, "sleep_bout": 2, "lids_fit": 2}
    for key, rows in cut.items():
        earlier = [row for row in rows[: len(rows) - closed_by_the_end.get(key[0], 0)] if row["t"] < cut_s]
        for mine, theirs in zip(earlier, whole[key][: len(earlier)], strict=True):
            assert_close(mine, theirs, 1e-9)


def test_a_gap_leaks_nothing():
    def after(updates):
        since = {"ratio": HOLE_S[1], "fractal": HOLE_S[1] + 600}
        return [update for update in updates if update["t"] > since.get(update["kind"], np.inf)]

    options = QUICK | {"keep_artefacts": True}
    assert_same(after(analyse(packets(30, before_hole=-7.0), **options)), after(analyse(packets(30), **options)))


def test_memory_is_bounded():
    short = {"burst_stats": {"recent_bursts": 50}, "sleep_bouts": {"trend_s": 1800}, "propensity": {"recent_bouts": 20}}
    chosen = Settings.parse(QUICK | short, "test")
    pipeline = SubjectPipeline("s", chosen)
    sizes = []
    eeg, wrist, *_ = signals()
    pipeline.feed(Scored(START - 4, 4, "W"))
    for lap in range(8):
        laps = [[Samples(p.signal, p.t + 1800 * lap, p.layout, p.values) for p in part] for part in (eeg, wrist)]
        stages = [Scored(START + 1800 * lap + 4 * i, 4, "REM" if i % 50 > 40 else "NREM") for i in range(450)]
        for packet in interleave([rechunk(signal, 30) for signal in (*laps, stages)]):
            pipeline.feed(packet)
        sizes.append({name: len(codec.encode(estimator.state)) for name, estimator in pipeline.estimators.items()})
    for name, size in sizes[-1].items():
        assert size <= 1.05 * max(earlier[name] for earlier in sizes[:4]) + (60_000 if name == "stager" else 1200), name


def test_the_example_in_the_api_runs():
    result = doctest.testmod(ultradian.api)
    assert result.attempted
    assert not result.failed
