"""The command that writes a stored session to files."""

import json
import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from ultradian.cli.options import DataFolder, StoredSession
from ultradian.errors import InputError

log = logging.getLogger(__name__)


def export(
    out: Annotated[Path, Option(metavar="PATH", help="A file for EDF+ or BDF+, or a folder for tables.")],
    data: DataFolder = Path("ultradian-data"),
    subject: Annotated[str | None, Option(metavar="NAME", help="Needed if there are several.")] = None,
    session: StoredSession = None,
    form: Annotated[
        str | None, Option("--format", metavar="edf|bdf|csv|parquet", help="Default: by --out, or csv.")
    ] = None,
) -> None:
    """Write a stored session as EDF+, BDF+, CSV or Parquet."""
    form = form or {".edf": "edf", ".bdf": "bdf", ".parquet": "parquet"}.get(out.suffix.lower(), "csv")
    if form not in ("edf", "bdf", "csv", "parquet"):
        raise InputError(f"--format: {form!r} is not a format. Use edf, bdf, csv or parquet.")
    from ultradian.cli.stored import read_whole
    from ultradian.offline.export.edf import FORMS, write_edf
    from ultradian.offline.export.tables import write_tables
    from ultradian.server.journal.stored_session import StoredRecording

    stored = StoredRecording(data, subject, session)
    sessions = read_whole(stored)
    recorded = sessions[0] if sessions else None
    if len(sessions) > 1:
        log.warning("The clock jumps by more than session_gap in the stored data. Only those before are exported.")
    updates = [json.loads(update.json) for update in stored.updates()]
    if form not in FORMS:
        write_tables(out, recorded, updates, form == "parquet")
    elif recorded:
        write_edf(out, recorded, updates, stored.settings, FORMS[form])
    else:
        raise InputError("the session's raw data have been pruned. Export it with --format csv.")
    log.info("Wrote session %s of %r to %s.", stored.session.id, stored.session.subject, out)
