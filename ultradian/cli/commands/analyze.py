"""The command `ultradian analyze`."""

import logging
from functools import partial
from typing import Annotated

from typer import Option

from ultradian.cli.inputs import Inputs, takes_inputs
from ultradian.cli.options import Cohort, Cycles, OutFolder, Processes, Scheduler, StoredData
from ultradian.cli.recordings.choice_flags import Everyone, From, Group, Session, Subjects, To
from ultradian.errors import InputError
lazy from ultradian.cli.outcome import check_summaries
lazy from ultradian.cli.recordings import summaries
lazy from ultradian.cli.recordings.members import Choice
lazy from ultradian.offline.analyses.summary import Summary
lazy from ultradian.offline.cohort.jobs import Progress, for_each
lazy from ultradian.offline.cohort.parallel import Workers
lazy from ultradian.offline.report.cycle_table import analyse_cycles
lazy from ultradian.offline.report.sections import analyse
lazy from ultradian.offline.report.writer import write_report
lazy from ultradian.offline.time_range import TimeRange

log = logging.getLogger(__name__)


@takes_inputs
def analyze(
    inputs: Inputs,
    out: OutFolder,
    cohort: Cohort = None,
    data: StoredData = None,
    cycles: Cycles = None,
    subject: Subjects = None,
    session: Session = None,
    everyone: Everyone = False,
    group: Group = None,
    first: From = None,
    last: To = None,
    restage: Annotated[bool, Option("--restage", help="Score the EEG anew, with hindsight. Corrections stay.")] = False,
    processes: Processes = None,
    scheduler: Scheduler = None,
) -> None:
    """Write a report, with the papers' analyses: report.html, results.json and CSV tables."""
    if cycles:
        if inputs.has_files or any(
            (cohort, data, subject, session, everyone, group, restage, inputs.lights, first, last)
        ):
            raise InputError("--cycles stands alone. Give with it only --species, --phase, --epoch or --model.")
        write_report(out, analyse_cycles(cycles, inputs.settings(), inputs.epoch))
        log.info("Wrote %s.", out / "report.html")
        return
    members = Choice(inputs, cohort, data, subject or (), session, group, everyone, TimeRange(first, last)).members()
    progress = Progress(out / ".progress", list[Summary], restage)
    job = partial(summaries.whole, restage=restage)
    workers = Workers(processes, scheduler)
    with workers.keeping_processes():
        results, failures = for_each(job, members, workers, progress)
        found = [summary for result in results for summary in result]
        if not found:
            raise InputError("there are no data to analyse.")
        write_report(out, analyse(found, failures, workers), workers)
    progress.clear()
    log.info("Wrote %s.", out / "report.html")
    check_summaries(found)
