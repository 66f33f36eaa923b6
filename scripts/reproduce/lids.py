"""LIDS: Winnebeck et al. 2018."""

from pathlib import Path

from scripts.reproduce.recordings import summaries
from scripts.reproduce.rows import Row, Section, judge
from ultradian.cli.inputs import Inputs
from ultradian.offline.analyses import lids
from ultradian.offline.cohort.members import Member

COMMAND = "analyze --cohort COHORT --out OUT"


def section(data: Path) -> Section:
    paths = sorted((data / "wrist/depresjon").glob("*.csv.gz"))
    people = summaries(*(Member(path.name, "", Inputs(activity=path, timezone="UTC")) for path in paths))
    results = lids.analyse(people).results
    real, shuffled = results["lids_against_shuffled"]
    wavelet = results["wavelet_against_cosine"]

    share = "share_p_under_0.05"
    ours = f"{real[share]:.0%}; with bins shuffled, {shuffled[share]:.0%}"
    rows = [Row("", "Fits with p < 0.05", "91%", ours, COMMAND, judge(real[share] > 0.8, "over 80%"))]
    for name, fit in zip(("LIDS level", "Range of oscillation"), results["lids_decline"], strict=True):
        ours = f"{fit['per_cycle']:+.1f} a cycle, p = {fit['p']:.1g}"
        verdict = judge(fit["per_cycle"] < 0 and fit["p"] < 0.05, "negative, at p < 0.05")
        rows.append(Row("", f"{name} over the night", "Declines", ours, COMMAND, verdict))
    ours = f"r = {wavelet['r']:.2f}, n = {wavelet['n']}"
    verdict = judge(wavelet["r"] > 0 and wavelet["p"] < 0.05, "positive, at p < 0.05")
    rows.append(Row("", "Wavelet against cosine period", "r = 0.40", ours, COMMAND, verdict))
    introduction = (
        f"On {real['bouts_fitted']} bouts of the {len(paths)} healthy controls of Garcia-Ceja et al. 2018, without "
        "bouts that touch off-wrist."
    )
    return Section("LIDS: Winnebeck et al. 2018", introduction, rows)
