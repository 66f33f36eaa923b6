"""LIDS across sleep bouts: periods, profiles, decline and phase, and its link to stages (Winnebeck et al. 2018)."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses import lids_tools as tools
from ultradian.offline.analyses.section import Section, line, mean_and_error, spearman
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.analyses.wording import counted, p_is
from ultradian.offline.figures import COLOURS, as_text, figure
from ultradian.offline.reference.wrist import cosine_fit, smoothed
from ultradian.stream.codec import Array

TITLE = "Movement during sleep (LIDS)"
WORDS = {
    "lids_fits": "Each sleep bout's cosine fit",
    "lids_against_shuffled": "Beside the same bouts with their bins shuffled",
    "lids_phases": "Clustering of the phases, by the Rayleigh test",
    "wavelet_against_cosine": "Wavelet period against cosine period",
    "lids_decline": "Change from one cycle to the next",
    "lids_against_depth": "LIDS against the depth of sleep",
    "lids_by_stage": "LIDS by stage",
    "lids_by_cycle": "LIDS by NREM-REM cycle",
    "start": "Start (s into the recording)",
    "hours": "Length (h)",
    "period_min": "LIDS period (min)",
    "amplitude": "LIDS amplitude",
    "mean_lids": "Mean LIDS",
    "lids_fits.p": "The paper's p",
    "p_shuffle": "p against shuffles",
    "bins": "Bins",
    "bouts_fitted": "Bouts fitted",
    "median_period_min": "Median period (min)",
    "share_p_under_0.05": "The paper's p under 0.05 (%)",
    "share_p_shuffle_under_0.05": "p against shuffles under 0.05 (%)",
    "mean_deg": "Mean phase (degrees)",
    "lids_phases.rho": "Resultant length",
    "level": "Mean level",
    "range": "Range of oscillation",
    "per_cycle": "Change for each cycle",
    "error": "Standard error",
    "model": "Model",
    "cycle": "Cycle",
    "count": "Bins",
}
DEPTH = {"W": 0, "REM": 1, "N1": 2, "N2": 3, "NREM": 3, "N3": 4}
_CYCLE_MIN = 90
_CYCLES_DRAWN = 4
_FEWEST_BOUTS_FOR_AVERAGES = 13
_FEWEST_BINS_DRAWN = 12


def _bouts(summaries: Sequence[Summary]) -> Iterator[tuple[dict[str, Any], Array]]:
    """Bouts of a length that is fitted and clear of off-wrist, each with a control whose bins are shuffled."""
    rng = np.random.default_rng(0)
    for x in summaries:
        s = x.settings
        bin_s = x.settings.lids.bin_s
        for first, stop in x.bouts:
            raw = x.bins["lids_raw"][first:stop]
            if (
                not s.lids_fit.min_bout_s <= len(raw) * bin_s <= s.lids_fit.max_bout_s
                or x.bins["off_wrist"][first:stop].any()
            ):
                continue
            fit = cosine_fit(raw, s)
            control = cosine_fit(rng.permutation(raw), s)
            lids = smoothed(raw)
            row = {
                "subject": x.subject,
                "start": x.bins["t"][first] - bin_s,
                "hours": len(raw) * bin_s / 3600,
                "mean_lids": np.nanmean(lids),
                **fit,
            }
            row["offset_phase_deg"] = (
                360 * (len(raw) - 1) * bin_s / 60 / fit["period_min"] - fit["onset_phase_deg"]
            ) % 360
            row["rhythmicity_index"], row["wavelet_period_min"] = tools.wavelet_period(lids, bin_s / 60)
            yield (
                row
                | {f"shuffled_{key}": control[key] for key in ("period_min", "p", "p_shuffle")}
                | {"bin_min": bin_s / 60},
                lids,
            )


def _normalised(bouts: pd.DataFrame, series: Sequence[Array]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Profiles on a time axis of 90 min a cycle, and the range and mean of each whole cycle."""
    profiles = []
    cycles = []
    for bout in bouts[bouts.p < 0.05].itertuples():
        lids = series[bout.Index]
        internal = np.arange(len(lids)) * bout.bin_min / bout.period_min * _CYCLE_MIN
        minutes = np.arange(0, internal[-1] + 1e-9, 10)
        profiles.append(
            pd.DataFrame(
                {
                    "subject": bout.subject,
                    "bout": bout.Index,
                    "minute": minutes,
                    "lids": np.interp(minutes, internal, lids),
                }
            )
        )
        borders = np.rint(
            np.arange(1, len(lids) * bout.bin_min // bout.period_min + 1) * bout.period_min / bout.bin_min
        ).astype(int)
        for number, piece in enumerate(np.split(lids, borders)[:-1], 1):
            cycles.append(
                {
                    "subject": bout.subject,
                    "bout": bout.Index,
                    "cycle": number,
                    "range": np.ptp(piece),
                    "level": piece.mean(),
                }
            )
    return pd.concat(profiles), pd.DataFrame(cycles, columns=["subject", "bout", "cycle", "range", "level"])


def _draw_profile(profiles: pd.DataFrame, cycles: pd.DataFrame) -> Figure:
    fig, axes = figure(3)
    mean_and_error(axes[0], profiles[profiles.minute <= _CYCLE_MIN * _CYCLES_DRAWN], "minute", "lids")
    axes[0].set(
        title=f"Average profile, n = {profiles.bout.nunique()}",
        xlabel="Normalised time (min, 90 to a cycle)",
        ylabel="LIDS",
        xticks=np.arange(5) * _CYCLE_MIN,
    )
    for ax, measure, title in zip(axes[1:], ("range", "level"), ("Range of oscillation", "Mean level"), strict=True):
        mean_and_error(ax, cycles[cycles.cycle <= 6], "cycle", measure)
        ax.set(title=title, xlabel="LIDS cycle", ylabel="LIDS")
        ax.locator_params("x", integer=True)
    return fig


def _draw_fits(bouts: pd.DataFrame) -> Figure:
    fig, axes = figure(4, 4)
    for column, label in (("", "real"), ("shuffled_", "bins shuffled")):
        axes[0].hist(
            bouts[f"{column}period_min"].dropna(), np.arange(27.5, 190, 15), histtype="step", lw=1.5, label=label
        )
        axes[1].hist(bouts[f"{column}p_shuffle"].dropna(), np.linspace(0, 1, 11), histtype="step", lw=1.5, label=label)
    for name in ("onset", "offset"):
        axes[2].hist(bouts[f"{name}_phase_deg"].dropna(), np.arange(0, 361, 30), histtype="step", lw=1.5, label=name)
    if bouts.wavelet_period_min.count() > 1:
        axes[3].plot(bouts.period_min, bouts.wavelet_period_min, "o", ms=3, alpha=0.6)
        axes[3].plot([30, 180], [30, 180], "k:", lw=1)
    for ax, label in zip(axes, ("Period (min)", "p against shuffles", "Phase (degrees)"), strict=False):
        ax.set(xlabel=label, ylabel="Bouts", ylim=(0, 1.35 * ax.get_ylim()[1]))
        ax.locator_params("y", integer=True)
    axes[3].set(xlabel="Cosine period (min)", ylabel="Wavelet period (min)")
    return fig


def _draw_bouts(bouts: pd.DataFrame, series: Sequence[Array]) -> Figure:
    fig, axes = figure(len(bouts), 4)
    for ax, bout, lids in zip(axes, bouts.itertuples(), series, strict=True):
        minutes = np.arange(len(lids)) * bout.bin_min
        ax.plot(minutes / 60, lids, marker=".", lw=1)
        title = "no period fits"
        if np.isfinite(bout.period_min):
            fine = np.linspace(0, minutes[-1], 300)
            angle = 2 * np.pi * fine / bout.period_min - np.radians(bout.onset_phase_deg)
            ax.plot(fine / 60, bout.offset + bout.amplitude * np.cos(angle), color=COLOURS[1], lw=1.2)
            title = f"{bout.period_min:.0f} min, {p_is(bout.p_shuffle)}"
        ax.set(title=f"{as_text(bout.subject)}: {title}", xlabel="Hours into the bout", ylabel="LIDS (100 is still)")
    return fig


def _draw_stages(bins: pd.DataFrame) -> Figure:
    fig, axes = figure(2)
    by_stage = {name: bins.lids[bins.stage == name] for name in DEPTH if (bins.stage == name).any()}
    for place, own in enumerate(by_stage.values()):
        axes[0].plot(place + np.linspace(-0.2, 0.2, len(own) + 2)[1:-1], own, ".", color=COLOURS[0], alpha=0.5, mew=0)
        axes[0].plot(place, own.median(), "_", color="k", ms=20, mew=1.8)
    axes[0].set_xticks(range(len(by_stage)), [f"{name}\n({len(own)})" for name, own in by_stage.items()])
    axes[0].set(title="Each bin, and the median", xlabel="The bin's main stage, with n", ylabel="LIDS")
    inside = bins.dropna(subset=["cycle"])
    if len(inside):
        mean_and_error(axes[1], inside.assign(place=inside.cycle + inside.quarter / 4 + 0.125), "place", "lids")
        axes[1].set(title="Mean and standard error", xlabel="NREM-REM cycle, in quarters", ylabel="LIDS")
        axes[1].locator_params("x", integer=True)
    return fig


def _with_stages(x: Summary) -> pd.DataFrame:
    bins = pd.DataFrame(x.bins)[["t", "lids"]]
    bin_s = x.settings.lids.bin_s
    seen = pd.DataFrame(x.epochs.at(bins.t.to_numpy()[:, None] - np.linspace(0.025, 0.975, 20) * bin_s))
    bins = bins.assign(
        subject=x.subject,
        stage=seen.mode(axis=1)[0],
        depth=seen.map(DEPTH.get).astype(float).mean(axis=1),
        cycle=np.nan,
        quarter=np.nan,
    )
    for number, (start, end) in enumerate(tools.nrem_rem_cycles(x.epochs), 1):
        share = (bins.t - bin_s / 2 - start) / (end - start)
        inside = (share >= 0) & (share < 1)
        bins.loc[inside, "cycle"] = number
        bins.loc[inside, "quarter"] = share[inside] // 0.25
    return bins.dropna(subset=["lids", "depth"])


def _across_bouts(section: Section, bouts: pd.DataFrame, series: Sequence[Array]) -> None:
    section.tables["lids_bouts"] = bouts.drop(columns="bin_min")
    section.metrics = bouts.groupby("subject", as_index=False)[["period_min", "amplitude", "mean_lids"]].median()
    section.show("lids_fits", bouts[["subject", "start", "hours", "period_min", "amplitude", "r", "p", "p_shuffle"]])
    rows = [
        {
            "bins": label,
            "bouts_fitted": (period := bouts[f"{prefix}period_min"]).count(),
            "median_period_min": period.dropna().median(),
        }
        | {f"share_{key}_under_0.05": (bouts[f"{prefix}{key}"].dropna() < 0.05).mean() for key in ("p", "p_shuffle")}
        for prefix, label in (("", "real"), ("shuffled_", "shuffled"))
    ]
    section.show("lids_against_shuffled", pd.DataFrame(rows))
    significant = bouts[bouts.p < 0.05]
    phases = (
        {"phase": name, **tools.rayleigh(significant[f"{name}_phase_deg"].to_numpy())} for name in ("onset", "offset")
    )
    section.show("lids_phases", pd.DataFrame(phases))
    section.results["wavelet_against_cosine"] = line(bouts.period_min, bouts.wavelet_period_min)
    are_many = len(bouts) >= _FEWEST_BOUTS_FOR_AVERAGES
    if are_many:
        caption = "The bouts' fits beside a shuffled control. Only bouts of 7 h or more have a wavelet period."
        section.figures.append((caption, partial(_draw_fits, bouts)))
    else:
        caption = "Each sleep bout with its best cosine, that cosine's period, and p against shuffles."
        section.figures.append((caption, partial(_draw_bouts, bouts, series)))
        section.off_page |= {"lids_against_shuffled", "lids_phases", "lids_decline", "wavelet_against_cosine"}
    if len(significant):
        profiles, cycles = _normalised(bouts, series)
        section.tables |= {"lids_profiles": profiles, "lids_cycles": cycles}
        section.show("lids_decline", pd.DataFrame(tools.decline(cycles, measure) for measure in ("level", "range")))
        caption = (
            f"Mean and standard error of the {len(significant)} of {len(bouts)} bouts with the paper's p under 0.05. "
            "Each bout's time is rescaled by its own period, which makes an oscillation even from shuffled bins."
        )
        if are_many:
            section.figures.append((caption, partial(_draw_profile, profiles, cycles)))


def _finding(bouts: pd.DataFrame) -> str:
    fitted = bouts.dropna(subset=["period_min"])
    if not len(fitted):
        return f"No period fits the stillness in {counted(len(bouts), 'sleep bout')}."
    period = f"{fitted.period_min.median():.0f} min"
    if len(fitted) == 1:
        p = fitted.p_shuffle.iloc[0]
        verdict = "and the rhythm is stronger" if p < 0.05 else "but the rhythm is not clearly stronger"
        return f"Stillness is best fitted by a period of {period}, {verdict} than in shuffled bins ({p_is(p)})."
    return (
        f"Stillness has a median period of {period} over {len(fitted)} sleep bouts. In "
        f"{(fitted.p_shuffle < 0.05).sum()} of them the rhythm is stronger than in shuffled bins, "
        "which chance alone gives in one of twenty."
    )


def analyse(having: Sequence[Summary]) -> Section:
    section = Section("lids", TITLE, WORDS)
    found = list(_bouts(having))
    section.tables["lids_bins"] = pd.concat(pd.DataFrame(x.bins).assign(subject=x.subject) for x in having)
    section.notes.append("LIDS is locomotor inactivity during sleep: 100 for a still wrist, and near 0 in movement.")
    if any(x.bout_method != "paper" for x in having):
        section.notes.append(
            "A recording under 12 h has no trend, so its bouts come from the live rule's fixed threshold."
        )
    if found:
        bouts = pd.DataFrame([row for row, _ in found])
        section.finding = _finding(bouts)
        section.notes.append("The paper's p is small for shuffled bins too. Only p against shuffles is evidence.")
        unfitted = sorted({x.subject for x in having} - set(bouts.subject))
        section.name_left_out(unfitted, "of the fits, for lack of a sleep bout of 3 to 12 h clear of off-wrist")
        _across_bouts(section, bouts, [lids for _, lids in found])
    else:
        section.finding = "There is no sleep bout of 3 to 12 h, clear of off-wrist, to fit a rhythm to."
    staged = [bins for x in having if x.stages and len(bins := _with_stages(x))]
    if staged:
        bins = pd.concat(staged)
        section.show(
            "lids_against_depth",
            pd.DataFrame({"subject": own.subject.iloc[0], **spearman(own.lids, own.depth)} for own in staged),
        )
        for factor in ("stage", "cycle"):
            section.show(
                f"lids_by_{factor}", bins.groupby(factor, as_index=False).lids.agg(["count", "mean", "median"])
            )
        if len(bins) >= _FEWEST_BINS_DRAWN:
            section.figures.append(("LIDS against the hypnogram.", partial(_draw_stages, bins)))
            unstaged = sorted({x.subject for x in having} - set(bins.subject))
            section.name_left_out(unstaged, "of LIDS against the hypnogram, for lack of stages")
        else:
            section.off_page |= {"lids_against_depth", "lids_by_stage", "lids_by_cycle"}
            section.notes.append("The hypnogram covers too little of the activity to compare the two.")
    return section
