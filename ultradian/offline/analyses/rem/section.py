"""The report's section on REM cycles, from hypnograms or from a table of cycles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.analyses.rem import mixtures, relations, tenths, timing
from ultradian.offline.analyses.rem.axes import Nights, on_the_clock
from ultradian.offline.analyses.rem.cycles import cycles_of, with_propensity
from ultradian.offline.analyses.rem.selections import FEWEST_CYCLES_SHOWN, Selections
from ultradian.offline.analyses.section import Section
from ultradian.offline.analyses.summary import Summary, names_of
from ultradian.offline.analyses.wording import duration, percent
from ultradian.online.settings import Settings

TITLE = "REM cycles and propensity"
WORDS = {
    **timing.WORDS,
    **relations.WORDS,
    **mixtures.WORDS,
    **tenths.WORDS,
    "sleep_summary": "Each recording",
    "sleep_h": "Asleep in the whole recording (h)",
    "rem_share": "REM, of sleep (%)",
    "cycles": "REM cycles",
    "sequential_share": "Sequential cycles (%)",
    "mean_rem_pre_s": "Mean REM bout before a cycle (s)",
    "mean_nrem_s": "Mean NREM in a cycle (s)",
    "mean_irem_s": "Mean inter-REM interval (s)",
}


def analyse(summaries: Sequence[Summary]) -> Section:
    section = Section("rem", TITLE, WORDS)
    species = summaries[0].settings.species
    each = [cycles_of(summary, number) for number, summary in enumerate(summaries)]
    section.metrics = pd.DataFrame(map(_in_numbers, summaries, each, strict=True))
    section.show("sleep_summary", section.metrics)
    if any(summary.stage_source == "model" for summary in summaries):
        section.notes.append(
            "Stages come from the automatic stager where no hypnogram was given. Its errors split and join cycles."
        )
    if not any(map(len, each)):
        section.finding = "There is no REM cycle."
        section.off_page.add("sleep_summary")
        return section
    names = dict(enumerate(names_of(summaries)))
    without = [names[number] for number, own in enumerate(each) if not len(own)]
    section.name_left_out(without, "of the cycles, for lack of any")
    if species != "human" and not all(summary.settings.lights or summary.settings.phase for summary in summaries):
        section.notes.append("Where neither --lights nor --phase was given, every cycle is taken to be in the light.")
    cycles = pd.concat([own for own in each if len(own)], ignore_index=True)
    clock = on_the_clock(summaries, each) if species == "human" else None
    _fill(section, Selections.of(species, cycles), names, clock)
    return section


def analyse_table(table: pd.DataFrame, settings: Settings) -> Section:
    """From a table with each recording's cycles in their order. Each recording is taken as another subject."""
    section = Section("rem", TITLE, WORDS)
    numbers, names = pd.factorize(table.recording)
    cycles = table.assign(
        subject=table.recording, recording=numbers, irem_s=table.irem_s.fillna(table.nrem_s + table.wake_s)
    )
    selections = Selections.of(settings.species, with_propensity(cycles, settings))
    if selections.rule == "total":
        section.notes.append("The table has no longest_wake_s, so a long wake is 2 min in all, and not 2 min in a row.")
    _fill(section, selections, dict(enumerate(names)), None)
    return section


def _fill(section: Section, selections: Selections, names: Mapping[int, str], clock: Nights | None) -> None:
    section.tables["rem_cycles"] = selections.found
    outliers = set(selections.found.recording) - set(selections.cycles.recording)
    section.name_left_out(
        [names[number] for number in sorted(outliers)],
        "of the cycles' distributions, by the paper's rule for an outlying number of cycles",
    )
    relations.add_relations(section, selections)
    mixtures.add_mixtures(section, selections)
    if selections.species == "human":
        tenths.add_tenths(section, selections, clock)
    timing.add_timing(section, selections)
    phases = selections.by_phase()
    sentences = [_typical_cycle(own.found, own.phase if len(phases) > 1 else "") for own in phases]
    sentences += [relations.relations_finding(section), tenths.tenths_finding(section)]
    section.finding = " ".join(filter(None, sentences))


def _in_numbers(summary: Summary, cycles: pd.DataFrame) -> dict[str, Any]:
    epochs = summary.epochs
    finished = cycles.dropna(subset=["rem_post_s"])
    sleep_s = epochs.total_s(0, len(epochs.stages), ~epochs.awake)
    return {
        "subject": summary.subject,
        "sleep_h": sleep_s / 3600,
        "rem_share": epochs.total_s(0, len(epochs.stages), epochs.rem) / sleep_s if sleep_s else np.nan,
        "cycles": len(finished),
        "sequential_share": (finished.type.dropna() == "sequential").mean(),
        **{f"mean_{name}": finished[name].mean() for name in ("rem_pre_s", "nrem_s", "irem_s")},
        "cycles_per_h": timing.cycles_per_hour(finished),
    }


def _typical_cycle(cycles: pd.DataFrame, phase: str) -> str:
    finished = cycles.dropna(subset=["rem_post_s"])
    in_phase = f" in the {phase}" if phase else ""
    if not len(finished):
        return f"No REM bout{in_phase} is followed by another, so there is no whole REM cycle{in_phase}."
    bout = duration(finished.rem_pre_s.median() / 60)
    interval = duration(finished.irem_s.median() / 60)
    if len(finished) == 1:
        return f"There is one whole REM cycle{in_phase}: a bout of {bout}, and {interval} until the next."
    text = (
        f"In the median of {len(finished):,} REM cycles{in_phase}, a bout lasts {bout}, "
        f"and {interval} pass until the next."
    )
    types = finished.type.dropna()
    if len(types) >= FEWEST_CYCLES_SHOWN:
        text += f" In {percent((types == 'sequential').mean())} of them, REM returns quickly: they are sequential."
    return text
