"""A cohort table: one recording a row, with columns named as the input flags."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ultradian.cli.inputs import Inputs
from ultradian.errors import InputError, quoted, suggest
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.recorded import read_sessions
from ultradian.online.settings import Settings
from ultradian.stream.files.signal import DateOrder
from ultradian.stream.files.text.dates import date_part, parse_moment, settle_order
from ultradian.stream.files.text.lines import warn_of_doubtful_letters
from ultradian.stream.files.text.numbers import MISSING
from ultradian.stream.files.text.table import Table, find_table, not_recognised
from ultradian.stream.packets import Species
from ultradian.stream.timing.zones import local_time

PATH_FLAGS = ("eeg", "hypnogram", "activity", "model", "stager", "forecast", "config")
_FLAGS = {field.name.replace("_", ""): field.name for field in fields(Inputs)}


@dataclass(frozen=True)
class Member:
    subject: str
    group: str
    inputs: Inputs
    line: int = 0
    condition: str = ""

    def hypnograms(self) -> Iterator[tuple[float, Epochs, Settings]]:
        """Each session's start and stages."""
        if not self.inputs.hypnogram:
            raise InputError(
                f"{self.subject}: there is no hypnogram. Give --hypnogram, or a --cohort with that column."
            )
        # A light schedule needs the start, which may be known only from the EEG file.
        start = self.inputs.start
        if self.inputs.eeg and not start:
            first = next(replace(self.inputs, hypnogram=None, activity=None).open(self.subject)[0].packets(1))
            start = local_time(first.t, UTC).isoformat()
        recording, settings = replace(self.inputs, eeg=None, activity=None, start=start).open(self.subject)
        return (
            (one.start, one.stages, settings) for one in read_sessions(recording.packets(600), settings) if one.stages
        )


def read_cohort(path: Path, defaults: Inputs) -> list[Member]:
    """Flags on the command line apply where a cell is empty. Paths are relative to the table."""
    table = find_table(path, lambda names: "subject" in names and len(names) > 1)
    if table is None:
        raise not_recognised(path, "a cohort", "a table with the column subject, and eeg, hypnogram or activity")
    names = [column.name for column in table.columns]
    if not {"eeg", "hypnogram", "activity"} & set(names):
        raise InputError(f"{path}: it needs a column eeg, hypnogram or activity.")
    for name in set(names) - {*_FLAGS, "subject", "group", "condition"}:
        if (hint := suggest(name, _FLAGS)).startswith("Did"):  # other columns are the user's own
            logging.getLogger(__name__).warning("%s: the column %s is not used. %s", path, quoted(name), hint)
    warn_of_doubtful_letters(path)
    members = []
    for line, cells in table.rows():
        row = {name: cell.strip() for name, cell in zip(names, cells, strict=False) if cell.strip()}
        if "subject" not in row:
            raise table.error(line, "the subject is empty")
        given = {_FLAGS[name]: cell for name, cell in row.items() if name in _FLAGS and cell.lower() not in MISSING}
        flags = {flag: _value(table, line, flag, cell) for flag, cell in given.items()}
        if "start" in flags:
            flags["start"] = _start(table, line, flags["start"], flags.get("date_order", defaults.date_order))
        members.append(
            Member(row["subject"], row.get("group", ""), replace(defaults, **flags), line, row.get("condition", ""))
        )
    return members


def _value(table: Table, line: int, flag: str, cell: str) -> Any:
    if flag in PATH_FLAGS:
        return (table.path.parent / Path(cell.replace("\\", "/")).expanduser()).absolute()
    if flag == "eeg_channel":
        return [label.strip() for label in re.split("[|;,]", cell)]
    if flag == "keep_artefacts":
        if cell.lower() not in ("1", "0", "true", "false", "yes", "no"):
            raise table.error(line, f"keep_artefacts is {quoted(cell)}. Write true or false")
        return cell.lower() in ("1", "true", "yes")
    return table.number(line, cell) if flag in ("epoch", "rate") else cell


def _start(table: Table, line: int, cell: str, order: DateOrder | None) -> str:
    """Spreadsheets spell dates their own way. Rows are not days in turn, so only a day above 12 settles the order."""
    with suppress(ValueError):
        return datetime.fromisoformat(cell).isoformat()
    dates = (date_part(cells[table.find("start") or 0]) for _, cells in table.rows())
    try:
        telling = next((text for text in dates if any(12 < int(n) < 32 for n in re.findall(r"\d+", text)[:2])), None)
        return parse_moment(cell, order or settle_order([telling or date_part(cell)])).isoformat()
    except ValueError as error:
        raise table.error(line, str(error)) from None


def one_species(members: Sequence[Member]) -> Species:
    species = {member.inputs.settings(member.subject).species for member in members}
    if len(species) > 1:
        raise InputError("the cohort mixes species. Fit one at a time.")
    return species.pop()
