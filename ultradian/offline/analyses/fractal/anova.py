"""The paper's repeated-measures ANOVA. It needs every subject in every cell, so what it leaves out is named."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats
lazy from statsmodels.regression.linear_model import OLS

from ultradian.offline.analyses.fractal.windows import (
    ALL_CHANNELS,
    FRACTAL,
    MEASURES,
    POWER,
    WITH_REGION,
    level_word,
    levels_of,
)
from ultradian.offline.analyses.section import LEVEL, Section, with_fdr
from ultradian.offline.analyses.wording import counted, some
from ultradian.stream.codec import Array

WORDS = {
    "fractal_anova": "Repeated-measures ANOVA",
    "band_power_anova": "Repeated-measures ANOVA of band power",
    "design": "Design",
    "effect": "Effect",
    "f": "F",
    "df_effect": "Degrees of freedom",
    "df_error": "and of the error",
    "epsilon": "Greenhouse-Geisser ε",
    "partial_eta_squared": "Partial η²",
}
FEWEST_SUBJECTS = 3

_LEAST_SHARE_WITH_A_LEVEL = 2 / 3  # of the subjects. A rarer level would cost too many of them
_NO_SPREAD = 1e-9
_MOST_NAMED = 12
_MOST_CELLS_NAMED = 2
_MOST_EFFECTS_NAMED = 3


def _crossed(factors: Sequence[str]) -> str:
    return " × ".join(WITH_REGION[factor] for factor in factors)


def _common_levels(table: pd.DataFrame, factor: str) -> list[str]:
    """Those that most subjects have, and at least the two commonest."""
    subjects = table.groupby(factor).subject.nunique().sort_values(ascending=False, kind="stable")
    least = min(subjects.iloc[1], _LEAST_SHARE_WITH_A_LEVEL * table.subject.nunique())
    return [level for level in levels_of(table, factor) if subjects[level] >= least]


@dataclass(frozen=True)
class Design:
    """Factors that are crossed within each subject. `cells` has a row for every subject and cell, with NaN if empty."""

    levels: dict[str, list[str]]
    rare_levels: list[str]
    cells: pd.DataFrame

    @classmethod
    def of(cls, regional: pd.DataFrame, factors: Sequence[str]) -> Design:
        table = _rows_for(regional, factors)
        levels = {factor: _common_levels(table, factor) for factor in factors}
        rare = [
            level_word(one, level) for one in factors for level in levels_of(table, one) if level not in levels[one]
        ]
        keys = ["subject", *factors]
        every_cell = pd.MultiIndex.from_product([regional.subject.unique(), *levels.values()], names=keys)
        return cls(levels, rare, table.groupby(keys)[list(MEASURES)].mean().reindex(every_cell))

    @property
    def name(self) -> str:
        return _crossed(list(self.levels))

    @cached_property
    def missing(self) -> pd.DataFrame:
        """The subject and cell of each mean that is lacking."""
        empty = self.cells.index[self.cells.isna().any(axis=1)]
        rows = [(subject, ", ".join(map(level_word, self.levels, cell, strict=True))) for subject, *cell in empty]
        return pd.DataFrame(rows, columns=["subject", "cell"])

    @cached_property
    def complete(self) -> pd.DataFrame:
        return self.cells.drop(self.missing.subject.unique(), level="subject")

    @property
    def subjects(self) -> int:
        return len(self.complete.index.unique("subject"))


def _rows_for(regional: pd.DataFrame, factors: Sequence[str]) -> pd.DataFrame:
    return regional[(regional.region != ALL_CHANNELS) == ("region" in factors)]


def repeated_factors(regional: pd.DataFrame) -> list[str]:
    """Those of which enough subjects have two levels or more."""
    levels = {one: _rows_for(regional, [one]).groupby("subject")[one].nunique() for one in WITH_REGION}
    return [factor for factor, counts in levels.items() if (counts > 1).sum() >= FEWEST_SUBJECTS]


def wanted_designs(repeated: Sequence[str]) -> list[list[str]]:
    """Time of day and stage are never crossed, since nobody has every stage at every hour."""
    others = [factor for factor in ("condition", "region") if factor in repeated]
    designs = [[factor, *others] for factor in ("time_of_day", "stage") if factor in repeated]
    return designs or ([others] if others else [])


def sphericity(scores: Array) -> tuple[float, float]:
    """Greenhouse and Geisser's epsilon and Mauchly's p, of orthonormal contrasts with a row for each subject.

    With too few subjects for Mauchly's test its p is 0, so that sphericity is not assumed.
    """
    subjects, contrasts = scores.shape
    if contrasts == 1:
        return 1.0, 1.0
    variances = np.linalg.eigvalsh(np.cov(scores.T))
    epsilon = variances.sum() ** 2 / (contrasts * (variances**2).sum())
    if subjects <= contrasts or variances.min() <= 0:
        return epsilon, 0.0
    log_w = np.log(variances / variances.mean()).sum()
    chi_squared = -log_w * (subjects - 1 - (2 * contrasts**2 + contrasts + 2) / (6 * contrasts))
    return epsilon, stats.chi2.sf(chi_squared, contrasts * (contrasts + 1) / 2 - 1)


def _contrasts(design: Design, effect: Sequence[str]) -> Array:
    """A row for each of the effect's degrees of freedom, and a column for each cell."""
    parts = [
        linalg.helmert(len(levels)) if factor in effect else np.ones((1, len(levels)))
        for factor, levels in design.levels.items()
    ]
    return reduce(np.kron, parts)


def _f_test(scores: Array) -> tuple[float, float, float]:
    """F, with both degrees of freedom, for whether every contrast has a mean of 0 over the subjects.

    This is the F of statsmodels' AnovaRM, whose time grows with the cube of the subjects.
    """
    subjects, contrasts = scores.shape
    each = np.eye(contrasts)
    test = OLS(scores.ravel(), np.tile(each, (subjects, 1))).fit().f_test(each)
    return float(test.fvalue), float(test.df_num), float(test.df_denom)


def effect_rows(design: Design, measure: str) -> Iterator[dict[str, Any]]:
    """As in the paper, the degrees of freedom are corrected where Mauchly's test rejects sphericity."""
    factors = list(design.levels)
    by_subject = design.complete[measure].to_numpy().reshape(design.subjects, -1)
    effects = [effect for size in range(len(factors)) for effect in combinations(factors, size + 1)]
    scores = {effect: by_subject @ _contrasts(design, effect).T for effect in effects}
    if any(own.std(0).max() < _NO_SPREAD for own in scores.values()):  # as when one file is listed for all subjects
        return
    for effect in effects:
        f, df_effect, df_error = _f_test(scores[effect])
        epsilon, mauchly_p = sphericity(scores[effect])
        correction = epsilon if mauchly_p < LEVEL else 1.0
        yield {
            "measure": measure,
            "effect": _crossed(effect),
            "n": design.subjects,
            "f": f,
            "df_effect": correction * df_effect,
            "df_error": correction * df_error,
            "epsilon": epsilon if mauchly_p < LEVEL else np.nan,
            "partial_eta_squared": f * df_effect / (f * df_effect + df_error),
            "p": stats.f.sf(f, correction * df_effect, correction * df_error),
        }


def _name_gaps(section: Section, design: Design) -> None:
    of_what = f"of the ANOVA by {design.name}"
    section.name_left_out(design.rare_levels, f"{of_what}, since too few subjects have them")
    lacking = [
        f"{subject} ({some(cells.tolist(), _MOST_CELLS_NAMED, '; ')})"
        for subject, cells in design.missing.groupby("subject", sort=False).cell
    ]
    if not lacking:
        return
    named = f"{some(lacking, _MOST_NAMED)}. fractal_missing_cells.csv lists every cell"
    if design.subjects >= FEWEST_SUBJECTS:
        section.name_left_out([named], f"{of_what}, for lack of these cells")
        return
    instead = " Each factor is tested alone, so one may stand in for another." if len(design.levels) > 1 else ""
    section.notes.append(
        f"There is no ANOVA by {design.name}, since under {FEWEST_SUBJECTS} subjects have every cell.{instead} "
        f"Lacking: {named}."
    )


def _finding(tests: pd.DataFrame) -> str:
    shown = tests[tests.p_fdr < LEVEL].sort_values("p", kind="stable")
    sizes = " to ".join(map(str, sorted({tests.n.min(), tests.n.max()})))
    opening = f" In {sizes} subjects, repeated-measures ANOVA shows"
    if not len(shown):
        return f"{opening} no effect on the dimension or the exponents, in {counted(len(tests), 'test')}."
    effects = [f"{row.effect} on the {MEASURES[row.measure]}" for row in shown.itertuples()]
    return (
        f"{opening} {len(shown)} of {counted(len(tests), 'effect')}, at a false discovery rate of {LEVEL:.0%}. "
        f"The clearest: {'; '.join(list(dict.fromkeys(effects))[:_MOST_EFFECTS_NAMED])}."
    )


def add_anova(section: Section, regional: pd.DataFrame) -> list[list[str]]:
    """Returns the factors of each design, but for those that were too sparse to be crossed."""
    crossed = [Design.of(regional, factors) for factors in wanted_designs(repeated_factors(regional))]
    too_sparse = [design for design in crossed if design.subjects < FEWEST_SUBJECTS and len(design.levels) > 1]
    alone = dict.fromkeys(factor for design in too_sparse for factor in design.levels)
    designs = [*crossed, *(Design.of(regional, [factor]) for factor in alone)]
    for design in designs:
        _name_gaps(section, design)
    missing = [design.missing.assign(design=design.name) for design in designs if len(design.missing)]
    if missing:
        section.show("fractal_missing_cells", pd.concat(missing), on_page=False)
    testable = [design for design in designs if design.subjects >= FEWEST_SUBJECTS]
    for name, measures in (("fractal_anova", FRACTAL), ("band_power_anova", POWER)):
        rows = [
            {"design": design.name if len(testable) > 1 else None, **row}
            for design in testable
            for measure in measures
            for row in effect_rows(design, measure)
        ]
        section.show(name, with_fdr(rows))
    if "fractal_anova" in section.tables:
        section.finding += _finding(section.tables["fractal_anova"])
    elif testable:
        section.notes.append("There is no ANOVA, since the subjects do not differ from one another at all.")
    return [list(design.levels) for design in designs if design.subjects >= FEWEST_SUBJECTS or len(design.levels) == 1]
