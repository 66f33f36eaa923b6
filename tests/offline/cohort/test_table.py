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


def covariates(tmp_path, heading, cells):
    rows = "".join(f"p{number};a.csv;{cell}\n" for number, cell in enumerate(cells))
    return [member.covariates for member in members(tmp_path, f"subject;activity;{heading}\n{rows}")]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("sex", ["F", "M"]),
        ("Gender", ["Woman", "male"]),
        ("Geschlecht", ["w", "männlich"]),
        ("Sexe", ["Féminin", "H"]),
    ],
)
def test_other_laboratories_spellings_of_sex(tmp_path, caplog, heading, cells):
    found = covariates(tmp_path, heading, [*cells, "n/a", ""])
    assert [(one.sex, one.remarks) for one in found] == [("female", ()), ("male", ()), (None, ()), (None, ())]
    assert not caplog.text


@pytest.mark.parametrize(("cells", "cause"), [(["1", "2"], "number"), (["H", "M"], "mujer"), (["diverse"], "only two")])
def test_a_sex_that_could_be_either_is_not_guessed(tmp_path, cells, cause):
    for one in covariates(tmp_path, "sex", cells):
        assert one.sex is None
        assert cause in one.remarks[0]


@pytest.mark.parametrize(
    ("heading", "cell", "years"),
    [
        ("age", "34", 34),
        ("Age (years)", "34,5", 34.5),
        ("age_group", "25–29", 27),
        ("Âge", "20 to 24 y", 22),
        ("age_months", "30", 2.5),
        ("Age [weeks]", "104", 1.993),
        ("age", "18 months", 1.5),
        *(("age", cell, None) for cell in ("65+", ">89", "999", "-1", "0", "Oct-14", "40-30", "1985", "3 m")),
        ("age (decades)", "3", None),
    ],
)
def test_ages_in_any_unit_and_as_ranges(tmp_path, heading, cell, years):
    _, found = covariates(tmp_path, heading, ["20", cell])
    assert found.age_years == pytest.approx(years, abs=0.001)
    assert found.age_is_range == (years in (27, 22))
    assert [repr(cell) in remark for remark in found.remarks] == ([] if years else [True])


def test_a_subjects_rows_complete_each_other_unless_they_disagree(tmp_path):
    text = "subject,activity,sex,age,agent\na,1.csv,f,30,x\na,2.csv,,,x\nb,3.csv,f,30,x\nb,4.csv,m,31,x\n"
    found = [member.covariates for member in members(tmp_path, text)]
    assert [(one.sex, one.age_years) for one in found] == [("female", 30), ("female", 30), (None, 30), (None, 31)]
    assert "disagree" in found[2].remarks[0]
