"""The command `ultradian analyze`."""

import logging
from functools import partial
from typing import Annotated

from typer import Option

from ultradian.cli.choice_flags import Everyone, Group, Session, Subjects
from ultradian.cli.inputs import Inputs, takes_inputs
from ultradian.cli.options import Cohort, OutFolder, Processes, Scheduler, StoredData
from ultradian.errors import InputError

log = logging.getLogger(__name__)


@takes_inputs
def analyze(
    inputs: Inputs,
    out: OutFolder,
    cohort: Cohort = None,
    data: StoredData = None,
    subject: Subjects = None,
    session: Session = None,
    everyone: Everyone = False,
    group: Group = None,
    restage: Annotated[bool, Option("--restage", help="Score the EEG anew, with hindsight. Corrections stay.")] = False,
    processes: Processes = None,
    scheduler: Scheduler = None,
) -> None:
    """Write a report, with the papers' analyses: report.html, results.json and CSV tables."""
    from ultradian.cli import summaries
    from ultradian.cli.members import Choice
    from ultradian.cli.outcome import check_summaries
    from ultradian.offline.analyses.summary import Summary
    from ultradian.offline.cohort.jobs import Progress, for_each
    from ultradian.offline.cohort.parallel import Workers
    from ultradian.offline.report.sections import analyse
    from ultradian.offline.report.writer import write_report

    members = Choice(inputs, cohort, data, subject or (), session, group, everyone).members()
    progress = Progress(out / ".progress", list[Summary], restage)
    job = partial(summaries.whole, restage=restage)
    results, failures = for_each(job, members, Workers(processes, scheduler), progress)
    found = [summary for result in results for summary in result]
    if not found:
        raise InputError("there are no data to analyse.")
    write_report(out, analyse(found, failures))
    progress.clear()
    log.info("Wrote %s.", out / "report.html")
    check_summaries(found)
