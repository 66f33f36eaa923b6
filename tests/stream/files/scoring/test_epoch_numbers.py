"""Hypnograms whose starts and ends count epochs."""

import pytest

from tests.stream.files.scoring.nights import CODES, UNDATED, bouts, each, epochs, read, saved
from ultradian import InputError

ROWS = {
    "from 1": lambda a, b, s: f"{a // 30 + 1},{b // 30},{s}",
    "from 0": lambda a, b, s: f"{a // 30},{b // 30 - 1},{s}",
    "up to the next": lambda a, b, s: f"{a // 30},{b // 30},{s}",
}


@pytest.mark.parametrize("head", ["start,end,stage\n", "epoch_start,epoch_end,stage\n", ""])
@pytest.mark.parametrize("rows", ROWS)
def test_under_bare_headings_they_are_refused_with_advice_that_works(tmp_path, caplog, head, rows):
    with pytest.raises(InputError, match="head them 'start epoch' and 'end epoch'"):
        read(saved(tmp_path, bouts(head, ROWS[rows])))
    assert read(saved(tmp_path, bouts("start epoch,end epoch,stage\n", ROWS[rows]))) == epochs(UNDATED)
    assert not caplog.text


def test_they_are_refused_among_stage_codes_too(tmp_path):
    path = saved(tmp_path, bouts("start,end,stage\n", lambda a, b, s: ROWS["from 1"](a, b, CODES[s])))
    with pytest.raises(InputError, match="numbers of epochs"):
        read(path, codes="0=W,1=N1,2=N2,3=N3,5=REM")


@pytest.mark.parametrize("head", ["start (epoch),end (epoch)", "first_epoch,last_epoch", "Start Epoch,Stop Epoch"])
def test_headings_that_name_epochs_are_understood(tmp_path, head):
    assert read(saved(tmp_path, bouts(f"{head},stage\n", ROWS["from 1"]))) == epochs(UNDATED)


@pytest.mark.parametrize(
    ("head", "one", "epoch_s"),
    [("onset (epochs),duration (epochs)", 1, 30), ("Epoch,Duration", 1, 30), ("Start Epoch,Duration", 20, 20)],
)
def test_a_first_epoch_and_a_duration_leave_holes_in_place(tmp_path, head, one, epoch_s):
    path = saved(tmp_path, f"{head},stage\n3,{2 * one},W\n7,{one},N1\n8,{2 * one},N2\n10,{one},REM\n")
    assert read(path) == epochs(UNDATED, [None, None, "W", "W", None, None, "N1", "N2", "N2", "REM"], epoch_s)


@pytest.mark.parametrize("heading", ["Epochs", "Epoch count"])
def test_the_values_show_whether_epochs_are_numbered_or_counted(tmp_path, heading):
    numbered = each(f"{heading},Stage\n", lambda i, t, s: f"{i + 1},{s}")
    counted = bouts(f"{heading},Stage\n", lambda a, b, s: f"{(b - a) // 30},{s}")
    assert read(saved(tmp_path, numbered)) == epochs(UNDATED)
    assert read(saved(tmp_path, counted)) == epochs(UNDATED)


def test_numbers_that_only_count_the_bouts_do_not_place_them(tmp_path):
    text = "Epoch,Duration,Stage\n1,60,W\n2,30,N1\n3,90,N2\n4,30,W\n"
    assert read(saved(tmp_path, text)) == epochs(UNDATED, ["W", "W", "N1", "N2", "N2", "N2", "W"])


@pytest.mark.parametrize(("head", "options"), [("start (s),end", {}), ("start,end", {"epoch_s": 1})])
def test_a_unit_or_an_epoch_of_a_second_shows_seconds(tmp_path, head, options):
    path = saved(tmp_path, bouts(f"{head},stage\n", ROWS["up to the next"]))
    assert read(path, **options) == epochs(UNDATED, epoch_s=1)


def test_bouts_that_are_mostly_shorter_than_an_epoch_get_a_warning(tmp_path, caplog):
    read(saved(tmp_path, "onset,duration,stage\n0,21,W\n21,4,N1\n25,19,N2\n44,50,N3\n94,7,REM\n"))
    assert "as in 'onset (epochs)'" in caplog.text
