"""Each subject's sex and age, from a cohort table. A cell that could mean two things is unknown, with a remark."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence

import msgspec

from ultradian.errors import quoted
from ultradian.stream.files.text.numbers import MISSING
from ultradian.stream.files.text.table import Column

_SEX_HEADINGS = ("sex", "gender", "geschlecht", "sexe", "sexo", "sesso", "geslacht")
_AGE_HEADING = re.compile(r"(?:age|alter|edad|idade|eta|leeftijd)(?:in)?(.*)")
_SPELLINGS = {
    "female": "f female woman women girl w weiblich frau femme feminin femenino feminino mujer hembra vrouw v \u2640",
    "male": "m male man men boy mannlich maennlich mann h homme masculin masculino hombre macho \u2642",
}
_SEX_OF_WORD = {word: sex for sex, words in _SPELLINGS.items() for word in words.split()}
_DAYS_A_YEAR = 365.25
_YEARS_OF_UNIT = {
    **dict.fromkeys(("y", "yr", "yrs", "year", "years", "jahre", "ans", "anos"), 1.0),
    **dict.fromkeys(("mo", "month", "months"), 1 / 12),
    **dict.fromkeys(("wk", "wks", "week", "weeks"), 7 / _DAYS_A_YEAR),
    **dict.fromkeys(("d", "day", "days"), 1 / _DAYS_A_YEAR),
}
_NO_UNIT = ("", "range", "group")  # what may follow "age" in a heading, besides a unit
_NUMBER = r"\d+(?:[.,]\d+)?"
_AGE = re.compile(rf"({_NUMBER})(?:\s*(?:-|\u2013|\u2014|to|bis)\s*({_NUMBER}))?\s*([a-z]*)")
_OLDEST_YEARS = 120
_NOT_GIVEN = MISSING | {"?", ".", "unknown"}


class Covariates(msgspec.Struct, frozen=True):
    """What a cohort table says of one recording's subject. `remarks` say why a filled cell is not used."""

    sex: str | None = None  # "female" or "male"
    age_years: float | None = None
    age_is_range: bool = False  # then `age_years` is its middle
    remarks: tuple[str, ...] = ()


def _plain(text: str) -> str:
    """In lower case, and without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter)).strip()


def _age_unit(column: Column) -> str | None:
    """The unit in the heading of a column of ages, which may be "". It is None for any other column."""
    match = _AGE_HEADING.fullmatch(_plain(column.name))
    if not match or match[1] not in (*_NO_UNIT, *_YEARS_OF_UNIT):
        return None
    return match[1] if match[1] in _YEARS_OF_UNIT else _plain(column.unit)


def is_covariate(column: Column) -> bool:
    return column.name in _SEX_HEADINGS or _age_unit(column) is not None


def _read_sex(cell: str, words_in_column: set[str]) -> str:
    word = _plain(cell).rstrip(".")
    if word in ("h", "m") and words_in_column >= {"h", "m"}:
        raise ValueError("H and M are hombre and mujer, or hembra and macho. Write female or male")
    if word not in _SEX_OF_WORD:
        cause = "laboratories number the sexes differently" if word[:1].isdigit() else "the models know only two sexes"
        raise ValueError(f"{cause}. Write female or male, or leave it empty")
    return _SEX_OF_WORD[word]


def _read_age(cell: str, heading_unit: str) -> tuple[float, bool]:
    """The age in years, and whether that is the middle of a range."""
    match = _AGE.fullmatch(_plain(cell))
    if not match:
        raise ValueError("write a number such as 34, or a range with both ends such as 30-34")
    unit = match[3] or heading_unit or "years"
    if unit not in _YEARS_OF_UNIT:
        raise ValueError(f"its unit {quoted(unit)} is not years, months, weeks or days")
    ends = [float(end.replace(",", ".")) * _YEARS_OF_UNIT[unit] for end in match.groups()[:2] if end]
    if not 0 < ends[-1] <= _OLDEST_YEARS or ends[0] > ends[-1]:
        raise ValueError("that is no possible age. For another unit than years, use a heading such as age_months")
    return sum(ends) / len(ends), len(ends) > 1


def _read_row(sex_cell: str, age_cell: str, sex_words: set[str], age_unit: str) -> Covariates:
    sex = None
    age_years = None
    is_range = False
    remarks = []
    try:
        sex = _read_sex(sex_cell, sex_words) if sex_cell else None
    except ValueError as error:
        remarks.append(f"The sex {quoted(sex_cell)} is not used: {error}.")
    try:
        age_years, is_range = _read_age(age_cell, age_unit) if age_cell else (None, False)
    except ValueError as error:
        remarks.append(f"The age {quoted(age_cell)} is not used: {error}.")
    return Covariates(sex, age_years, is_range, tuple(remarks))


def _completed(row: Covariates, same_subject: Sequence[Covariates]) -> Covariates:
    """An empty cell takes the value on which the subject's other rows agree. Age may differ between rows."""
    sexes = {other.sex for other in same_subject if other.sex}
    ages = {(other.age_years, other.age_is_range) for other in same_subject if other.age_years}
    age_years, is_range = ages.pop() if len(ages) == 1 else (row.age_years, row.age_is_range)
    conflict = ("The sex is not used: the subject's rows disagree.",) if len(sexes) > 1 else ()
    return Covariates(sexes.pop() if len(sexes) == 1 else None, age_years, is_range, row.remarks + conflict)


def _cells(rows: Sequence[Mapping[str, str]], column_name: str) -> list[str]:
    cells = (row.get(column_name, "") for row in rows)
    return ["" if cell.lower() in _NOT_GIVEN else cell for cell in cells]


def read_covariates(columns: Sequence[Column], rows: Sequence[Mapping[str, str]]) -> list[Covariates]:
    """One for each row. Rows are cells by their column's name, and each has a `subject`."""
    names = [column.name for column in columns]
    sex_cells = _cells(rows, next((name for name in _SEX_HEADINGS if name in names), "sex"))
    age_columns = [column for column in columns if _age_unit(column) is not None]
    age_column = min(age_columns, key=lambda column: column.name.endswith(_NO_UNIT[1:]), default=Column("age", ""))
    sex_words = {_plain(cell).rstrip(".") for cell in sex_cells}
    found = [
        _read_row(sex_cell, age_cell, sex_words, _age_unit(age_column) or "")
        for sex_cell, age_cell in zip(sex_cells, _cells(rows, age_column.name), strict=True)
    ]
    subjects = [(row.get("group"), row["subject"]) for row in rows]
    by_subject = defaultdict(list)
    for subject, covariates in zip(subjects, found, strict=True):
        by_subject[subject].append(covariates)
    return [_completed(covariates, by_subject[subject]) for subject, covariates in zip(subjects, found, strict=True)]
