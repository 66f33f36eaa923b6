"""REM across the night, by tenth of the sleep episode, with permutation tests (Akhavan et al. 2026)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses.section import PERMUTATIONS, Section, mean_and_error, sign_flip
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.figures import figure
from ultradian.offline.hypnograms import spans

DECILE_WORDS = {
    "rem_by_decile": "REM by tenth of the sleep episode",
    "rem_decile_tests": "Permutation tests of REM across the night",
    "decile": "Tenth",
    "rem_by_decile.rem_share": "Time in REM (%)",
    "onset_share": "REM onsets (%)",
    "bout_s": "Mean REM bout (s)",
    "test": "Test",
    "difference": "Difference (%)",
}

_FEWEST_BOUTS_FOR_SHARES = 3
_FEWEST_BOUTS_DRAWN = 30


def _night(x: Summary, types: dict[float, str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """From the first epoch of sleep to the last."""
    e = x.epochs
    asleep = np.flatnonzero(~e.awake)
    inside = slice(asleep[0], asleep[-1] + 1)
    middles = e.ends_s - e.durations_s / 2
    tenths = np.clip((10 * (middles - middles[asleep[0]]) / max(np.ptp(middles[inside]), 1)).astype(int), 0, 9) + 1
    bouts = pd.DataFrame(
        [(x.subject, tenths[a], e.total_s(a, b), types.get(e.ends_s[b - 1])) for a, b in spans(e.rem)],
        columns=["subject", "decile", "duration_s", "type"],
    )
    shares = pd.Series(e.rem[inside]).groupby(tenths[inside]).mean().reindex(range(1, 11))
    onsets = bouts.decile.value_counts(normalize=True).reindex(range(1, 11), fill_value=0)
    return pd.DataFrame(
        {"subject": x.subject, "decile": range(1, 11), "rem_share": shares.to_numpy(), "onset_share": onsets.to_numpy()}
    ), bouts


def _duration_test(bouts: pd.DataFrame) -> dict[str, float]:
    """Whether bout length depends on the decile, shuffling deciles within each subject."""
    bouts = bouts.sort_values("subject", kind="stable")
    subjects = pd.factorize(bouts.subject)[0]
    deciles = bouts.decile.to_numpy()
    d = bouts.duration_s.to_numpy()
    sizes = np.maximum(np.bincount(deciles), 1)
    rng = np.random.default_rng(0)
    if len(d) < 10:
        return {"n": len(d), "p": np.nan}
    orders = (np.argsort(subjects + rng.random(len(d))) if trial else slice(None) for trial in range(PERMUTATIONS + 1))
    between = np.array([(np.bincount(deciles, d[order]) ** 2 / sizes).sum() for order in orders])
    return {"n": len(d), "p": np.mean(between >= between[0] * (1 - 1e-12))}


def _draw(deciles: pd.DataFrame, bouts: pd.DataFrame) -> Figure:
    """A few bouts say only how much of each tenth was REM."""
    are_many = len(bouts) >= _FEWEST_BOUTS_DRAWN
    fig, axes = figure(4 if are_many else 1, 4)
    mean_and_error(axes[0], deciles.assign(percent=100 * deciles.rem_share), "decile", "percent")
    if are_many:
        mean_and_error(axes[1], deciles.assign(percent=100 * deciles.onset_share), "decile", "percent")
        for kind, own in bouts.groupby("type"):
            in_minutes = own.assign(minutes=own.duration_s / 60)
            mean_and_error(axes[2], in_minutes, "decile", "minutes", label=f"before a {kind} cycle")
        typed = bouts.dropna(subset=["type"])
        mean_and_error(axes[3], typed.assign(percent=100.0 * (typed.type == "sequential")), "decile", "percent")
    labels = ("Time in REM (%)", "REM onsets (%)", "REM bout (min)", "Sequential cycles (%)")
    for ax, label in zip(axes, labels, strict=False):
        ax.set(xlabel="Tenth of the sleep episode", ylabel=label, xticks=range(1, 11))
    return fig


def add_deciles(section: Section, summaries: Sequence[Summary], cycles: Sequence[pd.DataFrame]) -> None:
    pairs = zip(summaries, cycles, strict=True)
    nights = [_night(x, dict(zip(own.rem_end_s, own.type, strict=True))) for x, own in pairs if x.epochs.rem.any()]
    deciles, bouts = (pd.concat(parts, ignore_index=True) for parts in zip(*nights, strict=True))
    deciles = deciles.groupby(["subject", "decile"], as_index=False).mean()
    section.tables |= {"rem_deciles": deciles, "rem_bouts": bouts}
    means = (
        deciles.groupby("decile")[["rem_share", "onset_share"]]
        .mean()
        .assign(bout_s=bouts.groupby("decile").duration_s.mean())
    )
    section.show("rem_by_decile", means.reset_index(), on_page=len(bouts) >= _FEWEST_BOUTS_DRAWN)
    rem, onsets = (
        deciles.pivot(index="subject", columns="decile", values=name) for name in ("rem_share", "onset_share")
    )
    middle = onsets.loc[:, 2:9].mean(axis=1)
    tests = {
        "REM share: last tenth over first": sign_flip(rem[10] - rem[1], one_sided=True),
        "REM share: last three tenths over first three": sign_flip(
            rem.loc[:, 8:].mean(axis=1) - rem.loc[:, :3].mean(axis=1), one_sided=True
        ),
        "Onsets: first tenth against the middle": sign_flip(onsets[1] - middle),
        "Onsets: last tenth against the middle": sign_flip(onsets[10] - middle),
        "Bout length depends on the tenth": _duration_test(bouts),
        **{f"The same, before {kind} cycles": _duration_test(own) for kind, own in bouts.groupby("type")},
    }
    section.show("rem_decile_tests", pd.DataFrame({"test": name, **result} for name, result in tests.items()))
    subjects = deciles.subject.nunique()
    caption = "REM by tenth of the time from the first sleep to the last"
    caption += f": mean and standard error, from the {subjects} subjects who have REM." if subjects > 1 else "."
    if len(bouts) >= _FEWEST_BOUTS_FOR_SHARES:
        section.figures.append((caption, partial(_draw, deciles, bouts)))
