"""The cycles' summaries and relations: Tables 1, 2 and S7 to S11, and Figures 2, 6, 10, S1 and S5."""

from collections.abc import Iterator

from scripts.reproduce.rem.study import (
    ANALYZE_PEOPLE,
    ANALYZE_RODENTS,
    MOUSE_DARK,
    MOUSE_LIGHT,
    PEOPLE,
    RAT_DARK,
    RAT_LIGHT,
    Group,
    Results,
    Study,
    pick,
)
from scripts.reproduce.rows import Row, judge, needs, within
from ultradian.offline.analyses.rem.selections import OURS, PAPERS
from ultradian.offline.analyses.section import LEVEL
from ultradian.offline.analyses.wording import p_is

# Cycles an hour (in Table 1 alone), and the minutes of the bout, of NREM, of the interval and of the whole cycle.
TABLE_1 = {
    PEOPLE: (5.04, 10.41, 16.30, 16.80, 27.21),
    MOUSE_LIGHT: (5.04, 1.02, 7.83, 12.43, 13.46),
    MOUSE_DARK: (2.24, 1.10, 10.39, 27.67, 28.77),
    RAT_LIGHT: (5.77, 1.03, 4.44, 10.51, 11.55),
    RAT_DARK: (5.67, 1.05, 4.43, 10.66, 11.71),
}
TABLE_2 = {
    PEOPLE: (8.89, 22.68, 24.23, 33.12),
    MOUSE_LIGHT: (0.84, 5.16, 5.88, 6.72),
    MOUSE_DARK: (0.91, 5.94, 6.82, 7.72),
    RAT_LIGHT: (0.88, 2.82, 3.30, 4.17),
    RAT_DARK: (0.89, 2.87, 3.36, 4.24),
}
SLOPES = {"Fig. 2a": (PEOPLE, 1.085), "Fig. 2b": (MOUSE_LIGHT, 3.339), "Fig. 2c": (RAT_LIGHT, 1.262)}
NEXT_BOUT = {
    "Fig. 6a": (PEOPLE, True),
    "Fig. 6b": (MOUSE_LIGHT, True),
    "Fig. 6c": (RAT_LIGHT, True),
    "Fig. S5A": (MOUSE_DARK, False),
    "Fig. S5B": (RAT_DARK, True),
}
TABLE_S11_CYCLES = [3397, 3786, 3877, 3958]
RECORDINGS_KEPT = 515
NEAR = 0.05


def rows(study: Study) -> Iterator[Row]:
    for group, paper in TABLE_1.items():
        result = "Cycles an hour; minutes of bout, NREM, interval and cycle. Means of recordings"
        why = "Theirs counts only cycles with under 2 min of wake in all, and only the time that those fill"
        why = why if group == PEOPLE else "Theirs has each recording's unfinished last cycle too"
        yield _means("Table 1", result, group, paper, study.results(group)["cycles_by_recording"], why)
    for group, paper in TABLE_2.items():
        result = "Minutes of bout, NREM, interval and cycle. Cycles pooled"
        why = "Theirs has unfinished cycles too"
        yield _means("Table 2", result, group, paper, study.results(group)["cycles_pooled"], why)
    yield from _slopes(study)
    yield from _next_bouts(study)
    yield from _selection(study)


def _listed(values: list[float] | tuple[float, ...]) -> str:
    return ", ".join(f"{value:.2f}" for value in values)


def _means(source: str, result: str, group: Group, paper: tuple[float, ...], found: list[Results], why: str) -> Row:
    ours = [row["mean"] for row in found]
    theirs = [row["papers_mean"] for row in found]
    ours_agrees, theirs_agrees = (
        all(within(value, published, NEAR) for value, published in zip(values, paper, strict=True))
        for values in (ours, theirs)
    )
    verdict = judge(ours_agrees, "each within 5%", theirs_agrees=theirs_agrees, why=why)
    text = _listed(ours) if ours_agrees else f"{_listed(ours)}; their way, {_listed(theirs)}"
    return Row(source, f"{result} ({group})", _listed(paper), text, group.analyze, verdict)


def _both(study: Study, group: Group, result: str) -> tuple[Results, Results]:
    fits = study.results(group)[result]
    return pick(fits, selection=OURS), pick(fits, selection=PAPERS)


def _rises(fit: Results) -> bool:
    return fit["r"] > 0 and fit["p"] < LEVEL


def _correlation(fit: Results) -> str:
    return f"r = {fit['r']:.2f}, {p_is(fit['p'])}, n = {fit['n']}"


def _slopes(study: Study) -> Iterator[Row]:
    why = (
        "Theirs limits the total wake, which drops most long cycles, and keeps cycles that are unfinished or have no "
        "NREM. Ours limits wake in a row, as the paper's text says"
    )
    for source, (group, paper) in SLOPES.items():
        ours, theirs = _both(study, group, "interval_against_bout")
        ours_agrees, theirs_agrees = (within(fit["slope"], paper, NEAR) for fit in (ours, theirs))
        verdict = judge(ours_agrees, "within 5%", theirs_agrees=theirs_agrees, why=why)
        text = f"{ours['slope']:.3f}; their way, {theirs['slope']:.3f}"
        yield Row(source, f"Slope of the interval on the last bout ({group})", str(paper), text, group.analyze, verdict)
    for source, group in (("Fig. S1A", MOUSE_DARK), ("Fig. S1B", RAT_DARK)):
        ours, _ = _both(study, group, "interval_against_bout")
        result = f"Interval against the last bout ({group})"
        yield Row(source, result, "Rises", _correlation(ours), group.analyze, judge(_rises(ours), "rises, at p < 0.05"))


def _next_bouts(study: Study) -> Iterator[Row]:
    why = (
        "Theirs begins at each curve's lowest point. After the shortest bouts that lies in the tail, so none of those "
        "cycles counts. Ours begins at the first trough, and has them"
    )
    for source, (group, rises) in NEXT_BOUT.items():
        ours, theirs = _both(study, group, "bout_against_propensity")
        rule = "rises, at p < 0.05" if rises else "no rise at p < 0.05"
        verdict = judge(_rises(ours) == rises, rule, theirs_agrees=_rises(theirs) == rises, why=why)
        text = f"{_correlation(ours)}; their way, {_correlation(theirs)}"
        paper = "Rises" if rises else "p = 0.69"
        yield Row(source, f"Next bout against propensity ({group})", paper, text, group.analyze, verdict)


def _selection(study: Study) -> Iterator[Row]:
    results = study.results(PEOPLE)
    counts = results["cycle_counts"]
    theirs = results["cycles_by_recording"][0]["papers_n"]
    yield Row(
        "Fig. 10",
        "Recordings left after the rule for outliers",
        f"{RECORDINGS_KEPT} of 573",
        f"{counts['kept']} of {counts['recordings']}; their way, {theirs}",
        ANALYZE_PEOPLE,
        judge(
            counts["kept"] == RECORDINGS_KEPT,
            "exactly",
            theirs_agrees=theirs == RECORDINGS_KEPT,
            why="The rule is the same. Theirs then counts only recordings with a cycle of under 2 min of wake in all",
        ),
    )
    sweep = study.results(MOUSE_LIGHT)["long_wake_sweep"]
    yield Row(
        "Tables S7 to S10",
        "Cycles and BIC with a long wake from 2, 5, 7 and 10 min (rodents)",
        "Mouse, light: 4497, 4673, 4744, 4836 cycles",
        f"By the total wake: {', '.join(str(row['papers_n']) for row in sweep)}",
        ANALYZE_RODENTS,
        needs("each cycle's longest wake, which the rodents' tables do not have"),
    )
    sweep = results["long_wake_sweep"]
    ours_cycles = [row["n"] for row in sweep]
    theirs_cycles = [row["papers_n"] for row in sweep]
    is_lowest_first = min(sweep, key=lambda row: row["bic"]) is sweep[0]
    yield Row(
        "Table S11",
        "The same (people)",
        f"{', '.join(map(str, TABLE_S11_CYCLES))} cycles; BIC is lowest at 2 min",
        f"{', '.join(map(str, ours_cycles))}; their way, {', '.join(map(str, theirs_cycles))}. "
        f"BIC {', '.join(format(row['bic'], '.0f') for row in sweep)}",
        ANALYZE_PEOPLE,
        judge(
            is_lowest_first and ours_cycles == TABLE_S11_CYCLES,
            "the same counts, and the lowest BIC first",
            theirs_agrees=is_lowest_first and theirs_cycles == TABLE_S11_CYCLES,
            why="Theirs keeps outlying recordings and unfinished cycles. BIC is a sum over cycles, so the limit that "
            "keeps fewest has the lowest whatever the fit",
        ),
    )
