"""Paired t tests between two times, stages or conditions. Each takes every subject that has both."""

from collections.abc import Sequence
from itertools import combinations

import pandas as pd
from scipy import stats

from ultradian.offline.analyses.fractal.anova import FEWEST_SUBJECTS
from ultradian.offline.analyses.fractal.windows import ALL_CHANNELS, FRACTAL, MEASURES, POWER, level_word, levels_of
from ultradian.offline.analyses.section import LEVEL, Section, with_fdr
from ultradian.offline.analyses.wording import counted

WORDS = {
    "fractal_differences": "Paired t tests that pass at a false discovery rate of 5%",
    "factor": "By",
    "within": "Within",
    "first": "First",
    "second": "Second",
    "difference": "Second minus first",
}

_NO_SPREAD = 1e-12


def paired_tests(table: pd.DataFrame, factor: str, levels: Sequence[str], within: Sequence[str]) -> pd.DataFrame:
    """A row for each measure, each two levels, and each combination of the columns in `within`."""
    long = table.melt([*within, "subject", factor], list(MEASURES), "measure")
    keys = [*within, "measure"]
    means = long.groupby([*keys, "subject", factor]).value.mean().unstack().reindex(columns=levels)
    parts = []
    for first, second in combinations(levels, 2):
        differences = (means[second] - means[first]).groupby(keys)
        found = differences.agg(n="count", difference="mean", error="sem").reset_index()
        parts.append(found.assign(factor=factor, first=first, second=second))
    tests = pd.concat(parts, ignore_index=True)
    tests = tests[(tests.n >= FEWEST_SUBJECTS) & (tests.error > _NO_SPREAD)]
    tests = tests.assign(p=2 * stats.t.sf((tests.difference / tests.error).abs(), tests.n - 1))
    return tests[["factor", *keys, "first", "second", "n", "difference", "p"]]


def add_channel_tests(section: Section, windows: pd.DataFrame, factors: Sequence[str]) -> None:
    """Each channel on its own, and each factor over all levels of the others."""
    parts = [paired_tests(windows, factor, sorted(levels_of(windows, factor)), ["channel"]) for factor in factors]
    rows = [row for part in parts for row in part.to_dict("records")]
    for name, measures in (("fractal_paired_tests", FRACTAL), ("band_power_paired_tests", POWER)):
        section.show(name, with_fdr([row for row in rows if row["measure"] in measures]), on_page=False)


def _post_hoc(regional: pd.DataFrame, design: Sequence[str], factor: str) -> pd.DataFrame:
    """Within each region, and within each level of the design's other factor if it has one."""
    other = next((one for one in design if one not in (factor, "region")), None)
    table = regional.assign(within=regional[other] if other else "")
    if factor == "region":
        table = table[table.region != ALL_CHANNELS]
    within = ["within"] if factor == "region" else ["region", "within"]
    tests = paired_tests(table, factor, levels_of(table, factor), within)
    words = {column: [level_word(factor, level) for level in tests[column]] for column in ("first", "second")}
    return tests.assign(**words, within=[level_word(other or "", level) for level in tests.within])


def add_post_hoc(section: Section, regional: pd.DataFrame, designs: Sequence[Sequence[str]]) -> None:
    """The false discovery rate is held over the tests of one measure and factor, as in the paper."""
    parts = [
        _post_hoc(regional, design, factor)
        for design in designs
        for factor in design
        if factor != "region" or len(design) == 1
    ]
    if not sum(map(len, parts)):
        return
    families = pd.concat(parts).groupby(["measure", "factor"], sort=False)
    tests = pd.concat(with_fdr(own.to_dict("records")) for _, own in families)
    columns = ["measure", "factor", "region", "within", "first", "second", "n", "difference", "p", "p_fdr"]
    tests = tests.reindex(columns=columns)
    if regional.region.nunique() == 1:
        tests["region"] = None
    section.show("fractal_post_hoc", tests, on_page=False)
    holding = tests[tests.p_fdr < LEVEL].sort_values("p", kind="stable")
    power_last = holding.sort_values("measure", key=lambda measures: measures.isin(list(POWER)), kind="stable")
    section.show("fractal_differences", power_last)
    section.notes.append(
        f"{len(holding)} of {counted(len(tests), 'paired test')} passed at a false discovery rate of "
        f"{LEVEL:.0%} for each measure and factor. Each takes every subject that has both of its cells. "
        "All are in fractal_post_hoc.csv, and those of each channel in fractal_paired_tests.csv."
    )
