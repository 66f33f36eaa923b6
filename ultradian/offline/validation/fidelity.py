"""What being live costs: live results against the papers' own forms. And the words for a whole validation report."""

from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.agreement import kappa
from ultradian.offline.recorded import Recorded
from ultradian.offline.reference import Rows, bursts, paper_forms, windows, wrist
from ultradian.offline.reference.batch import conditions_of
from ultradian.offline.validation.parity import flat
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array


def bland_altman(live: Any, paper: Any) -> dict[str, Any]:
    difference = np.asarray(live, float) - np.asarray(paper, float)
    difference = difference[np.isfinite(difference)]
    bias = difference.mean() if len(difference) else np.nan
    spread = 1.96 * difference.std(ddof=1) if len(difference) > 1 else np.nan
    return {"n": len(difference), "bias": bias, "limits_of_agreement": [bias - spread, bias + spread]}


def _categories(live: Array, paper: Array) -> dict[str, Any]:
    return {"n": len(live), "kappa": kappa(live, paper), "agreement": np.mean(live == paper) if len(live) else np.nan}


def _table(live: Rows, kind: str) -> pd.DataFrame:
    return pd.DataFrame([dict(flat(update)) for update in live if update["kind"] == kind])


def fidelity(live: Rows, recorded: Recorded, s: Settings) -> dict[str, Any]:
    """Live minus paper. Propensity never looks ahead, so it has one form and only parity applies."""
    result: dict[str, Any] = {}
    if recorded.eeg and len(ratios := _table(live, "ratio")):
        good = conditions_of(recorded.eeg, s) == "ok"
        paper = pd.DataFrame(windows.ratio_rows(recorded.eeg, paper_forms.zero_phase(recorded.eeg), good[0], s))
        both = ratios.round({"t": 3}).merge(paper.round({"t": 3}), on="t").dropna(subset=["state_x", "state_y"])
        result["log10_ratio"] = bland_altman(np.log10(both.ratio_x.astype(float)), np.log10(both.ratio_y))
        result["dominant_rhythm"] = _categories(both.state_x.to_numpy(str), both.state_y.to_numpy(str))
        forms = (
            bursts.statistics(bursts.find_bursts(t.ratio.to_numpy(float), s.ratio.threshold), s)
            for t in (ratios, paper)
        )
        result["burst_statistics"] = dict(zip(("live", "paper"), forms, strict=True))
        paper = paper_forms.fractal_windows(recorded.eeg, good, s)
        ours = _table(live, "fractal")
        if len(paper) and len(ours):
            both = ours.round({"t": 3}).merge(paper.round({"t": 3}), on=["t", "channel"])
            result["hfd"] = bland_altman(both.hfd_x, both.hfd_y)
            result |= {
                f"dfa_{band}": bland_altman(both[f"dfa.{band}"], both[f"dfa_{band}"])
                for band in ("theta", "alpha", "beta")
            }
    if (activity := wrist.activity_of(recorded, s)) and len(ours := _table(live, "lids")):
        bins = paper_forms.bins_with_hindsight(activity[1], recorded.start, s)
        both = ours.round({"t": 3}).merge(bins.round({"t": 3}), on="t")
        result["lids"] = bland_altman(both.lids_x, both.lids_y)
        result["sleep_bouts"] = _bout_fidelity(live, bins, s)
    return result


def _bout_fidelity(live: Rows, bins: pd.DataFrame, s: Settings) -> dict[str, Any]:
    if bins.counts.count() * s.lids.bin_s < s.sleep_bouts.min_trend_s:
        return {"n": 0, "kappa": None, "note": "The paper's form needs 12 h of bins for its trend."}
    ours = np.zeros(len(bins), bool)
    theirs = np.zeros(len(bins), bool)
    worn = ~bins.off_wrist.to_numpy()
    for bout in live:
        if bout["kind"] == "sleep_bout" and bout["event"] == "end":
            ours |= bins.t.between(bout["start"] + 1, bout["end"] + 1).to_numpy()
    for first, stop in paper_forms.sleep_bouts(bins.counts, s):
        theirs[first:stop] = True
    return _categories(ours[worn], theirs[worn])


def describe(report: dict[str, Any]) -> str:
    lines = ["Parity, live against the batch references:"]
    for kind, entry in report["parity"]["kinds"].items():
        verdict = f"{entry['mismatches']} MISMATCHES, first {entry['first_mismatch']}" if entry["mismatches"] else "ok"
        lines.append(f"  {kind:<12}{entry['live']:>7} live{entry['twin']:>7} batch  {verdict}")
    left_out = report["parity"]["not_compared"]
    lines.append("Not compared:")
    lines += [f"  {name:<12}{reason}" for name, reason in left_out["fields"].items()]
    for row in left_out["updates"]:
        lines.append(f"  {row['kind']:<12}{row['count']} of {row['name']}: {row['message']}")
    lines.append("Fidelity, live against the papers' forms:")
    for name, entry in report["fidelity"].items():
        if "bias" in entry and entry["n"] > 1:
            low, high = entry["limits_of_agreement"]
            lines.append(f"  {name:<16} bias {entry['bias']:+.4f}, limits {low:+.4f} to {high:+.4f}, n {entry['n']}")
        elif entry.get("kappa") is not None:
            lines.append(f"  {name:<16} kappa {entry['kappa']:.3f}, agreement {entry['agreement']:.1%}, n {entry['n']}")
    return "\n".join([*lines, "Passed." if report["passed"] else "FAILED."])
