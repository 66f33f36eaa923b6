import numpy as np
import pytest

import ultradian
from tests.support.updates import noise
from ultradian.cli.inputs import Inputs
from ultradian.cli.outcome import Outcome, check_summaries
from ultradian.cli.recordings.summaries import whole
from ultradian.offline.cohort.members import Member


def outcome(eeg):
    pipeline = ultradian.Pipeline(stages="given")
    result = Outcome()
    result.note(pipeline.feed_eeg(eeg, 128))
    result.note(pipeline.finish())
    return result.check()


@pytest.mark.parametrize(
    ("eeg", "cause"),
    [
        (noise(3), "no whole window"),
        (np.where(np.arange(12 * 128)[:, None] % 100, noise(12), np.nan), "lacks samples"),
    ],
)
def test_a_run_that_analysed_nothing_is_an_error(eeg, cause):
    with pytest.raises(ultradian.InputError, match=cause):
        outcome(eeg)


def test_one_window_is_enough_and_a_dead_lead_is_a_finding():
    assert outcome(noise(4)) is None
    assert "flat" in outcome(0 * noise(12))


def test_a_report_of_nothing_is_an_error_too(tmp_path):
    (tmp_path / "unscored.csv").write_text("onset,duration,stage\n0,30,?\n30,30,?\n")
    (tmp_path / "scored.csv").write_text("onset,duration,stage\n0,30,?\n30,30,W\n")
    unscored, scored = (
        whole(Member("a", "", Inputs(hypnogram=tmp_path / f"{name}.csv"))) for name in ("unscored", "scored")
    )
    with pytest.raises(ultradian.InputError, match="nothing was analysed"):
        check_summaries(unscored)
    check_summaries(unscored + scored)
