"""Which rhythm leads in each state, and what bursts look like (Fig. 1)."""

from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.analyses.bursts.series import Recordings
from ultradian.offline.analyses.section import Section
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.analyses.wording import stage_word
from ultradian.offline.figures import COLOURS, SHADES, STAGE_COLOURS, as_text, figure, strips
from ultradian.offline.spectra import BRIEF_WAKE, BRIEF_WAKE_S, FREQUENCIES_HZ, is_brief_wake
from ultradian.stream.codec import Array
from ultradian.stream.stage_names import NREM_STAGES

WORDS = {"bursts_by_state": "By state", "state": "State", "median_ratio": "Theta / delta, median"}

_STATES = ("W", BRIEF_WAKE, "NREM", "REM")
_STATE_COLOURS = STAGE_COLOURS | {BRIEF_WAKE: COLOURS[5]}
_RHYTHM_COLOURS = {"theta": COLOURS[5], "delta": COLOURS[0]}
_HIGHEST_HZ = 20
_FEWEST_WINDOWS = 10
_SHADE_PERCENTILES = (5, 99.5)


def _state_of(stage: str) -> str:
    return "NREM" if stage in NREM_STAGES else stage


def _ratios_by_state(recordings: Recordings) -> dict[str, Array]:
    """Of the clean windows that lie within one stage. Wake includes brief wake."""
    parts = defaultdict(list)
    for summary, ratios in zip(recordings.summaries, recordings.whole.ratios, strict=True):
        if not summary.is_scored:
            continue
        starts_s = recordings.starts_s(summary, recordings.window_s)
        stages = np.where(np.isfinite(ratios), summary.window_stages(starts_s), "")
        for stage in set(stages.tolist()) - {""}:
            parts[_state_of(stage)].append(ratios[stages == stage])
        is_brief = is_brief_wake(summary.epochs, starts_s + recordings.window_s / 2)
        parts[BRIEF_WAKE].append(ratios[(stages == "W") & is_brief])
    found = {state: np.concatenate(parts[state]) for state in _STATES if parts[state]}
    return {state: ratios for state, ratios in found.items() if len(ratios) >= _FEWEST_WINDOWS}


def _relative_spectra(summary: Summary) -> dict[str, Array]:
    """Each state's mean density over the recording's mean power, so that gain does not count."""
    if not summary.spectra:
        return {}
    mean = sum(one.summed for one in summary.spectra) / sum(one.windows for one in summary.spectra)
    power = np.nansum(mean) * np.diff(FREQUENCIES_HZ).mean()
    found = {}
    for state in _STATES:
        own = [one for one in (*summary.spectra, *summary.brief_wake) if _state_of(one.stage) == state]
        windows = sum(one.windows for one in own)
        if windows >= _FEWEST_WINDOWS and power > 0:
            found[state] = np.sum([one.summed for one in own], 0) / windows / power
    return found


def _spectra_table(recordings: Recordings) -> pd.DataFrame:
    parts = [
        pd.DataFrame({"subject": summary.subject, "state": stage_word(state), "hz": FREQUENCIES_HZ, "density": density})
        for summary in recordings.summaries
        for state, density in _relative_spectra(summary).items()
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _draw_states(spectra: pd.DataFrame, ratios: dict[str, Array], recordings: Recordings) -> Figure:
    fig, (left, right) = figure(2)
    for state, own in ratios.items():
        style = {"color": _STATE_COLOURS[state], "lw": 1.2, "label": stage_word(state)}
        rows = spectra[(spectra.state == stage_word(state)) & (spectra.hz <= _HIGHEST_HZ)] if len(spectra) else spectra
        if len(rows):
            left.plot(100 * rows.pivot_table("density", "hz", "subject").mean(axis=1), **style)
        shares = np.linspace(0.005, 0.995, 100)
        right.semilogx(np.quantile(own, shares), 100 * shares, **style)
    if left.has_data():
        left.axvspan(*recordings.settings.ratio.theta_hz, color="0.92", lw=0, zorder=0)
    left.set(title="Spectrum by state", xlabel="Frequency (Hz)", ylabel="Share of mean power (% / Hz)", yscale="log")
    right.axvline(1, color="k", ls=":", lw=1)
    right.set(title="Ratio by state", xlabel="Theta / delta power", ylabel="Windows below it (%)")
    return fig


def _draw_excerpt(summary: Summary, ratios: Array, threshold: float) -> Figure:
    excerpt = summary.excerpt
    assert excerpt
    window_s = summary.settings.windows.length_s
    own = ratios[excerpt.first : excerpt.first + len(excerpt.density)]
    edges_min = np.arange(len(own) + 1) * window_s / 60
    shown = FREQUENCIES_HZ <= _HIGHEST_HZ
    decibels = 10 * np.log10(np.where(np.isfinite(own) & (excerpt.density.T > 0), excerpt.density.T, np.nan))[shown]
    low, high = np.nanpercentile(decibels, _SHADE_PERCENTILES)
    half_bin_hz = FREQUENCIES_HZ[0] / 2
    extent = (0, edges_min[-1], half_bin_hz, _HIGHEST_HZ + half_bin_hz)
    fig, (top, bottom) = strips([1.2, 1.2])
    top.imshow(decibels, SHADES, vmin=low, vmax=high, origin="lower", aspect="auto", extent=extent)
    top.set(ylabel="Frequency (Hz)")
    for rhythm, leads in (("theta", own > threshold), ("delta", own < 1 / threshold)):
        style = {"color": _RHYTHM_COLOURS[rhythm], "lw": 0, "label": f"{rhythm} bursts"}
        bottom.stairs(np.where(leads, own, 1), edges_min, baseline=1, fill=True, **style)
    began = summary.moment(summary.eeg_origin_s + excerpt.first * window_s)
    bottom.set(yscale="log", ylabel="Theta / delta\npower", xlabel=f"Minutes from {began:%d %b %H:%M}")
    bottom.legend(fontsize=7, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97), borderpad=0)
    if summary.subject != "subject":
        top.set(title=as_text(summary.name))
    return fig


def add_states(section: Section, recordings: Recordings) -> None:
    ratios = _ratios_by_state(recordings)
    rows = (
        {
            "state": stage_word(state),
            "good_windows": len(own),
            "theta_share": np.mean(own > 1),
            "median_ratio": np.median(own),
        }
        for state, own in ratios.items()
    )
    section.show("bursts_by_state", pd.DataFrame(rows))
    spectra = _spectra_table(recordings)
    if len(spectra):
        section.tables["burst_state_spectra"] = spectra
    if len(ratios) > 1:
        caption = (
            f"Brief wake is the part of wake that lies between sleep and lasts under {BRIEF_WAKE_S:g} s. "
            "The theta band is shaded, and delta lies below it."
        )
        section.figures.append((caption, partial(_draw_states, spectra, ratios, recordings)))
        unscored = [summary.name for summary in recordings.summaries if not summary.is_scored]
        section.name_left_out(unscored, "of the ratio and spectrum by state, for lack of stages")


def add_excerpt(section: Section, recordings: Recordings) -> None:
    """Of the first recording."""
    summary = recordings.summaries[0]
    if summary.excerpt:
        caption = (
            "The stretch in which the leading rhythm changes most often. Above is its power, where yellow is high "
            "and a bad window is white."
        )
        whole = recordings.whole
        section.figures.append((caption, partial(_draw_excerpt, summary, whole.ratios[0], whole.threshold)))
