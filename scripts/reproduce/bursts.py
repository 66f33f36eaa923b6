"""Theta and delta bursts: Lombardi et al. 2020."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from scripts.reproduce.recordings import summaries
from scripts.reproduce.rows import Row, Section, judge, needs
from ultradian.cli.inputs import Inputs
from ultradian.offline.analyses import bursts
from ultradian.offline.analyses import section as analyses_section
from ultradian.offline.analyses.bursts import pairing, quiet_times
from ultradian.offline.analyses.bursts.series import Recordings, Series
from ultradian.offline.analyses.section import LEVEL
from ultradian.offline.analyses.summary import Summary, empty_summary
from ultradian.offline.analyses.wording import p_is
from ultradian.offline.cohort.members import Member
from ultradian.offline.reference.bursts import fluctuations
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array

RAW = "analyze --species mouse --eeg DATA/night/mouse.edf --hypnogram DATA/night/mouse.hypnogram.csv --out OUT"
DAY = "python -m scripts.reproduce DATA bursts --print"
INTRODUCTION = """\
The paper has 48 h of each of 6 control and 6 lesioned rats, and no table. We have no such EEG, so its laws are tested
on mice. A is 22 min of raw EEG from the Yao Chen laboratory, Washington University. B is 24 h of one mutant mouse
(Katsageorgiou et al.), with {n_theta:,} theta and {n_delta:,} delta bursts. That file holds band powers, with other
band edges than the paper's, so the script hands their ratios to the burst section of `analyze`. Its lights are taken to
be on from 07:00 to 19:00, when it sleeps most. A difference here may be one of species or of bands, and does not speak
against the rats' result. The factor between curves is their root mean square distance on a log scale.
The rules are ours, and were set with these figures known."""

_RATS_EXPONENT_SD = 0.15
_RATS_SHAPES = (0.64, 0.72)  # of the paper's fits in Figs. 2 and 3
_RATS_DFA = (0.48, 0.75)  # two SDs about the control rats' means
_RATS_GAMMA = (2.03, 0.30, 0.81)
_SMALL_BOX = 50  # bursts
_WIDEST_GAP = 1.5
_WORST_OVER_BEST = 1.15

Results = dict[str, Any]


def day_long_mouse(data: Path) -> Summary:
    """24 h of one mouse's band powers and stages (Katsageorgiou et al.), ready for the burst analyses.

    Longer windows sum the powers of 4 s ones. The lights are not recorded: the file begins at 07:00, and its first 12 h
    hold most of the sleep.
    """
    table = pd.read_csv(data / "staging/mouse_band_powers.csv.gz")
    settings = Settings(species="mouse", lights="07:00-19:00", timezone="UTC")
    window_s = settings.windows.length_s
    summary = empty_summary("mouse", "", "", pd.Timestamp(table.Time[0], tz="UTC").timestamp(), settings)
    is_clean = (table.Delta > 0) & ~table.Stage.str.endswith("*")
    powers = table[["Theta", "Delta"]].where(is_clean).to_numpy()
    for joined in (1, 2, 3):
        theta, delta = powers.reshape(-1, joined, 2).sum(1).T
        summary.ratios[f"{joined * window_s:g}"] = theta / delta
    summary.stages = table.Stage.str.rstrip("*").map({"W": "W", "NR": "NREM", "R": "REM"}).tolist()
    summary.durations_s = [window_s] * len(table)
    summary.delta = powers[:, 1]
    summary.window_starts_s = window_s * table.index.to_numpy()
    return summary


def _one(rows: list[Results], **wanted: object) -> Results:
    (row,) = [row for row in rows if wanted.items() <= row.items()]
    return row


def _state_rows(raw: Results, day: Results) -> Iterator[Row]:
    states = {row["state"]: row for row in raw["bursts_by_state"]}
    ratios = {state: row["median_ratio"] for state, row in states.items()}
    yield Row(
        "Fig. 1c",
        "Spectra by state",
        "Delta leads in NREM; more theta in wake and REM",
        "Median theta / delta: " + ", ".join(f"{state} {ratio:.2f}" for state, ratio in ratios.items()),
        RAW,
        judge(ratios["NREM"] < 1 < min(ratios["Wake"], ratios["REM"]), "under 1 in NREM, over 1 in wake and REM"),
    )
    pooled = raw["pooled"]
    yield Row(
        "Fig. 1a, b, d, f",
        "The leading rhythm keeps changing",
        "Example traces",
        f"{pooled['n_theta']} theta and {pooled['n_delta']} delta bursts in 22 min",
        RAW,
        judge(min(pooled["n_theta"], pooled["n_delta"]) > 22, "more than one burst of each a minute"),
    )
    in_wake = states["Wake"]["theta_share"]
    of_day = _one(day["bursts_by_state"], state="Wake")["theta_share"]
    yield Row(
        "Fig. 1e",
        "Theta leads in wake",
        "Almost always",
        f"In {in_wake:.0%} of windows. With the other band edges of B, in {of_day:.0%}",
        RAW,
        judge(in_wake > 0.9, "over 90%, with the paper's bands"),
    )


def _law_rows(day: Results) -> Iterator[Row]:
    why = "We fit by discrete likelihood, which needs no bins. They fit the log-binned density"
    alpha = _one(day["burst_fits"], phase="both", measure="alpha")
    ours, theirs = (abs(alpha[key] - 2.44) <= _RATS_EXPONENT_SD for key in ("by_likelihood", "log_binned"))
    rule = f"within {_RATS_EXPONENT_SD}, the SD among their rats"
    both_fits = "{by_likelihood:.2f} by likelihood; {log_binned:.2f} log-binned"
    verdict = judge(ours, rule, theirs_agrees=theirs, why=why)
    yield Row("Fig. 2a", "Theta durations: power-law exponent", "2.44", both_fits.format_map(alpha), DAY, verdict)
    shape = _one(day["burst_fits"], phase="both", measure="weibull_shape")
    low, high = _RATS_SHAPES
    ours, theirs = (low <= shape[key] <= high for key in ("by_likelihood", "log_binned"))
    verdict = judge(ours, f"from {low} to {high}, as all their fits are", theirs_agrees=theirs, why=why)
    yield Row("Fig. 2b", "Delta durations: Weibull shape", "0.64", both_fits.format_map(shape), DAY, verdict)
    tests = [test for test in day["burst_law_tests"] if test["against"] == "exponential"]
    figures = (f"{test['law']}, {p_is(test['p'])}; shuffled, {p_is(test['p_shuffle'])}" for test in tests)
    yield Row(
        "Fig. 2, insets",
        "With the windows shuffled",
        "Both laws become exponential",
        f"{'. '.join(figures)}. The shuffled shape is {shape['shuffled']:.2f}",
        DAY,
        judge(
            all(test["p"] < LEVEL <= test["p_shuffle"] for test in tests),
            "each law beats the exponential at p < 0.05, and neither does when shuffled",
        ),
    )
    light, dark = (_one(day["burst_fits"], phase=phase, measure="alpha") for phase in ("light", "dark"))
    yield Row(
        "Fig. 3a, c",
        "The exponent in light and dark",
        "2.28 and 2.66",
        f"{light['by_likelihood']:.2f} and {dark['by_likelihood']:.2f}; "
        f"log-binned, {light['log_binned']:.2f} and {dark['log_binned']:.2f}",
        DAY,
        judge(light["high"] < dark["low"], "higher in the dark, with 95% intervals apart"),
    )
    light, dark = (_one(day["burst_fits"], phase=phase, measure="weibull_shape") for phase in ("light", "dark"))
    yield Row(
        "Fig. 3b, d",
        "The Weibull shape in light and dark",
        "0.70 and 0.66",
        f"{light['by_likelihood']:.2f} and {dark['by_likelihood']:.2f}; "
        f"log-binned, {light['log_binned']:.2f} and {dark['log_binned']:.2f}",
        DAY,
        judge(
            max(light["low"], dark["low"]) < min(light["high"], dark["high"]) and max(light["high"], dark["high"]) < 1,
            "under 1 in both, with 95% intervals that overlap",
        ),
    )


def _collapse_rows(day: Results) -> Iterator[Row]:
    figures = {"threshold": {"both": 4, "dark": 5, "light": 6}, "window": {"both": 7, "dark": 8, "light": 9}}
    for over, numbers in figures.items():
        for phase, number in numbers.items():
            for rhythm, panel in (("theta", "a"), ("delta", "b")):
                found = _one(day["burst_collapse"], phase=phase, rhythm=rhythm, over=over)
                shuffled = f"; shuffled, {found['gap_shuffled']:.2f}" if found["gap_shuffled"] > 0 else ""
                yield Row(
                    f"Fig. {number}{panel}",
                    f"{rhythm.title()} collapses over the {over} (Eq. {found['equation']})"
                    + ("" if phase == "both" else f", in the {phase}"),
                    f"With exponent {found['exponent']:g}",
                    f"Curves a factor {found['gap']:.2f} apart{shuffled}. "
                    f"The best exponent, {found['best_exponent']:.2f}, gives {found['gap_at_best']:.2f}",
                    DAY,
                    judge(
                        found["gap"] < min(_WIDEST_GAP, _WORST_OVER_BEST * found["gap_at_best"]),
                        f"under {_WIDEST_GAP}, and within {_WORST_OVER_BEST - 1:.0%} of the best",
                        why="The equation holds, but with the best exponent in place of theirs",
                    ),
                )


def _binned_gamma(series: Series) -> Array:
    """b, v and p by least squares on the collapsed curves, as the paper fits its other laws."""
    curves = quiet_times.scaled_curves(series).values()
    log_x, log_y = np.hstack([*curves])

    def misfit(logs: Array) -> Array:
        b, v, p = np.exp(logs)
        return stats.gengamma.logpdf(np.exp(log_x), v / p, p, scale=b) - log_y

    return np.exp(optimize.least_squares(misfit, np.log(_RATS_GAMMA)).x)


def _quiet_rows(day: Results, mouse: Recordings) -> Iterator[Row]:
    gaps = day["quiet_time_collapse"]
    yield Row(
        "Fig. 10a to c",
        "Quiet times collapse (Eq. 10)",
        "Onto one curve",
        f"Curves a factor {gaps['gap']:.2f} apart, from {gaps['gap_unscaled']:.2f}",
        DAY,
        judge(gaps["gap"] < _WIDEST_GAP < gaps["gap_unscaled"], f"under {_WIDEST_GAP}, only when rescaled"),
    )
    gamma = day["quiet_time_gamma"]
    b, v, p = _binned_gamma(mouse.whole)
    yield Row(
        "Fig. 10c",
        "Their generalised gamma: b, v, p",
        "{:.2f}, {:.2f}, {:.2f}".format(*_RATS_GAMMA),
        "{b:.2f}, {v:.2f}, {p:.2f}".format_map(gamma),
        DAY,
        judge(
            gamma["v"] < 1 and gamma["p"] < 1,
            "v and p under 1",
            theirs_agrees=v < 1 and p < 1,
            why=f"The law fits, with other parameters. Fitted to the binned curves they are {b:.2f}, {v:.2f}, {p:.2f}",
        ),
    )
    rows = [row for row in day["quiet_times"] if row["phase"] == "both" and row["theta_over_s"] > 0]
    yield Row(
        "Fig. 10c, dashes",
        "With theta durations shuffled",
        "Exponential, whose SD / mean is 1",
        ". ".join(
            f"Over {row['theta_over_s']:g} s, {row['variation']:.2f} falls to {row['variation_shuffled']:.2f} "
            f"({p_is(row['p_shuffle'])})"
            for row in rows
        ),
        DAY,
        judge(
            all(row["p_shuffle"] < LEVEL for row in rows) and rows[-1]["variation_shuffled"] < 1.2,
            "it falls at p < 0.05, and to under 1.2 at the highest threshold",
        ),
    )


def _dfa_of_small_boxes(series: Series, rhythm: str) -> float:
    sizes, found = fluctuations(series.pooled(rhythm), Settings().burst_stats.dfa_smallest_box)
    is_small = sizes <= _SMALL_BOX
    return np.polyfit(np.log(sizes[is_small]), np.log(found[is_small]), 1)[0]


def _memory_rows(day: Results, mouse: Recordings) -> Iterator[Row]:
    rows = day["burst_dfa"]
    theta, delta = (_one(rows, phase="both", rhythm=rhythm) for rhythm in ("theta", "delta"))
    yield Row(
        "Fig. 11",
        "Long-range correlation of theta and of delta durations",
        "DFA over 0.5",
        f"{theta['dfa']:.2f} and {delta['dfa']:.2f}; "
        f"shuffled, {theta['surrogate_mean']:.2f} and {delta['surrogate_mean']:.2f}",
        DAY,
        judge(
            all(row["dfa"] > row["surrogate_mean"] + 2 * row["surrogate_sd"] for row in rows),
            "2 SDs above shuffled, in each phase",
        ),
    )
    low, high = _RATS_DFA
    for rhythm, panel, paper in (("theta", "a", "0.61 and 0.58"), ("delta", "c", "0.64 and 0.64")):
        ours = [_one(rows, phase=phase, rhythm=rhythm)["dfa"] for phase in mouse.phases]
        small = " and ".join(f"{_dfa_of_small_boxes(series, rhythm):.2f}" for series in mouse.phases.values())
        yield Row(
            f"Fig. 11{panel}",
            f"The DFA exponent of {rhythm} in light and dark",
            paper,
            " and ".join(f"{exponent:.2f}" for exponent in ours),
            DAY,
            judge(
                all(low <= exponent <= high for exponent in ours),
                f"from {low} to {high}, as their rats are",
                why=f"Their boxes reach hundreds of bursts, as ours do. Boxes of up to {_SMALL_BOX} give {small}",
            ),
        )


def _coupled_distances(series: Series, rhythm: str) -> list[float]:
    found = analyses_section.Section("bursts", "")
    pairing.add_pairing(found, series)
    return [row["ks_coupled"] for row in found.results["burst_coarse_graining"] if row["rhythm"] == rhythm]


def _coupling_rows(day: Results) -> Iterator[Row]:
    rows = day["burst_coupling"]
    whole, light, dark = (_one(rows, phase=phase, order="theta, then delta") for phase in ("both", "light", "dark"))
    yield Row(
        "Fig. 12",
        "Coupling of consecutive bursts",
        "Negative, and 0 when shuffled",
        f"{whole['rho']:.2f}; with the windows shuffled, {day['shuffled']['coupling']:.2f}",
        DAY,
        judge(
            all(row["rho"] < 0 and row["p"] < LEVEL for row in rows), "negative at p < 0.05, in each order and phase"
        ),
    )
    yield Row(
        "Figs. 3, 11, 12c, d",
        "Paired tests of light against dark",
        "The exponent and the coupling differ; DFA does not",
        f"Coupling is {light['rho']:.2f} and {dark['rho']:.2f}, with an error of {dark['surrogate_sd']:.2f}",
        "analyze --cohort rats.csv --out OUT",
        needs("24 h of each of several animals"),
    )
    after = [row for row in day["burst_conditionals"] if row["given"] == "theta"]
    yield Row(
        "Fig. 13",
        "Delta durations, given the theta burst before",
        "Shorter after longer theta bursts",
        "Means of "
        + ", ".join(
            f"{row['mean_after_long_s']:.0f} s after one over {row['long_is_over_s']:g} s"
            for row in after
            if row["phase"] == "both"
        )
        + f", and {after[0]['mean_after_short_s']:.0f} s after the shortest",
        DAY,
        judge(
            all(row["mean_after_long_s"] < row["mean_after_short_s"] and row["p"] < LEVEL for row in after),
            "shorter at p < 0.05, at each threshold and in each phase",
        ),
    )


def _model_rows(day: Results, mouse: Recordings) -> Iterator[Row]:
    for rhythm, source in (("theta", "Figs. 14, 15a"), ("delta", "Fig. 15b")):
        votes = [row for row in day["burst_coarse_graining"] if row["rhythm"] == rhythm]
        coupled, uncoupled = (", ".join(f"{row[key]:.2f}" for row in votes) for key in ("ks_coupled", "ks_uncoupled"))
        nearest = min(min(_coupled_distances(series, rhythm)) for series in mouse.phases.values())
        yield Row(
            source,
            f"The rank-pairing model: {rhythm} after votes over 3, 5 and 7 windows",
            "Only the coupled model matches",
            f"KS distances of {coupled} coupled, and {uncoupled} uncoupled",
            DAY,
            judge(
                all(row["ks_coupled"] < min(0.1, row["ks_uncoupled"]) for row in votes),
                "under 0.1 when coupled, and nearer than uncoupled",
                why=f"In the light or the dark alone it comes no nearer than {nearest:.2f}. "
                "The model has none of this mouse's long memory",
            ),
        )


def section(data: Path) -> Section:
    files = Inputs("mouse", data / "night/mouse.edf", hypnogram=data / "night/mouse.hypnogram.csv")
    raw = bursts.analyse(summaries(Member("mouse", "", files))).results
    mouse = Recordings([day_long_mouse(data)])
    day = bursts.analyse(mouse.summaries).results
    rows = [
        *_state_rows(raw, day),
        *_law_rows(day),
        *_collapse_rows(day),
        *_quiet_rows(day, mouse),
        *_memory_rows(day, mouse),
        *_coupling_rows(day),
        *_model_rows(day, mouse),
    ]
    lesion = Row(
        "Figs. 1 to 13 and 15, lesioned rats",
        "After a VLPO lesion",
        "The exponent rises to 2.75, and coupling weakens in the dark",
        "",
        "analyze --cohort rats.csv --out OUT",
        needs("EEG of lesioned and of control rats, as two groups"),
    )
    return Section("Bursts: Lombardi et al. 2020", INTRODUCTION.format_map(day["pooled"]), [*rows, lesion])
