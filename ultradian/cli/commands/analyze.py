"""The command `ultradian analyze`."""

import logging
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ultradian.cli.inputs import Inputs, takes_inputs
from ultradian.cli.options import Cohort, OutFolder, Processes, Scheduler, StoredData, StoredSession
from ultradian.errors import InputError

log = logging.getLogger(__name__)


@takes_inputs
def analyze(
    inputs: Inputs,
    out: OutFolder,
    cohort: Cohort = None,
    subject: Annotated[str | None, Option(metavar="NAME", help="Names the recording, or picks a stored one.")] = None,
    data: StoredData = None,
    session: StoredSession = None,
    processes: Processes = None,
    scheduler: Scheduler = None,
) -> None:
    """Run the papers' offline analyses: report.html, results.json and CSV tables."""
    from ultradian.offline.analyses.summary import Summary, summarise
    from ultradian.offline.cohort.jobs import Progress, for_each
    from ultradian.offline.cohort.members import Member
    from ultradian.offline.cohort.parallel import Workers
    from ultradian.offline.cohort.table import read_cohort
    from ultradian.offline.report import writer
    from ultradian.offline.report.summaries import summarise_member

    failures: list[dict[str, Any]] = []
    progress = Progress(out / ".progress", list[Summary])
    if data or session:
        from ultradian.cli.stored import read_whole
        from ultradian.server.journal.stored_session import StoredRecording

        stored = StoredRecording(data or Path("ultradian-data"), subject, session)
        sessions = [one.require_one_layout() for one in read_whole(stored)]
        summaries = [summarise(stored.session.subject, "", "", one, stored.settings) for one in sessions]
    else:
        members = read_cohort(cohort, inputs) if cohort else [Member(subject or "subject", "", inputs)]
        results, failures = for_each(summarise_member, members, Workers(processes, scheduler), progress)
        summaries = [summary for result in results for summary in result]
    if not summaries:
        raise InputError("there are no data to analyse.")
    for summary in summaries:
        for warning in summary.warnings:
            log.warning("Warning: %s: %s", summary.subject, warning)
    writer.write_report(out, writer.analyse(summaries), failures)
    progress.clear()
    log.info("Wrote %s.", out / "report.html")
