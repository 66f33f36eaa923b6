"""Many subjects' sleep as one set of tables, laid out for R and for Prism, with a figure of light against dark."""

import logging
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from msgspec.structs import replace

from ultradian.errors import InputError, listed
from ultradian.offline.analyses.sleep import plots, tables
from ultradian.offline.analyses.summary import Summary, by_group, contained, names_of
from ultradian.offline.analyses.trials.tables import trial_table
from ultradian.offline.figures import image
from ultradian.offline.output import write_csv, writing

log = logging.getLogger(__name__)

_CAPTION = (
    "Thin lines are subjects. Black bars are means, and error bars standard errors. "
    "Differences are in percentage points, with their 95% intervals and Cohen's dz."
)


def write_subjects(folder: Path, summaries: Sequence[Summary], as_parquet: bool) -> None:
    """Whatever a table or the figure lacks is said in the log."""
    if not any(summary.is_scored for summary in summaries):
        raise InputError("no subject has stages, so there is no sleep to tabulate. Export each one by itself.")
    if len({summary.settings.species for summary in summaries}) > 1:  # species are never pooled
        summaries = [replace(one, group=group) for group, own in by_group(summaries).items() for one in own]
    _warn_of_omissions(summaries)
    found = sleep_tables([summary for summary in summaries if summary.is_scored])
    trials = [trial_table(summary).assign(group=summary.group) for summary in summaries if summary.trials]
    if trials:
        found["trials"] = pd.concat(trials, ignore_index=True).set_index("group").reset_index()
    for name, table in found.items():
        if as_parquet:
            with writing(folder / f"{name}.parquet") as draft:
                table.to_parquet(draft, index=False)
        else:
            write_csv(folder / f"{name}.csv", table)
    if "light_against_dark" in found:
        with contained("The figure of light against dark", []):
            _write_figure(folder, summaries, found)


def sleep_tables(summaries: Sequence[Summary]) -> dict[str, pd.DataFrame]:
    """By the name of each one's file. Those that would be empty are left out."""
    hourly = tables.by_hour(summaries)
    phases = tables.by_phase(summaries)
    spectra = tables.spectra(summaries)
    found = {"sleep_statistics": tables.by_recording(summaries)}
    is_by_zt = len(hourly) and hourly.zt.notna().any()
    for name, table, rows in (
        ("hourly", hourly, ["day", "zt"] if is_by_zt else ["day", "clock"]),
        ("daily_profile", tables.by_zeitgeber_time(hourly), ["zt"]),
        ("phases", phases, ["phase"]),
    ):
        if len(table):
            long = _long(table)
            wide = _wide(long.dropna(subset=rows), ["measure", "stage", *rows])
            found |= {name: table, f"{name}_long": long, f"{name}_wide": wide}
    if len(phases):
        found["light_against_dark"] = tables.light_against_dark(phases)
    if len(spectra):
        wide = _wide(spectra.rename(columns={"density": "value"}), ["stage", "phase", "hz"])
        found |= {"spectra": spectra, "spectra_wide": wide}
    return {name: table for name, table in found.items() if len(table)}


def _long(table: pd.DataFrame) -> pd.DataFrame:
    """One value a row."""
    measures = tables.measure_columns(table)
    keys = [column for column in table if column not in measures]
    parts = []
    for column in measures:
        measure, stage = tables.split_column(column)
        parts.append(table[keys].assign(measure=measure, stage=stage, value=table[column].astype(float)))
    return pd.concat(parts, ignore_index=True)


def _wide(long: pd.DataFrame, rows: list[str]) -> pd.DataFrame:
    """One column a subject, with each group's side by side. An hour that summer time repeats has two rows."""
    names = long.recording if "recording" in long else (long.subject + " " + long.condition).str.strip()
    headings = (long.group + ": " + names).where(long.group != "", names)
    headings = headings.mask(headings.isin([*rows, "repeat"]), headings + " (subject)")
    keyed = long[[*rows, "value"]].assign(heading=headings)
    keyed["repeat"] = keyed.groupby([*rows, "heading"]).cumcount()
    for column in ("measure", "stage", "phase"):
        if column in rows:
            first_seen = ["light", "dark", "all"] if column == "phase" else keyed[column].unique()
            keyed[column] = pd.Categorical(keyed[column], first_seen)
    wide = keyed.pivot(index=[*rows, "repeat"], columns="heading", values="value").sort_index()
    group_places = pd.factorize(long.group)[0]
    in_order = headings.iloc[group_places.argsort(kind="stable")].unique()
    return wide[in_order].reset_index().drop(columns="repeat").rename_axis(columns=None)


def _write_figure(folder: Path, summaries: Sequence[Summary], found: dict[str, pd.DataFrame]) -> None:
    fig = plots.draw_light_and_dark(found["phases"], found.get("daily_profile"))
    fig.supxlabel(_CAPTION, fontsize=7)
    if any(summary.logbook.simulated for summary in summaries):
        fig.suptitle("Includes simulated data", color="#d55e00", fontsize=9)
    for form in ("png", "pdf"):
        with writing(folder / f"light_dark.{form}") as draft:
            draft.write_bytes(image(fig, form))


def _warn_of_omissions(summaries: Sequence[Summary]) -> None:
    named = dict(zip(names_of(summaries), summaries, strict=True))
    staged = {name: summary for name, summary in named.items() if summary.is_scored}
    lit = {name: summary for name, summary in staged.items() if summary.settings.lights}
    remarks = {
        "These have no stages, and are left out: %s.": [name for name in named if name not in staged],
        "These have no light schedule, so they are in no table or figure by zeitgeber time or light phase: "
        "%s. Give the hours of light, as in --lights 07:00-19:00.": [name for name in staged if name not in lit],
        "These have stages in only one light phase, so they are in no difference between light and dark: %s.": [
            name for name, summary in lit.items() if not summary.has_both_phases
        ],
        "These have no spectra, because their raw EEG is pruned or never clean: %s.": [
            name for name, summary in staged.items() if len(summary.delta) and not summary.spectra
        ],
        "These have lights marks, so only the time between the marks is counted: %s.": [
            name
            for name, summary in staged.items()
            if (summary.logbook.lights_off_s, summary.logbook.lights_on_s) != (None, None)
        ],
        "These are simulated: %s.": [name for name, summary in staged.items() if summary.logbook.simulated],
    }
    for remark, names in remarks.items():
        if names:
            log.warning(remark, listed(names))
