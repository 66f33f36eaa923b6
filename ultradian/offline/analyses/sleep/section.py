"""The report's section on the usual sleep statistics."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from ultradian.offline.analyses.section import Section
from ultradian.offline.analyses.sleep import plots, tables
from ultradian.offline.analyses.summary import Summary, names_of
from ultradian.offline.analyses.wording import counted, describe_sleep, duration, p_is, percent, stage_word
from ultradian.stream.stage_names import STAGES

TITLE = "Sleep and wake"
WORDS = {
    "sleep_by_recording": "Each recording",
    "sleep_by_phase": "Light and dark",
    "light_against_dark": "Share of scored time, dark minus light",
    "tib_min": "Time (min)",
    "tst_min": "Asleep (min)",
    "efficiency": "Sleep efficiency (%)",
    "sleep_latency_min": "Sleep latency (min)",
    "rem_latency_min": "REM latency (min)",
    "waso_min": "Wake after sleep onset (min)",
    "awakenings": "Awakenings",
    "minutes_unscored": "Unscored (min)",
    "light": "Light (%)",
    "dark": "Dark (%)",
    "difference": "Difference (%)",
    "difference_low": "95% interval from (%)",
    "difference_high": "to (%)",
    "cohens_dz": "Cohen's dz",
    tables.DELTA: "NREM delta, of its mean (%)",
    **{f"share_{stage}": f"{stage_word(stage)} time (%)" for stage in STAGES},
    **{f"mean_bout_s_{stage}": f"{stage_word(stage)} bout, mean (s)" for stage in STAGES},
    **{f"bouts_per_h_{stage}": f"{stage_word(stage)} bouts an hour" for stage in STAGES},
    **{
        f"share_{stage}_{phase}": f"{stage_word(stage)} in the {phase} (%)"
        for stage in STAGES
        for phase in ("light", "dark")
    },
}
DAY_CAPTION = (
    "The average day, with the dark phase shaded. Several subjects are thin lines, about their mean and standard error."
)
LIGHT_AND_DARK_CAPTION = (
    "One line for each subject, and a bar for their mean. Above are the mean difference in percentage points, "
    "its 95% interval, and Cohen's dz, which is that difference in standard deviations of the differences."
)

_OF_A_NIGHT = ["tst_min", "efficiency", "sleep_latency_min", "rem_latency_min", "waso_min", "awakenings"]
_FEWEST_HOURS_DRAWN = 3


def describe_recordings(summaries: Sequence[Summary]) -> str:
    """How much they slept, in a sentence."""
    if len(summaries) == 1:
        return describe_sleep(summaries[0].statistics, summaries[0].settings.species)
    scored = [summary.statistics for summary in summaries if summary.statistics["share"]["W"] is not None]
    if not scored:
        return "No epoch has been scored."
    shares = [found["efficiency"] for found in scored]
    return (
        f"In the median of {counted(len(scored), 'recording')}, sleep lasts "
        f"{duration(float(np.median([found['tst_min'] for found in scored])))} and fills "
        f"{percent(float(np.median(shares)))} of the time (from {percent(min(shares))} to {percent(max(shares))})."
    )


def _hours_with_delta(hourly: pd.DataFrame) -> pd.DataFrame:
    return hourly.dropna(subset=[tables.DELTA]) if tables.DELTA in hourly else pd.DataFrame()


def _finding(summaries: Sequence[Summary], hourly: pd.DataFrame, contrast: pd.DataFrame) -> str:
    text = describe_recordings(summaries)
    with_delta = _hours_with_delta(hourly)
    if len(summaries) == 1 and len(with_delta) >= _FEWEST_HOURS_DRAWN:
        peak = with_delta.loc[with_delta[tables.DELTA].idxmax()]
        text += f" NREM delta power peaks in the hour from {peak.clock}, at {peak[tables.DELTA]:.0%} of its mean."
    for wake in contrast[contrast.stage == "W"].itertuples() if len(contrast) else ():
        under = f" under {wake.condition}" if wake.condition else ""
        test = f" (n = {wake.n}, {p_is(wake.p)})" if np.isfinite(wake.p) else ""
        shares = f"{percent(wake.light)} of the time in the light and {percent(wake.dark)} in the dark"
        text += f" Wake takes {shares}{under}{test}."
    return text


def _metrics(each: pd.DataFrame, phases: pd.DataFrame, species: str) -> pd.DataFrame:
    """A rodent's recording has no bedtime, so its latencies and totals say nothing."""
    shares = [column for column in each if column.startswith("share_")]
    if species == "human":
        return each[["subject", *_OF_A_NIGHT, *shares]]
    metrics = each[["subject", *shares, *(column for column in each if column.startswith("mean_bout_s_"))]]
    if len(phases) and phases.phase.nunique() > 1:
        by_phase = phases.pivot_table(shares, "subject", "phase")
        by_phase.columns = ["_".join(column) for column in by_phase.columns]
        metrics = metrics.join(by_phase, on="subject")
    return metrics


def add_rhythm_figures(section: Section, day: pd.DataFrame, phases: pd.DataFrame) -> None:
    if len(day) and day.zt.nunique() >= _FEWEST_HOURS_DRAWN:
        section.figures.append((DAY_CAPTION, partial(plots.draw_day, day)))
    if len(phases) and phases.phase.nunique() > 1 and phases.subject.nunique() > 1:
        section.figures.append((LIGHT_AND_DARK_CAPTION, partial(plots.draw_light_and_dark, phases)))


def analyse(summaries: Sequence[Summary]) -> Section:
    section = Section("sleep", TITLE, WORDS)
    species = summaries[0].settings.species
    each = tables.by_recording(summaries)
    hourly = tables.by_hour(summaries)
    phases = tables.by_phase(summaries)
    spectra = tables.spectra(summaries)
    day = tables.by_zeitgeber_time(hourly)
    contrast = tables.light_against_dark(phases) if len(phases) else pd.DataFrame()
    found = {"sleep_statistics": each, "hourly": hourly, "daily_profile": day, "phases": phases, "spectra": spectra}
    section.tables |= {name: table for name, table in found.items() if len(table)}
    section.metrics = _metrics(each, phases, species)
    section.finding = _finding(summaries, hourly, contrast)
    section.results["sleep_statistics"] = each.drop(columns="group").to_dict("records")
    section.off_page.add("sleep_statistics")
    if len(summaries) > 1:
        shown = [column for column in section.metrics if column in each and column != "subject"]
        section.results["sleep_by_recording"] = each[["recording", "tib_min", "minutes_unscored", *shown]].to_dict(
            "records"
        )
    if len(contrast):
        shown = [
            column for column in phases if column.startswith(("share_", "bouts_per_h_", "mean_bout", tables.DELTA))
        ]
        if phases.subject.nunique() > 1:
            section.words = WORDS | {"sleep_by_phase": "Light and dark, the mean of the subjects"}
        means = phases.groupby("phase", as_index=False)[shown].mean()
        section.results["sleep_by_phase"] = means.iloc[::-1].to_dict("records")
        section.show("light_against_dark", contrast.drop(columns="group"), on_page=contrast.n.max() > 1)
    add_rhythm_figures(section, day, phases)
    names = dict(zip(names_of(summaries), summaries, strict=True))
    if len(contrast):
        lacking = [name for name, summary in names.items() if not summary.has_both_phases]
        section.name_left_out(lacking, "of dark minus light, for lack of stages in both")
    if len(day):
        unlit = [name for name, summary in names.items() if not summary.settings.lights]
        section.name_left_out(unlit, "of the average day, for lack of a light schedule")
    elif species != "human":
        section.notes.append("Zeitgeber time needs the hours of light, as in --lights 07:00-19:00.")
    if len(spectra):
        caption = "Clean windows of the lead EEG channel that lie within one stage."
        has_course = len(summaries) == 1 and len(_hours_with_delta(hourly)) >= _FEWEST_HOURS_DRAWN
        section.figures.append((caption, partial(plots.draw_spectra, spectra, hourly if has_course else None)))
        without = [name for name, summary in names.items() if not summary.spectra]
        section.name_left_out(without, "of the spectra and delta power, for lack of clean EEG")
    return section
