"""Runs each analysis on each group of recordings. To add a section to the report, add its line to `ANALYSES`."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from ultradian.offline.analyses import bursts, fractal, groups, lids
from ultradian.offline.analyses.rem import section as rem
from ultradian.offline.analyses.section import Section
from ultradian.offline.analyses.sleep import section as sleep
from ultradian.offline.analyses.summary import Summary, by_group, contained, names_of
from ultradian.offline.analyses.trials import section as trials
from ultradian.offline.cohort.parallel import Workers
from ultradian.progress import tracked

log = logging.getLogger(__name__)


class Analysis(NamedTuple):
    """`analyse` is given the recordings for which `can_use` is true. The report says that the others lack `needs`."""

    title: str
    needs: str
    can_use: Callable[[Summary], object]
    analyse: Callable[[Sequence[Summary]], Section]


ANALYSES = (
    Analysis(sleep.TITLE, "stages", lambda summary: summary.stages, sleep.analyse),
    Analysis(trials.TITLE, "trials", lambda summary: summary.trials, trials.analyse),
    Analysis(rem.TITLE, "stages", lambda summary: summary.stages, rem.analyse),
    Analysis(bursts.TITLE, "EEG", lambda summary: summary.ratios, bursts.analyse),
    Analysis(fractal.TITLE, "enough clean EEG", lambda summary: summary.fractal, fractal.analyse),
    Analysis(lids.TITLE, "activity", lambda summary: summary.bins, lids.analyse),
)


@dataclass
class Report:
    """All that was found. `failures` are recordings that could not be read, and `faults` are analyses that broke."""

    summaries: dict[str, list[Summary]]  # by group
    failures: Sequence[Mapping[str, Any]]
    sections: dict[str, list[Section]] = field(default_factory=dict)  # by group
    comparison: Section | None = None
    faults: list[tuple[str, str]] = field(default_factory=list)

    @property
    def recordings(self) -> list[Summary]:
        return [summary for own in self.summaries.values() for summary in own]


def analyse(
    summaries: Sequence[Summary], failures: Sequence[Mapping[str, Any]] = (), workers: Workers | None = None
) -> Report:
    """The analyses are shared among any processes that `workers` have kept."""
    report = Report(by_group(summaries), failures)
    report.faults = [fault for summary in summaries for fault in summary.faults]
    are_groups = len(report.summaries) > 1
    report.sections = {group: [_recordings(own)] for group, own in report.summaries.items()}
    for (recordings,) in report.sections.values():
        for warning in recordings.notes:
            log.warning("Warning: %s", warning)
    log.info("Analysing %s.", "the recordings" if len(summaries) > 1 else "the recording")
    begun = []
    for group, own in report.summaries.items():
        for analysis in ANALYSES:
            if usable := [summary for summary in own if analysis.can_use(summary)]:
                begun.append((group, analysis, (workers or Workers(1)).begin(partial(analysis.analyse, usable))))
    for group, analysis, finish in tracked(begun, "Analyses"):
        own = report.summaries[group]
        with contained(f'The section "{analysis.title}"' + (f" of {group}" if are_groups else ""), report.faults):
            section = finish()
            unused = [name for name, summary in zip(names_of(own), own, strict=True) if not analysis.can_use(summary)]
            section.name_left_out(unused, f"of this section, for lack of {analysis.needs}")
            report.sections[group].append(section)
    if are_groups:
        with contained(f'The section "{groups.TITLE}"', report.faults):
            report.comparison = groups.compare(report.sections)
    return report


def _recordings(summaries: Sequence[Summary]) -> Section:
    section = Section("recordings", "Recordings")
    rows = (
        {
            "subject": summary.subject,
            "condition": summary.condition or None,
            "species": summary.settings.species,
            "start": summary.moment(0).isoformat(),
            "eeg": bool(summary.ratios),
            "stages": summary.stage_source,
            "activity": bool(summary.bins),
            "session": summary.logbook.session or None,
            "simulated": summary.logbook.simulated,
        }
        for summary in summaries
    )
    section.show("recordings", pd.DataFrame(rows))
    section.notes += [f"{summary.name}: {remark}" for summary in summaries for remark in summary.logbook.remarks]
    quality = [
        {"subject": summary.subject, "signal": signal, "quality": condition, "minutes": seconds / 60}
        for summary in summaries
        for signal, conditions in summary.quality_s.items()
        for condition, seconds in conditions.items()
    ]
    section.show("signal_quality", pd.DataFrame(quality))
    return section
