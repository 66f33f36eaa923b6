"""Writes docs/reproduction.md, the papers' results beside ours: python scripts/reproduce.py DATA"""

import re
import sys
from pathlib import Path
from typing import Any

import corpora
import numpy as np
import pandas as pd

from ultradian.cli.inputs import Inputs
from ultradian.cli.summaries import whole
from ultradian.offline.analyses import bursts, fractal, lids, rem
from ultradian.offline.analyses.section import line
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.cohort.members import Member
from ultradian.offline.cohort.parallel import Workers
from ultradian.offline.refit.cycles import read_cycles, usable
from ultradian.offline.refit.model import fit_model
from ultradian.online.rem.models import HUMAN_POOLED, published
from ultradian.online.settings import Settings

HEAD = """# The papers' results and ours

`python scripts/reproduce.py DATA` writes this page from the public test recordings, with the code behind `analyze` and
`refit`.
Each verdict follows from the figures by a rule in that script.
"""
UNTESTED = "Cannot be tested"
Rows = list[tuple[str, str, str, str]]


def verdict(holds: bool) -> str:
    return "Reproduces" if holds else "**Does not reproduce**"


def summaries(*members: Member) -> list[Summary]:
    return [x for result in Workers().map(whole, [(m,) for m in members], "Recordings") for x in result]


def by(rows: list[dict[str, Any]], key: str) -> dict[Any, dict[str, Any]]:
    return {row[key]: row for row in rows}


def burst_rows(data: Path) -> Rows:
    r = bursts.analyse(summaries(Member("m", "", Inputs("mouse", data / "night/mouse.edf")))).results["pooled"]
    ours = f"22 min of one mouse: {r['n_theta']} theta and {r['n_delta']} delta bursts"
    return [
        ("Recording", "48 h of each of 14 rats", ours, "No rat EEG is at hand"),
        (
            "Theta durations: power-law exponent",
            "2.44",
            f"{r['alpha']:.2f}",
            f"{UNTESTED}: too few bursts, and another species",
        ),
        ("Delta durations: Weibull shape", "0.64", f"{r['weibull_shape']:.2f}", f"{UNTESTED}: the same"),
        (
            "DFA of durations, theta and delta",
            "0.58 to 0.64",
            f"{r['dfa_theta']:.2f}, {r['dfa_delta']:.2f}",
            f"{UNTESTED}: the same",
        ),
        ("Coupling of consecutive bursts", "Negative", f"{r['coupling']:.2f}", f"{UNTESTED}: the same"),
        ("VLPO lesion; light against dark", "2.75 after lesion", "", f"{UNTESTED}: no such data"),
    ]


def fractal_rows(data: Path) -> Rows:
    paths = {eyes: data / f"formats/eeg/rest_eyes_{eyes}.edf" for eyes in ("open", "closed")}
    rest = summaries(
        *(Member(eyes, "", Inputs(eeg=path, eeg_channel=["all"]), condition=eyes) for eyes, path in paths.items())
    )
    medians = fractal.analyse(rest).tables["fractal_windows"].groupby("condition").median(numeric_only=True)
    rows = []
    for name, low, high in (
        ("dfa_theta", 0.53, 0.74),
        ("dfa_alpha", 0.57, 0.86),
        ("dfa_beta", 0.57, 0.86),
        ("hfd", 1.44, 1.69),
    ):
        ours = ", ".join(f"{value:.2f} (eyes {eyes})" for eyes, value in medians[name].items())
        rows.append(
            (
                f"Resting {fractal.MEASURES[name]}",
                f"{low} to {high}",
                ours,
                verdict(medians[name].between(low, high).all()),
            )
        )
    return [
        (
            "Recording",
            "21 people, 10 min",
            f"{len(rest)} recordings of {' and '.join(str(x.fractal['length_s'][0]) for x in rest)} s; "
            "medians over channels",
            "Too short for the longest boxes",
        ),
        *rows,
        ("Time of day; eyes open against closed", "Both matter", "", f"{UNTESTED}: nobody was recorded twice"),
    ]


def lids_rows(data: Path) -> Rows:
    paths = sorted((data / "wrist/depresjon").glob("*.csv.gz"))
    r = lids.analyse(
        summaries(*(Member(path.name, "", Inputs(activity=path, timezone="UTC")) for path in paths))
    ).results
    real, shuffled = r["lids_against_shuffled"]
    level, spread, phase, wavelet = *r["lids_decline"], r["lids_phases"][0], r["wavelet_against_cosine"]

    def both(key: str, form: str) -> str:
        return f"{real[key]:{form}}; with bins shuffled, {shuffled[key]:{form}}"

    def decline(fit: dict[str, Any]) -> tuple[str, str]:
        return f"{fit['per_cycle']:+.1f} a cycle, p = {fit['p']:.1g}", verdict(fit["per_cycle"] < 0 and fit["p"] < 0.05)

    fooled = (
        "Reproduces, **but so does shuffled data**"
        if shuffled["share_p_under_0.05"] > 0.8
        else verdict(real["share_p_under_0.05"] > 0.8)
    )
    return [
        ("Recording", "16,441 bouts", f"{real['bouts_fitted']} bouts of {len(paths)} people", ""),
        ("Median period (min)", "110", both("median_period_min", ".0f"), fooled),
        ("Fits with p < 0.05", "91%", both("share_p_under_0.05", ".0%"), fooled),
        (
            "Fits with `p_shuffle` < 0.05",
            "Not tested",
            both("share_p_shuffle_under_0.05", ".0%"),
            "Only the excess over chance is evidence of a rhythm",
        ),
        ("LIDS level over the night", "Declines", *decline(level)),
        ("Range of oscillation over the night", "Declines", *decline(spread)),
        (
            "Phase at sleep onset",
            "Clustered, rho 0.52",
            f"rho {phase['rho']:.2f}, p = {phase['p']:.1g}",
            verdict(phase["p"] < 0.05 and phase["rho"] > 0.26) + " (to half its strength)",
        ),
        (
            "Wavelet against cosine period",
            "r = 0.40",
            f"r = {wavelet['r']:.2f}, n = {wavelet['n']}",
            verdict(wavelet["r"] > 0 and wavelet["p"] < 0.05),
        ),
        ("Age and sex", "Amplitude falls with age", "", f"{UNTESTED}: not recorded"),
    ]


def cycle_rows(data: Path) -> Rows:
    rows = []
    for name, n, slope in (("human", 2433, 1.085), ("mouse_light", 4005, 3.339), ("rat_light", 2089, 1.262)):
        species = name.split("_")[0]
        kept = usable(read_cycles(data / f"cycles/{name}.csv"), species, "total")
        theirs = published(species)
        kept = rem.describe_cycles(kept, [theirs.mixture(pre_s) for pre_s in kept.rem_pre_s])
        interval = line(kept.rem_pre_s, kept.irem_s)
        bout = line(kept.p_at_onset[kept.rising], kept.rem_post_s[kept.rising])
        rows += [
            (
                f"{species.title()}: cycles",
                str(n),
                str(len(kept)),
                verdict(len(kept) == n) + ", by the total-wake rule",
            ),
            (
                f"{species.title()}: interval against last bout, slope",
                str(slope),
                f"{interval['slope']:.3f}",
                verdict(abs(interval["slope"] / slope - 1) < 0.1) + " (to 10%)",
            ),
            (
                f"{species.title()}: next bout against propensity",
                "Positive",
                f"r = {bout['r']:.2f}, p = {bout['p']:.1g}",
                verdict(bout["r"] > 0 and bout["p"] < 0.05),
            ),
        ]
        model = fit_model(species, kept, "light")
        if species == "human":
            ours, paper = (
                ", ".join(f"{params[k]:.4g}" for k in ("w", "r", "mu", "sigma"))
                for params in (model["pooled"]["params"], HUMAN_POOLED.model_dump())
            )
            rows.append(
                (
                    "Human: pooled w, r, mu, sigma",
                    paper,
                    ours,
                    verdict(ours == paper) + ": the published values are not the maximum",
                )
            )
        else:
            far = [
                max(abs(v - getattr(b.params, k)) for k, v in e["params"].items())
                for e, b in zip(model["bins"], theirs.bins, strict=True)
            ]
            rows.append(
                (
                    f"{species.title()}: mixtures",
                    "Six bins",
                    f"Largest difference by bin: {', '.join(f'{x:.2f}' for x in far)}",
                    f"{np.sum(np.array(far) < 0.05)} of 6 reproduce to 0.05",
                )
            )
    return [
        *rows,
        ("Rats: light against dark", "Two models", "", f"{UNTESTED}: the two tables hold nearly the same cycles"),
    ]


def decile_rows(data: Path) -> Rows:
    settings = Settings(timezone="UTC").model_dump_json()
    nights = [
        Summary(name, "", "", 0, settings, "given", e.stages.tolist(), e.durations_s.tolist())
        for name, e in (*corpora.sleep_edf(data), *corpora.boas(data))
    ]
    r = rem.analyse(nights).results
    tests = by(r["rem_decile_tests"], "test")
    deciles = pd.DataFrame(r["rem_by_decile"]).set_index("decile")
    late, early, lengths = (
        tests[name]
        for name in (
            "REM share: last tenth over first",
            "Onsets: first tenth against the middle",
            "Bout length depends on the tenth",
        )
    )
    return [
        (
            f"REM share rises over the night ({len(nights)} nights)",
            "Yes",
            f"{deciles.rem_share[1]:.0%} in the first tenth, {deciles.rem_share[10]:.0%} in the last, "
            f"p = {late['p']:.1g}",
            verdict(late["p"] < 0.05),
        ),
        (
            "REM share in the last tenth",
            "Up to 70%",
            f"{deciles.rem_share[10]:.0%}",
            verdict(deciles.rem_share[10] > 0.6),
        ),
        (
            "REM onsets gather in the first tenth",
            "Yes",
            f"{deciles.onset_share[1]:.0%} of onsets",
            verdict(early["difference"] > 0 and early["p"] < 0.05),
        ),
        ("Bout length depends on the tenth", "Yes", f"p = {lengths['p']:.1g}", verdict(lengths["p"] < 0.05)),
    ]


def main(data: Path) -> None:
    parts = {
        "Bursts: Lombardi et al. 2020\n\nThe mouse is from the Yao Chen laboratory, Washington University.": burst_rows(
            data
        ),
        "DFA and HFD: Croce et al. 2018": fractal_rows(data),
        "LIDS: Winnebeck et al. 2018\n\n"
        "On the healthy controls of Garcia-Ceja et al. 2018, without bouts that touch off-wrist.": lids_rows(data),
        "REM propensity: Akhavan et al. 2026\n\nOn the authors' own cycles, and on hypnograms "
        "from Sleep-EDF (Kemp et al. 2000) and Bitbrain Open Access Sleep.": cycle_rows(data) + decile_rows(data),
    }
    page = [HEAD]
    for title, rows in parts.items():
        page += [
            f"## {title}\n",
            "| Result | Paper | Ours | Verdict |\n|---|---|---|---|",
            *(f"| {' | '.join(row)} |" for row in rows),
            "",
        ]
    (Path(__file__).parents[1] / "docs/reproduction.md").write_text(
        re.sub(r"\bnan\b", "under 50 bursts", "\n".join(page)), encoding="utf-8"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
