"""The figures of sleep bouts, and of LIDS beside the hypnogram and the EEG."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ultradian.offline.analyses.lids import bouts as tables
from ultradian.offline.analyses.lids.bouts import CYCLE_MIN, SHUFFLED, Bouts
from ultradian.offline.analyses.lids.mixed import FEWEST_UNITS
from ultradian.offline.analyses.lids.stages import DEPTH, OF_THE_WRIST
from ultradian.offline.analyses.lids.words import MEASURES
from ultradian.offline.analyses.wording import p_is, stage_word
from ultradian.offline.figures import COLOURS, STAGE_COLOURS, as_text, figure, strips
from ultradian.offline.spectra import BANDS_HZ

CYCLES_DRAWN = 4  # as in the paper: few bouts have more

_CONTROL = {"color": "0.55", "label": "bins shuffled"}
_HOURS_DRAWN = 7
_NORMALISED_TIME = "Normalised time (min, 90 to a cycle)"


def _mean_band(ax: Any, table: pd.DataFrame, x: str, y: str, **style: Any) -> None:
    """The mean of the subjects' means with its standard error, or that of the bouts if subjects are few."""
    unit = "subject" if table.subject.nunique() >= FEWEST_UNITS else "bout"
    found = table.groupby([x, unit])[y].mean().groupby(x).agg(["mean", "sem"])
    (line,) = ax.plot(found.index, found["mean"], lw=1.3, marker="o" if x == "cycle" else None, ms=3, **style)
    low = found["mean"] - found["sem"]
    ax.fill_between(found.index, low, low + 2 * found["sem"], color=line.get_color(), alpha=0.2, lw=0)


def _make_room_for_legend(ax: Any, entries: int) -> None:
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.11 * entries * (high - low))
    ax.legend(fontsize=7, loc="upper right")


def _plot_profiles(ax: Any, parts: Sequence[tuple[pd.DataFrame, Mapping[str, str]]], title: str) -> None:
    for profiles, style in parts:
        _mean_band(ax, profiles[profiles.minute <= CYCLE_MIN * CYCLES_DRAWN], "minute", "lids", **style)
    ax.set(title=title, xlabel=_NORMALISED_TIME, ylabel="LIDS", xticks=np.arange(CYCLES_DRAWN + 1) * CYCLE_MIN)
    _make_room_for_legend(ax, len(parts))


def _plot_cycles(ax: Any, parts: Sequence[tuple[pd.DataFrame, Mapping[str, str]]], measure: str) -> None:
    for cycles, style in parts:
        _mean_band(ax, cycles[cycles.cycle <= CYCLES_DRAWN], "cycle", measure, **style)
    ax.set(
        title=MEASURES[measure].split(" (")[0], xlabel="LIDS cycle", ylabel="LIDS", xticks=range(1, CYCLES_DRAWN + 1)
    )
    _make_room_for_legend(ax, len(parts))


def draw_profiles(bouts: Bouts) -> Figure:
    fig, axes = figure(4, 4)
    both = ((bouts, {"color": COLOURS[0], "label": "real"}), (bouts.control, _CONTROL))
    for own, style in both:
        by_clock = tables.profiles(own, is_normalised=False).eval("hour = minute / 60")
        _mean_band(axes[0], by_clock[by_clock.hour <= _HOURS_DRAWN], "hour", "lids", **style)
    axes[0].set(title="On the clock", xlabel="Hours into the bout", ylabel="LIDS")
    _make_room_for_legend(axes[0], len(both))
    _plot_profiles(axes[1], [(tables.profiles(own), style) for own, style in both], "On each bout's own period")
    cycles = [(tables.cycles(own), style) for own, style in both]
    _plot_cycles(axes[2], cycles, "level")
    _plot_cycles(axes[3], cycles, "range")
    return fig


def _split(table: pd.DataFrame, by: str, median_age_years: float = np.nan) -> list[tuple[pd.DataFrame, dict[str, str]]]:
    """The table's parts by sex, by group, or on each side of an age, each with its label."""
    table = table.dropna(subset=by)
    names = table[by]
    if by == "age_years":
        sides = [f"up to {median_age_years:.3g} years", f"over {median_age_years:.3g} years"]
        names = pd.cut(names, [0, median_age_years, np.inf], labels=sides)
    parts = table.groupby(names, observed=True, sort=by != "group")
    return [(own, {"label": f"{as_text(name)} (n = {own.subject.nunique()})"}) for name, own in parts]


def draw_covariates(bouts: Bouts, covariates: Sequence[str]) -> Figure:
    fig, axes = figure(len(covariates) + 2 * ("age_years" in covariates), 4)
    people = bouts.used.groupby("subject").agg({"sex": "first", "age_years": "mean", "hours": "mean"})
    median_years = people.age_years.dropna().median()
    profiles = tables.profiles(bouts)
    for ax, name in zip(axes, covariates, strict=False):
        _plot_profiles(ax, _split(profiles, name, median_years), "By sex" if name == "sex" else "By age")
    if "age_years" in covariates:
        _plot_cycles(axes[-2], _split(tables.cycles(bouts), "age_years", median_years), "range")
        for sex, own in people.groupby(people.sex.fillna("sex not known")):
            axes[-1].plot(own.age_years, own.hours, "o", ms=4, alpha=0.7, mew=0, label=sex)
        axes[-1].set(title="Each subject", xlabel="Age (years)", ylabel="Mean bout length (h)")
        _make_room_for_legend(axes[-1], 2)
    return fig


def draw_groups(profiles: pd.DataFrame, cycles: pd.DataFrame) -> Figure:
    fig, axes = figure(3)
    _plot_profiles(axes[0], _split(profiles, "group"), "Average profile")
    _plot_cycles(axes[1], _split(cycles, "group"), "level")
    _plot_cycles(axes[2], _split(cycles, "group"), "range")
    return fig


def _plot_period_against_length(ax: Any, fits: pd.DataFrame) -> None:
    hour = fits.hours.round()
    for column, style in (("period_min", {"label": "real"}), (f"{SHUFFLED}period_min", _CONTROL)):
        found = fits[column].groupby(hour).agg(["mean", "sem", "count"]).query(f"count >= {FEWEST_UNITS}")
        ax.errorbar(found.index, found["mean"], found["sem"], marker="o", ms=3, lw=1, **style)
    ax.set(title="Mean and standard error of bouts", xlabel="Bout length (h)", ylabel="Period (min)")
    _make_room_for_legend(ax, 2)
    ax.locator_params("x", integer=True)


def draw_fits(fits: pd.DataFrame) -> Figure:
    fig, axes = figure(6)
    histograms = (
        ("period_min", np.arange(27.5, 190, 15), "Period (min)"),
        ("p_shuffle", np.linspace(0, 1, 11), "p against shuffles"),
        ("onset_phase_deg", np.arange(0, 361, 30), "Sleep onset to the first peak (degrees)"),
        ("offset_phase_deg", np.arange(0, 361, 30), "The last peak to sleep offset (degrees)"),
    )
    for ax, (column, edges, label) in zip([*axes[:2], *axes[3:5]], histograms, strict=True):
        ax.hist(fits[column].dropna(), edges, histtype="step", lw=1.5, label="real", zorder=3)
        ax.hist(fits[SHUFFLED + column].dropna(), edges, histtype="step", lw=1.5, **_CONTROL)
        ax.set(xlabel=label, ylabel="Bouts")
        ax.locator_params("y", integer=True)
        _make_room_for_legend(ax, 2)
    for ax in axes[3:5]:
        ax.set_xticks(range(0, 361, 90))
    _plot_period_against_length(axes[2], fits)
    if fits.wavelet_period_min.count() > 1:
        axes[5].plot(fits.period_min, fits.wavelet_period_min, "o", ms=3, alpha=0.6, mew=0)
        axes[5].plot([30, 180], [30, 180], "k:", lw=1)
        axes[5].set(xlabel="Cosine period (min)", ylabel="Wavelet period (min)")
    return fig


def draw_each_bout(bouts: Bouts) -> Figure:
    fig, axes = figure(len(bouts.fits), 4)
    for ax, bout, lids in zip(axes, bouts.fits.itertuples(), bouts.lids, strict=True):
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


def _plot_points(ax: Any, columns: Mapping[str, pd.Series], colour: str = COLOURS[0], shift: float = 0.0) -> None:
    """A column of points for each name, with a bar at its median."""
    for place, own in enumerate(columns.values()):
        spread = np.linspace(-0.18, 0.18, len(own) + 2)[1:-1]
        ax.plot(place + shift + spread, own, "o", ms=3.5, color=colour, alpha=0.55, mew=0)
        ax.plot(place + shift + np.array([-0.18, 0.18]), [own.median()] * 2, color="k", lw=1.8)
    ax.set_xticks(range(len(columns)), list(columns))
    ax.set_xlim(-0.6, len(columns) - 0.4)


def draw_stages(bins: pd.DataFrame, of_nights: pd.DataFrame) -> Figure:
    """A point is a subject's mean, or a bin if the subjects are few. `of_nights` are the nights' correlations."""
    has_nights = len(of_nights) and of_nights.bout.nunique() >= FEWEST_UNITS
    fig, axes = figure(len(OF_THE_WRIST) + bool(has_nights), 4)
    is_of_subjects = bins.subject.nunique() >= FEWEST_UNITS
    points = bins.groupby(["subject", "stage"], as_index=False)[list(OF_THE_WRIST)].mean() if is_of_subjects else bins
    for ax, measure in zip(axes, OF_THE_WRIST, strict=False):
        by_stage = {stage: points[measure][points.stage == stage].dropna() for stage in DEPTH}
        _plot_points(ax, {f"{stage_word(stage)}\n({len(own)})": own for stage, own in by_stage.items() if len(own)})
        title = "Each subject's mean" if is_of_subjects else "Each bin"
        ax.set(title=title, xlabel="The bin's main stage, with n", ylabel=MEASURES[measure])
    if has_nights:
        by_measure = of_nights.groupby("measure", sort=False)
        _plot_points(axes[-1], {name.capitalize(): own.rho for name, own in by_measure}, shift=-0.2)
        _plot_points(axes[-1], {name.capitalize(): own.shuffled_rho for name, own in by_measure}, "0.55", 0.2)
        axes[-1].axhline(0, color="k", ls=":", lw=0.8)
        axes[-1].set(title="Each night. Grey: bins shuffled", ylabel="Spearman's rho with LIDS", ylim=(-1, 1))
    return fig


def draw_tenths(profile: pd.DataFrame) -> Figure:
    bands = [band for band in BANDS_HZ if band in profile]
    fig, axes = strips([1.6, *[1.6] * bool(bands), 0.25])
    place = profile.cycle + (profile.tenth - 0.5) / 10
    for ax, measures, label in zip(axes[:-1], (["lids"], bands), ("LIDS", "EEG amplitude"), strict=False):
        for measure in measures:
            name = measure.capitalize() if measure in bands else None
            errors = profile[f"{measure}_error"].fillna(0)
            ax.errorbar(place, profile[measure], errors, marker="o", ms=2.5, lw=1.2, elinewidth=0.6, label=name)
        ax.set_ylabel(f"{label}\n(subject's mean is 1)")
        ax.grid(axis="x", color="0.85")
    if bands:
        axes[1].legend(fontsize=7, ncols=len(bands), loc="lower center", bbox_to_anchor=(0.5, 0.97))
    axes[-1].bar(place, 1, 0.1, color=[STAGE_COLOURS[stage] for stage in profile.stage])
    axes[-1].set(yticks=[], ylim=(0, 1), xticks=profile.cycle.unique(), xlabel="NREM-REM cycle, in tenths")
    axes[-1].set_xlim(1, profile.cycle.max() + 1)
    axes[-1].set_ylabel("Stage", rotation=0, ha="right", va="center")
    seen = [stage for stage in STAGE_COLOURS if stage in set(profile.stage)]
    patches = [Patch(color=STAGE_COLOURS[stage], label=stage_word(stage)) for stage in seen]
    fig.legend(handles=patches, loc="outside lower center", ncols=len(seen), fontsize=7, frameon=False)
    return fig
