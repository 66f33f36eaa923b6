"""Each DFA exponent against its band's power (Table 1). A weak rhythm drowns in noise, whose exponent is 0.5."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses.fractal.windows import ALL_CHANNELS, MEASURES, level_word, levels_of
from ultradian.offline.analyses.section import Section, sign_flip, spearman, with_fdr
from ultradian.offline.figures import as_text, figure
from ultradian.offline.reference.fractal import BANDS

WORDS = {
    "dfa_against_power": "DFA exponent against band power",
    "dfa_against_power_within": "DFA exponent against band power, within each condition or stage",
    "band": "Band",
    "p_independent": "p if points were independent",
}

_FEWEST_POINTS = 8


def _points(regional: pd.DataFrame, factor: str | None) -> pd.DataFrame:
    """One subject's windows or, as in the paper, each subject's mean at each time of day."""
    table = regional.assign(within=regional[factor] if factor else "").dropna(subset="within")
    if table.subject.nunique() == 1:
        return table
    return table.groupby(["within", "region", "subject", "time_of_day"], as_index=False)[list(MEASURES)].mean()


def correlation(points: pd.DataFrame, band: str) -> dict[str, float]:
    """A subject's points resemble each other, so with several subjects `p` flips the sign of each one's whole part."""
    columns = [f"power_{band}_db", f"dfa_{band}"]
    points = points.dropna(subset=columns)
    found = spearman(*points[columns].T.to_numpy())
    found["p_independent"] = np.nan
    if found["n"] and 1 < points.subject.nunique() < len(points):
        ranks = points[columns].rank()
        products = (ranks - ranks.mean()).prod(axis=1)
        found["p_independent"] = found["p"]
        found["p"] = sign_flip(products.groupby(points.subject).sum() / len(points) ** 3)["p"]
    return found


def _rows_within(regional: pd.DataFrame, factor: str) -> Iterator[dict[str, Any]]:
    has_regions = regional.region.nunique() > 1
    for (level, region), own in _points(regional, factor).groupby(["within", "region"]):
        for band in BANDS if len(own) >= _FEWEST_POINTS else ():
            head = {
                "factor": factor,
                "within": level_word(factor, level),
                "region": region if has_regions else None,
                "band": band,
            }
            yield head | correlation(own, band)


def _draw(regional: pd.DataFrame, factor: str | None, unit: str) -> Figure:
    points = _points(regional[regional.region == ALL_CHANNELS], factor)
    fig, axes = figure(len(BANDS))
    for ax, band in zip(axes, BANDS, strict=True):
        for level in levels_of(regional, factor) if factor else [""]:
            own = points[points.within == level]
            rho = spearman(own[f"power_{band}_db"], own[f"dfa_{band}"])["rho"] if len(own) >= _FEWEST_POINTS else np.nan
            parts = (as_text(level_word(factor or "", level)), f"rho = {rho:.2f}" if np.isfinite(rho) else "")
            label = ", ".join(filter(None, parts))
            ax.semilogx(10 ** (own[f"power_{band}_db"] / 10), own[f"dfa_{band}"], "o", ms=3, alpha=0.7, label=label)
        ax.set(title=band.title(), xlabel=f"Power density ({unit})", ylabel="DFA exponent")
    return fig


def add_power(
    section: Section, windows: pd.DataFrame, regional: pd.DataFrame, factors: Sequence[str], unit: str
) -> None:
    rows = [
        {"channel": channel, "band": band, **spearman(own[f"power_{band}"], own[f"dfa_{band}"])}
        for channel, own in windows.groupby("channel")
        for band in BANDS
    ]
    states = [factor for factor in ("condition", "stage") if factor in factors]
    within = with_fdr([row for factor in states for row in _rows_within(regional, factor) if row["n"]])
    section.show("dfa_against_power_within", within)
    is_of_one_subject = windows.subject.nunique() == 1  # over several, windows are no independent points
    pooled = with_fdr([row for row in rows if row["n"]])
    section.show("dfa_against_power", pooled, on_page=is_of_one_subject and not len(within))
    factor = states[0] if states else None
    if len(_points(regional[regional.region == ALL_CHANNELS], factor)) >= _FEWEST_POINTS:
        point = "a window" if is_of_one_subject else "a subject at one time of day"
        caption = f"The exponent against band power, over all channels. Each point is {point}."
        if is_of_one_subject:
            caption += " Neighbouring windows are alike, so the table's p-values are too small."
        section.figures.append((caption, partial(_draw, regional, factor, unit)))
