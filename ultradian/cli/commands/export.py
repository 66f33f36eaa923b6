"""The command that writes stored sessions to files."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Option
lazy import pandas as pd

from ultradian.cli.inputs import Inputs
from ultradian.cli.options import Cohort, DataFolder, Processes
from ultradian.cli.recordings.choice_flags import Everyone, From, Group, Session, Subjects, To
from ultradian.errors import InputError
from ultradian.progress import tracked
lazy from ultradian.cli.recordings import summaries
lazy from ultradian.cli.recordings.members import Choice, StoredMember
lazy from ultradian.cli.recordings.stored import place_range, read_whole, updates_of
lazy from ultradian.cli.recordings.summaries import stored_trial_table
lazy from ultradian.cli.recordings.trials import stored_trials
lazy from ultradian.offline.cohort.jobs import for_each
lazy from ultradian.offline.cohort.members import Member
lazy from ultradian.offline.cohort.parallel import Workers
lazy from ultradian.offline.cropping import crop, is_within
lazy from ultradian.offline.export.edf import write_edf
lazy from ultradian.offline.export.edf_writer import FORMS
lazy from ultradian.offline.export.subjects import write_subjects
lazy from ultradian.offline.export.tables import write_tables
lazy from ultradian.offline.time_range import TimeRange
lazy from ultradian.offline.trials import Trial
lazy from ultradian.server.journal.stored_session import StoredRecording

log = logging.getLogger(__name__)

_SIGNAL_FORMATS = ("edf", "bdf")
_LONGEST_FILE_NAME = 80


def export(
    out: Annotated[Path, Option(metavar="PATH", help="A file for one EDF+ or BDF+, or else a folder.")],
    data: DataFolder = Path("ultradian-data"),
    subject: Subjects = None,
    session: Session = None,
    form: Annotated[
        str | None, Option("--format", metavar="edf|bdf|csv|parquet", help="Default: by --out, or csv.")
    ] = None,
    everyone: Everyone = False,
    group: Group = None,
    cohort: Cohort = None,
    lights: Annotated[
        str | None, Option(metavar="07:00-19:00", help="Hours of light, in place of those that were stored.")
    ] = None,
    raw: Annotated[bool, Option("--raw", help="With many subjects, add each one's signals and updates.")] = False,
    processes: Processes = None,
    first: From = None,
    last: To = None,
) -> None:
    """Write a stored session as EDF+, BDF+, CSV or Parquet, or many subjects' sleep by hour and by light phase."""
    form = form or {".edf": "edf", ".bdf": "bdf", ".parquet": "parquet"}.get(out.suffix.lower(), "csv")
    if form not in (*_SIGNAL_FORMATS, "csv", "parquet"):
        raise InputError(f"--format: {form!r} is not a format. Use edf, bdf, csv or parquet.")
    choice = Choice(
        Inputs(lights=lights), cohort, data, subject or (), session, group, everyone, TimeRange(first, last)
    )
    members = choice.members()
    if choice.is_of_many:
        _export_many(out, members, form, raw or form in _SIGNAL_FORMATS, processes)
        return
    assert isinstance(members[0], StoredMember)
    stored = members[0].open()
    _export_session(out, stored, form, choice.time_range)
    log.info("Wrote session %s of %r to %s.", stored.session.id, stored.session.subject, out)


def _export_session(out: Path, stored: StoredRecording, form: str, time_range: TimeRange) -> None:
    # These come first, so that the hypnogram of a session that goes on has an epoch for each stage among them.
    updates = updates_of(stored, ["note"] if form in FORMS else ())
    trials = stored_trials(stored)
    sessions = read_whole(stored, time_range)
    recorded = sessions[0] if sessions else None
    if len(sessions) > 1:
        log.warning("The clock jumps by more than session_gap in the stored data. Only those before are exported.")
    if time_range:
        span = place_range(stored, time_range, sessions[:1])
        recorded = recorded and crop(recorded, span)
        updates = (update for update in updates if is_within(update, span))
        trials = [trial for trial in trials if span.has(trial.start_s)]
    if form not in FORMS:
        write_tables(out, recorded, updates, form == "parquet", _trial_table(stored, trials) if trials else None)
    elif recorded:
        write_edf(out, recorded, list(updates), stored.settings, FORMS[form], trials)
    else:
        raise InputError("the session's raw data have been pruned. Export it with --format csv.")


def _trial_table(stored: StoredRecording, trials: list[Trial]) -> pd.DataFrame:
    """Only this needs the analyses' libraries, which take seconds to load."""
    return stored_trial_table(stored, trials)


def _export_many(out: Path, members: Sequence[Member], form: str, raw: bool, processes: int | None) -> None:
    results, _ = for_each(summaries.stages_and_spectra, members, Workers(processes))
    found = [summary for result in results for summary in result]
    if any(summary.is_scored for summary in found) or not raw:
        write_subjects(out, found, form == "parquet")
    if raw:
        _export_each(out / "raw", members, form)
    log.info("Wrote %d sessions of %d subjects to %s.", len(found), len({one.subject for one in found}), out)


def _export_each(folder: Path, members: Sequence[Member], form: str) -> None:
    """Names are numbered, because two subjects' may be the same once they are fit for a file system."""
    for number, member in enumerate(tracked(members, "Raw signals"), 1):
        if not isinstance(member, StoredMember):
            continue  # its signals are files already
        try:
            stored = member.open()
            plain_subject = re.sub(r"[^\w-]", "_", member.subject)[:_LONGEST_FILE_NAME]
            name = f"{number}-{plain_subject}-{stored.session.id}"
            out = folder / (f"{name}.{form}" if form in _SIGNAL_FORMATS else name)
            _export_session(out, stored, form, member.time_range)
        except InputError as error:
            log.warning("Left out the raw signals of %r: %s", member.subject, error)
