"""LIDS between groups, allowing for age, sex and bout length (the paper's Figures 3B, 4 and S1, Tables S3 to S6)."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ultradian.offline.analyses.lids.bouts import LEVEL
from ultradian.offline.analyses.lids.mixed import FEWEST_UNITS
from ultradian.offline.analyses.lids.models import Models
from ultradian.offline.analyses.lids.plots import draw_groups
from ultradian.offline.analyses.lids.words import ESTIMATES, FACTORS, MEASURES
from ultradian.offline.analyses.section import Section

_EXCLUSIONS = ("share_too_short", "share_too_long", "share_poor_fit")
_WORDS = {
    "lids_group_models": "LIDS between the groups, by mixed models",
    "lids_group_pairs": "Sleep bouts and their exclusions, by Dunn's test of each pair of groups",
    "groups": "Groups",
    "z": "Dunn's z",
    "p_kruskal": "Kruskal-Wallis p",
    "lids_group_pairs.p": "Bonferroni p",
}


def dunn(values: pd.Series, groups: pd.Series) -> Iterator[dict[str, Any]]:
    """Dunn's test of each pair of groups, two-sided, corrected for ties and by Bonferroni's rule."""
    ranks = values.rank()
    by_group = ranks.groupby(groups, sort=False).agg(["mean", "size"])
    pairs = list(combinations(by_group.index, 2))
    for first, second in pairs:
        error = np.sqrt(ranks.var() * (1 / by_group["size"][first] + 1 / by_group["size"][second]))
        z = (by_group["mean"][second] - by_group["mean"][first]) / error
        yield {"groups": f"{second} minus {first}", "z": z, "p": min(1.0, 2 * stats.norm.sf(abs(z)) * len(pairs))}


def _pairs(people: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for measure in ("hours", *_EXCLUSIONS):
        known = people.dropna(subset=measure)
        if known[measure].nunique() > 1:
            overall = stats.kruskal(*(own for _, own in known.groupby("group")[measure])).pvalue
            yield from (
                {"measure": measure} | pair | {"p_kruskal": overall} for pair in dunn(known[measure], known.group)
            )


def add_lids_between_groups(section: Section, table_of: Callable[[str], pd.DataFrame]) -> None:
    """`table_of` gives one of the LIDS section's tables, with the rows of all groups and a column `group`."""
    cycles = table_of("lids_cycles")
    sizes = cycles.groupby("group", sort=False).subject.nunique() if len(cycles) else pd.Series()
    groups = sizes.index[sizes >= FEWEST_UNITS].tolist()
    if len(groups) < 2:
        return
    section.name_left_out(sizes.index[sizes < FEWEST_UNITS].tolist(), "of the LIDS models, with under three subjects")

    def of_groups(name: str) -> pd.DataFrame:
        """A subject's name and a bout's number hold only within their group."""
        table = table_of(name)
        table = table[table.group.isin(groups)]
        labels = {
            column: table[column].astype(str) + " of " + table.group for column in table.filter(["subject", "bout"])
        }
        return table.assign(**labels)

    cycles = of_groups("lids_cycles")
    bouts = of_groups("lids_bouts").query(f"p < {LEVEL}")
    models = Models.for_people(bouts, groups)
    for measure in ("level", "range"):
        models.decline(cycles, measure)
    for measure in ("period_min", "onset_phase_deg", "offset_phase_deg"):
        models.of_bouts(bouts, measure)
    section.show("lids_group_models", models.effects)
    people = of_groups("lids_exclusions").join(bouts.groupby("subject").hours.mean(), on="subject")
    section.show("lids_group_pairs", pd.DataFrame(_pairs(people)), on_page=len(groups) > 2)

    words = {**MEASURES, **FACTORS, **ESTIMATES, **_WORDS, **section.words}
    for group in groups:
        words[f"group {group}"] = f"{group} minus {groups[0]}"
        words[f"cycle:group {group}"] = f"{FACTORS['cycle']}: {group} minus {groups[0]}"
    section.words = words | {"cycle": f"{FACTORS['cycle']}, in {groups[0]}"}
    section.notes += models.notes
    section.notes.append(
        "The level of LIDS depends on the device. Groups that wore different ones differ for that alone."
    )
    caption = "LIDS by group: mean and standard error over subjects, with no allowance for age, sex or bout length."
    section.figures.append((caption, partial(draw_groups, of_groups("lids_profiles"), cycles)))
