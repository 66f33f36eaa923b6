"""Stages and counts that come again with other values."""

import pytest
from msgspec.structs import replace

from tests.stream.timing.sending import (
    RATE,
    STAGES,
    accel,
    assert_same_data,
    counts,
    eeg,
    live,
    merged,
    part,
    reasons,
    rescorings,
    stages,
)
from tests.support.updates import START, noise
from ultradian.stream.packets import Scored


@pytest.mark.parametrize("rescored", [2, 15])
@pytest.mark.parametrize("with_eeg", [True, False])
def test_rescored_stages_are_corrections_and_move_nothing(rescored, with_eeg):
    before = merged(part(0, 600) * with_eeg, stages(0, 20))
    after = merged(part(600, 900) * with_eeg, stages(20, 30))
    packets = before + stages(18 - rescored, 18, name="unscored") + after
    assert_same_data(live(packets), live(before + after))
    assert rescorings(packets) == [(30 * i, 30 * i + 30, "unscored") for i in range(18 - rescored, 18)]
    assert not reasons(packets)


def test_only_a_change_of_the_scorers_mind_is_a_correction():
    first = [*merged(part(0, 300), stages(0, 10))]
    other = stages(3, 4, name="unscored")
    packets = first + other + other + stages(3, 4) + stages(0, 10)
    assert rescorings(packets) == [(90, 120, "unscored"), (90, 120, stages(3, 4)[0].stage)]
    assert reasons(packets) == {"duplicate": 11}


def test_another_stage_off_the_grid_of_epochs_is_refused():
    packets = [*merged(part(0, 300), stages(0, 10)), Scored(START + 105, 30, "unscored")]
    assert (rescorings(packets), reasons(packets)) == ([], {"conflict": 1})


def test_counts_with_other_values_do_not_move_off_the_acceleration():
    wrist = accel(noise(900, RATE, 3))
    before = merged(wrist[:600], counts(0, 20))
    after = merged(wrist[600:], counts(20, 30))
    packets = before + [replace(packet, count=99.0) for packet in counts(5, 15)] + after
    assert_same_data(live(packets), live(before + after))
    assert reasons(packets) == {"conflict": 10}


def test_the_new_part_of_a_long_row_is_used():
    packets = [*merged(part(0, 300), stages(0, 10)), Scored(START + 240, 150, "REM"), *stages(13, 15)]
    assert live(packets).stages.stages.tolist() == [*STAGES, *STAGES[:3], "REM", "REM", "REM", "REM", "W"]
    assert rescorings(packets) == [(240, 300, "REM")]


def test_a_scorer_hours_behind_and_rescoring_beyond_the_session_gap():
    signal = eeg(noise(8 * 3600, RATE), size=600 * RATE)
    packets = signal + stages(0, 900) + stages(3, 9, name="unscored") + stages(10, 20) + stages(900, 960)
    assert_same_data(live(packets), live(signal + stages(0, 960)))
    assert reasons(packets) == {"duplicate": 10}
    assert len(rescorings(packets)) == 6
