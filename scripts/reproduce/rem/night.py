"""REM across the night: Figures 7 to 9. Ours is on the clock, and the authors' procedure is on their axes."""

from collections.abc import Iterator

import pandas as pd

from scripts.reproduce.rem.study import ANALYZE_NIGHTS, ANALYZE_PEOPLE, PEOPLE, Results, Study, pick
from scripts.reproduce.rows import Row, judge, within
from ultradian.offline.analyses.rem.tenths import CLOCK, PAPERS
from ultradian.offline.analyses.section import LEVEL
from ultradian.offline.analyses.wording import p_is

LAST_TENTH_IN_REM = 0.70
ONSETS_FIRST = 0.15
ONSETS_LAST = 0.41
NEAR = 0.15


class _Axis:
    """The results on the clock, or on the paper's axes."""

    def __init__(self, results: Results, name: str) -> None:
        is_clock = name == CLOCK
        self.tenths = pd.DataFrame(results["rem_by_decile" if is_clock else "papers_deciles"]).set_index("decile")
        self.thirds = pick(results["rem_by_third"], axis=name)
        self.types = pd.DataFrame(results["types_by_decile"]).set_index(["axis", "decile"]).loc[name]
        self.lengths = pd.DataFrame(results["bouts_by_type"]).set_index(["axis", "decile"]).loc[name]
        self.trends = {row["type"]: row for row in results["bout_trends"] if row["axis"] == name}
        self.p = {row["test"]: row["p"] for row in results["rem_decile_tests" if is_clock else "papers_decile_tests"]}


def rows(study: Study) -> Iterator[Row]:
    clock = _Axis(study.on_the_clock, CLOCK)
    theirs = _Axis(study.results(PEOPLE), PAPERS)
    yield from _shares(clock, theirs)
    yield from _bouts(clock, theirs)


def _row(source: str, result: str, paper: str, rule: str, found: list[tuple[bool, str]], why: str = "") -> Row:
    """`found` has, for the clock and then for their axis, whether the rule holds and the figures."""
    (ours_agrees, ours), (theirs_agrees, theirs) = found
    verdict = judge(ours_agrees, rule, theirs_agrees=theirs_agrees, why=why)
    command = ANALYZE_NIGHTS if ours_agrees else ANALYZE_PEOPLE
    return Row(source, result, paper, f"On the clock, {ours}. On their axis, {theirs}", command, verdict)


def _shares(*axes: _Axis) -> Iterator[Row]:
    shuffled = axes[1].tenths
    found = []
    for axis in axes:
        shares = [axis.thirds[f"{third}_third"] for third in ("first", "middle", "last")]
        p = axis.p["REM share: last third over first"]
        found.append((shares == sorted(shares) and p < LEVEL, f"{', '.join(f'{x:.0%}' for x in shares)}, {p_is(p)}"))
    yield _row("Fig. 7A", "Time in REM by third of the night", "Rises", "rises, at p < 0.05", found)

    lasts = [axis.tenths.rem_share[10] for axis in axes]
    found = [(within(last, LAST_TENTH_IN_REM, NEAR), f"{last:.0%}") for last in lasts]
    why = (
        "Their night is the kept cycles joined end to end, so it always ends in REM. With the cycles in shuffled "
        f"order its last tenth is still {shuffled.shuffled_rem_share[10]:.0%} REM"
    )
    yield _row("Fig. 7B", "Time in REM in the last tenth", "Up to 70%", "within 15% of it", found, why)

    found = []
    for axis in axes:
        first, last = axis.tenths.onset_share[[1, 10]]
        holds = within(first, ONSETS_FIRST, NEAR) and within(last, ONSETS_LAST, NEAR)
        found.append((holds, f"{first:.0%} and {last:.0%}"))
    why = (
        "Their axis sums the intervals alone, so every night's last onset is at its end. In shuffled order the shares "
        f"are {shuffled.shuffled_onset_share[1]:.0%} and {shuffled.shuffled_onset_share[10]:.0%}"
    )
    yield _row("Fig. 8A", "REM onsets in the first and last tenth", "15% and 41%", "within 15% of each", found, why)


def _bouts(*axes: _Axis) -> Iterator[Row]:
    found = []
    for axis in axes:
        p = axis.p["Bout length depends on the tenth"]
        longest = axis.tenths.bout_s.idxmax()
        found.append((p < LEVEL and 4 <= longest <= 8, f"longest in tenth {longest}, {p_is(p)}"))
    rule = "longest in tenths 4 to 8, at p < 0.05"
    yield _row("Fig. 8B", "Bout length by tenth", "Longest in the later middle", rule, found)

    found = []
    for axis in axes:
        first, middle = 1 - axis.types.single_share[1], 1 - axis.types.single_share.loc[4:7].mean()
        holds = first > middle and axis.types.p_fdr[1] < LEVEL
        found.append((holds, f"{first:.0%} in the first tenth and {middle:.0%} in the middle"))
    why = (
        "They count a cycle where its interval ends, and a long one cannot end in the first tenth. In shuffled order "
        f"it is {axes[1].tenths.shuffled_sequential_share[1]:.0%} sequential too"
    )
    rule = "more in the first tenth, by the binomial test"
    yield _row("Fig. 9A", "Sequential cycles by tenth", "Nearly all in the first", rule, found, why)

    found = []
    for axis in axes:
        longer = axis.lengths.index[(axis.lengths.t > 0) & (axis.lengths.p_fdr < LEVEL)]
        found.append((set(longer) >= set(range(3, 10)), f"in tenths {', '.join(map(str, longer))}"))
    result = "Bouts are longer before single cycles"
    why = "Few single cycles can begin late on the clock"
    yield _row("Fig. 9B", result, "From 20% to 90% of the night", "in tenths 3 to 9, by Welch's test", found, why)

    found = []
    for axis in axes:
        single, sequential = axis.trends["single"], axis.trends["sequential"]
        holds = single["slope"] > max(0, sequential["slope"]) and single["p"] < LEVEL
        found.append(
            (holds, f"{single['slope']:+.2f} min a tenth ({p_is(single['p'])}) and {sequential['slope']:+.2f}")
        )
    result = "Trend of the bout before single and before sequential cycles"
    rule = "the first rises at p < 0.05, and faster"
    why = "Our tenths are of clock time, and theirs of the summed intervals"
    yield _row("Fig. 9B", result, "Rises, and nearly flat", rule, found, why)

    found = []
    for axis in axes:
        single, sequential = (axis.p[f"The same, before {kind} cycles"] for kind in ("single", "sequential"))
        found.append((max(single, sequential) < LEVEL, f"{p_is(single)} and {p_is(sequential)}"))
    result = "The bout depends on the tenth, before single and before sequential cycles"
    why = (
        "We also tried the bout after the interval, unfinished cycles, and a statistic over pooled bouts. Both are "
        "significant on their axis only if an unfinished cycle's missing next bout is counted as 0 min"
    )
    yield _row("Fig. 9B", result, "p < 0.001 and p = 0.012", "both at p < 0.05", found, why)
