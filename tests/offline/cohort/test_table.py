import pytest

from ultradian.cli.inputs import Inputs
from ultradian.errors import InputError
from ultradian.offline.cohort.table import read_cohort


def members(tmp_path, text, encoding="utf-8", **flags):
    (tmp_path / "cohort.csv").write_text(text, encoding)
    return read_cohort(tmp_path / "cohort.csv", Inputs(**flags))


@pytest.mark.parametrize(
    "starts",
    [
        ("02/01/2026 23:00", "15/01/2026 22:00"),
        ("1/2/26 11:00 PM", "1/15/26 10:00 PM"),
        ("2 Jan 2026 23:00", "15.1.2026 22:00"),
    ],
)
def test_a_spreadsheets_dates_numbers_and_missing_cells(tmp_path, starts):
    rows = members(
        tmp_path, "Study 1\nSubject;Hypnogram;Epoch;Start\na;a.csv;2,5;{}\nb;b.csv;NA;{}\n".format(*starts), epoch=4
    )
    assert [(m.inputs.epoch, m.inputs.start) for m in rows] == [
        (2.5, "2026-01-02T23:00:00"),
        (4, "2026-01-15T22:00:00"),
    ]


def test_starts_on_following_days_do_not_settle_the_order(tmp_path):
    text = "subject,eeg,start\na,a.edf,01/02/2026 23:00\nb,b.edf,02/02/2026 23:00\n"
    with pytest.raises(InputError, match=r"line 2.*--date-order"):
        members(tmp_path, text)
    assert members(tmp_path, text, date_order="mdy")[0].inputs.start == "2026-01-02T23:00:00"


@pytest.mark.parametrize(("encoding", "warned"), [("utf-8", False), ("utf-16", False), ("cp1251", True)])
def test_a_guessed_code_page_is_told_of(tmp_path, caplog, encoding, warned):
    members(tmp_path, "subject,eeg\nМышь,a.edf\n", encoding)  # noqa: RUF001
    assert ("line 2: this is not UTF-8" in caplog.text) == warned


def test_a_first_subject_without_a_digit_is_not_taken_for_units(tmp_path):
    assert [row.subject for row in members(tmp_path, "subject,eeg\nAnna,a.edf\nP2,b.edf\n")] == ["Anna", "P2"]
