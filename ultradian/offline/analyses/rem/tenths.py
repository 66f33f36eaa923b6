"""REM across a person's night, on the clock and on the paper's axes: its Figures 7 to 9."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses.rem import tenth_tests
from ultradian.offline.analyses.rem.axes import TENTHS, THIRDS, Nights, in_shuffled_order, on_the_papers_axes
from ultradian.offline.analyses.rem.selections import Selections
from ultradian.offline.analyses.section import Section, mean_and_error
from ultradian.offline.analyses.wording import counted, percent
from ultradian.offline.figures import COLOURS, figure

CLOCK = "Clock"
PAPERS = "The paper's"
SHUFFLED = "The paper's, shuffled"
WORDS = {
    "rem_by_decile": "REM by tenth of the sleep episode",
    "rem_by_third": "Time in REM by third of the night",
    "rem_decile_tests": "Permutation tests of REM across the night, on the clock",
    "papers_deciles": "REM by tenth of the paper's axes",
    "papers_decile_tests": "Permutation tests on the paper's axes",
    "papers_deciles_against_shuffled": "The paper's axes: the true order of cycles minus a shuffled one",
    "types_by_decile": "Single cycles in each tenth against the whole night: binomial tests",
    "bouts_by_type": "The bout before a single cycle against that before a sequential one: Welch's tests",
    "bout_trends": "The bout before a cycle (min) against the tenth",
    "axis": "Axis",
    "decile": "Tenth",
    "first_third": "First (%)",
    "middle_third": "Middle (%)",
    "last_third": "Last (%)",
    "rem_by_decile.rem_share": "Time in REM (%)",
    "papers_deciles.rem_share": "Time in REM (%)",
    "onset_share": "REM onsets (%)",
    "bout_s": "Mean REM bout (s)",
    "shuffled_rem_share": "Shuffled: time in REM (%)",
    "shuffled_onset_share": "Shuffled: REM onsets (%)",
    "shuffled_bout_s": "Shuffled: mean REM bout (s)",
    "shuffled_sequential_share": "Shuffled: sequential cycles (%)",
    "single_share": "Single cycles (%)",
    "single_min": "Single (min)",
    "sequential_min": "Sequential (min)",
    "t": "Welch's t",
    "type": "Type of cycle",
    "test": "Test",
    "difference": "Difference (%)",
}

_FEWEST_BOUTS_FOR_SHARES = 3
_FEWEST_BOUTS_SHOWN = 30
_FEWEST_SUBJECTS = 5
_STYLES: dict[str, dict[str, Any]] = {
    CLOCK: {"color": COLOURS[0]},
    PAPERS: {"color": COLOURS[5]},
    SHUFFLED: {"color": "0.5", "ls": "--", "marker": ""},
}


def add_tenths(section: Section, selections: Selections, clock: Nights | None) -> None:
    """A table of cycles has no clock. The paper's axes are on the page only for several subjects."""
    axes = {CLOCK: clock} if clock else {}
    kept = selections.papers_night()
    if kept.rem_post_s.notna().any():
        axes[PAPERS] = on_the_papers_axes(kept)
        axes[SHUFFLED] = in_shuffled_order(kept)
    shown = {name: nights for name, nights in axes.items() if name == CLOCK or _has_many_subjects(axes[PAPERS])}
    if clock:
        _add_clock(section, clock)
    if PAPERS in axes:
        _add_papers_axes(section, axes[PAPERS], axes[SHUFFLED], on_page=PAPERS in shown)
    if not shown:
        return

    bouts = len(next(iter(shown.values())).bouts)
    has_many_bouts = bouts >= _FEWEST_BOUTS_SHOWN
    thirds = pd.DataFrame({name: nights.rem_by_third.mean() for name, nights in shown.items()}).T[list(THIRDS)]
    thirds.columns = ["first_third", "middle_third", "last_third"]
    section.show("rem_by_third", thirds.rename_axis("axis").reset_index(), on_page=has_many_bouts)
    for name, test in (
        ("types_by_decile", tenth_tests.type_tests),
        ("bouts_by_type", tenth_tests.length_by_type_tests),
        ("bout_trends", tenth_tests.length_trends),
    ):
        rows = [
            {"axis": axis} | row
            for axis, nights in shown.items()
            if axis != SHUFFLED
            for row in test(nights.bouts).to_dict("records")
        ]
        section.show(name, pd.DataFrame(rows), on_page=has_many_bouts)
    if has_many_bouts:
        section.notes.append(
            "The binomial and Welch tests and the lines count cycles as independent, as the paper does. A single cycle "
            "is long, so it has little room to begin late on the clock, or to end early on the paper's axis."
        )
    if bouts >= _FEWEST_BOUTS_FOR_SHARES:
        section.figures.append((_caption(shown), partial(_draw, shown, has_many_bouts)))


def _has_many_subjects(nights: Nights) -> bool:
    return len(nights.rem_by_tenth) >= _FEWEST_SUBJECTS


def _long(nights: Nights) -> pd.DataFrame:
    """A row for each subject and tenth."""
    parts = {"rem_share": nights.rem_by_tenth, "onset_share": nights.onsets_by_tenth}
    stacked = {name: table.rename_axis(columns="decile").stack(future_stack=True) for name, table in parts.items()}
    return pd.DataFrame(stacked).reset_index()


def _means(nights: Nights) -> pd.DataFrame:
    """A row for each tenth."""
    typed = nights.bouts.dropna(subset=["type"])
    means = {
        "rem_share": nights.rem_by_tenth.mean(),
        "onset_share": nights.onsets_by_tenth.mean(),
        "bout_s": nights.bouts.groupby("decile").duration_s.mean(),
        "sequential_share": (typed.type == "sequential").groupby(typed.decile).mean(),
    }
    return pd.DataFrame(means, pd.Index(TENTHS, name="decile"))


def _add_clock(section: Section, clock: Nights) -> None:
    section.tables["rem_deciles"] = _long(clock)
    section.tables["rem_bouts"] = clock.bouts[["subject", "decile", "duration_s", "type"]]
    section.show("rem_by_decile", _means(clock).reset_index(), on_page=len(clock.bouts) >= _FEWEST_BOUTS_SHOWN)
    section.show("rem_decile_tests", tenth_tests.permutation_tests(clock))


def _add_papers_axes(section: Section, nights: Nights, shuffled: Nights, on_page: bool) -> None:
    means = _means(nights).join(_means(shuffled).add_prefix("shuffled_"))
    section.show("papers_deciles", means.reset_index(), on_page)
    section.show("papers_decile_tests", tenth_tests.permutation_tests(nights), on_page)
    section.show("papers_deciles_against_shuffled", tenth_tests.beyond_shuffled(nights, shuffled), on_page)
    if on_page:
        section.notes.append(
            "The paper's axes join the kept cycles end to end, so they always end in REM. On them the last tenth is "
            f"{percent(means.rem_share[10])} REM, and with the cycles in shuffled order "
            f"{percent(means.shuffled_rem_share[10])}. Only the difference says anything of the night."
        )


def tenths_finding(section: Section) -> str:
    """REM's share at the two ends of the night, if there are bouts enough."""
    if "rem_by_third" not in section.results or "rem_by_third" in section.off_page:
        return ""
    thirds = section.results["rem_by_third"][0]
    if thirds["axis"] != CLOCK:
        return ""
    first = percent(thirds["first_third"])
    return f"REM fills {first} of the first third of the night, and {percent(thirds['last_third'])} of the last."


def _caption(shown: Mapping[str, Nights]) -> str:
    subjects = max(len(nights.rem_by_tenth) for nights in shown.values())
    caption = "REM by tenth of the night"
    caption += f": mean and standard error, from {counted(subjects, 'subject')} with REM." if subjects > 1 else "."
    if CLOCK in shown:
        caption += " The clock runs from the first sleep to the last."
    if PAPERS in shown:
        caption += " The paper's axes have only the kept cycles, and the dashed line has those in shuffled order."
    return caption


def _draw(shown: Mapping[str, Nights], has_many_bouts: bool) -> Figure:
    """A few bouts say only how much of each tenth was REM."""
    real = [name for name in shown if name != SHUFFLED]
    labels = ["Time in REM (%)"]
    if has_many_bouts:
        labels += ["REM onsets (%)", "Sequential cycles (%)", "REM bout (min)"]
        labels += ["Bout before a cycle (min)"] * len(real)
    fig, axes = figure(len(labels))
    for name, nights in shown.items():
        shares = _long(nights)
        typed = nights.bouts.dropna(subset=["type"])
        panels = (
            shares.assign(value=100 * shares.rem_share),
            shares.assign(value=100 * shares.onset_share),
            typed.assign(value=100.0 * (typed.type == "sequential")),
            nights.bouts.assign(value=nights.bouts.duration_s / 60),
        )
        for ax, table in zip(axes, panels, strict=False):
            label = name if ax is axes[0] and len(shown) > 1 else None
            mean_and_error(ax, table, "decile", "value", label=label, **_STYLES[name])
    for ax, name in zip(axes[4:], real, strict=False):
        for colour, (kind, own) in zip(COLOURS[2:], shown[name].bouts.groupby("type"), strict=False):
            mean_and_error(ax, own.assign(value=own.opening_s / 60), "decile", "value", label=kind, color=colour)
        ax.set_title("On the clock" if name == CLOCK else "On the paper's axis")
    for ax, label in zip(axes, labels, strict=True):
        ax.set(xlabel="Tenth of the night", ylabel=label, xticks=TENTHS)
    return fig
