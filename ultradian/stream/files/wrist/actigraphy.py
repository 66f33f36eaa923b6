"""The files of actigraphs, each recognised by its content."""

import math
import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path

from ultradian.errors import InputError, quoted
from ultradian.sqlite_uri import sqlite_uri
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text import xml
from ultradian.stream.files.text.dates import parse_moment, settle_order
from ultradian.stream.files.text.lines import read_lines
from ultradian.stream.files.text.table import Table, find_table, head_lines, parse_heading, split_rows
from ultradian.stream.files.wrist.activity import counts_from_table, in_column
from ultradian.stream.packets import Counts
from ultradian.stream.timing.zones import unix_time

_AWD_EPOCHS_S = {"1": 15, "2": 30, "4": 60, "8": 120, "20": 300, "81": 2, "C1": 5, "C2": 10}
_DATE = re.compile(r"\d{1,4}[./-] ?\w{1,5}\.?[./-] ?\d{1,4}\.?")
_ACTIVITY_WORDS = (
    "activit",
    "aktivit",
    "aktiivis",
    "activid",
    "ativid",
    "attivit",
    "aktywno",
    "активн",
    "活動",
    "活动",
    "활동",
)


def even_counts(
    path: Path, name: str, start: float, epoch_s: float, counts: Callable[[], Iterable[float]]
) -> FileSignal:
    def packets() -> Iterator[Counts]:
        return (Counts(i * epoch_s, epoch_s, None if math.isnan(n) else n) for i, n in enumerate(counts()))

    number = 0
    for number, packet in enumerate(packets(), 1):  # a bad value is found before any result is given
        if packet.count is not None and not 0 <= packet.count < 1e15:
            raise InputError(f"{path}: epoch {number} has the count {packet.count:g}, which no device gives.")
    if not number:
        raise InputError(f"{path}: there are no counts in it.")
    return FileSignal(name, "counts", start, packets)


def is_awd(lines: list[str]) -> bool:
    return len(lines) > 7 and bool(_DATE.fullmatch(lines[1].strip()) and re.match(r"\s*\d\d?:\d\d", lines[2]))


def read_awd(path: Path, options: ReadOptions) -> FileSignal:
    """Seven header lines, then a count on each line, perhaps with light and marker letters after it."""
    _, day, time, code = (line.strip() for line in head_lines(path)[:4])
    if code.upper() not in _AWD_EPOCHS_S:
        raise InputError(f"{path}, line 4: {quoted(code)} is not an Actiwatch epoch code.")

    def counts() -> Iterator[float]:
        for number, line in enumerate(islice(read_lines(path), 7, None), 8):
            if match := re.match(r"\s*(\d{1,12}(\.\d+)?)(?![\d.])", line):
                yield float(match[1])
            elif line.strip():
                raise InputError(f"{path}, line {number}: {quoted(line.strip())} does not begin with a count.")

    try:
        begins = parse_moment(f"{day} {time}", options.date_order or settle_order([day]))
    except ValueError as error:
        raise InputError(f"{path}, line 2: {error}.") from None
    start = unix_time(begins, options.zone)
    return even_counts(path, "Actiwatch AWD", start, _AWD_EPOCHS_S[code.upper()], counts)


def read_agd(path: Path, options: ReadOptions) -> FileSignal:
    """ActiGraph's SQLite file. Times are .NET ticks, and the count is the length of the axes' vector."""

    def rows(sql: str) -> Iterator[sqlite3.Row]:
        try:
            with closing(sqlite3.connect(sqlite_uri(path.resolve(), "mode=ro&immutable=1"), uri=True)) as db:
                kinds = db.execute("SELECT type FROM sqlite_master WHERE name IN ('data', 'settings')").fetchall()
                if kinds != [("table",)] * 2:  # a view could run for ever
                    raise sqlite3.DatabaseError("it lacks the tables data and settings")
                db.row_factory = sqlite3.Row
                yield from db.execute(sql)
        except sqlite3.Error as error:
            raise InputError(f"{path}: not a whole ActiGraph .agd file: {error}.") from None

    epoch_s = float(next(rows("SELECT settingValue FROM settings WHERE settingName = 'epochlength'"))[0])
    first = next(rows("SELECT min(dataTimestamp) FROM data"))[0]

    def packets() -> Iterator[Counts]:
        for row in map(dict, rows("SELECT * FROM data ORDER BY dataTimestamp")):
            axes = [float(row.get(f"axis{n}") or 0) for n in (1, 2, 3)]
            yield Counts((row["dataTimestamp"] - first) / 1e7, epoch_s, math.hypot(*axes))

    start = unix_time(datetime(1, 1, 1) + timedelta(microseconds=first // 10), options.zone)
    return FileSignal("ActiGraph AGD", "counts", start, packets)


def read_motionwatch(path: Path, options: ReadOptions) -> FileSignal:
    start = None
    motion = None
    channels = 0
    for name, fields in xml.records(path, ("property", "channel")):
        if fields.get("name") == "=StartTime":
            start = unix_time(parse_moment(fields.get("content", ""), "dmy"), options.zone)
        elif name == "channel" and fields.get("name") == "motion" and fields.get("data"):
            motion = channels, fields
        channels += name == "channel"
    if start is None or motion is None:
        raise InputError(f"{path}: this MotionWatch file has no start time or no motion channel.")
    wanted, fields = motion

    def counts() -> Iterator[float]:
        channel = 0
        rest = ""
        for names, text in xml.texts(path):
            if channel == wanted and names[-2:] == ("channel", "data"):
                *whole, rest = re.split(r"[,\s]+", rest[:400] + (text or ","))
                yield from map(float, filter(None, whole))
            channel += text is None and names[-1] == "channel"

    return even_counts(path, "MotionWatch", start + float(fields.get("offset") or 0), float(fields["epoch"]), counts)


def read_daqtometer(path: Path, options: ReadOptions) -> FileSignal:
    """Its times are in GMT where its header says so."""
    lines = head_lines(path)
    separator = max(",;\t", key="".join(lines).count)
    rows = list(split_rows(lines, separator, path))
    stated = {cells[0].partition(":")[0].strip().lower(): cells for _, cells in rows if cells[0].strip()[:1].isalpha()}
    first = next(((line, cells) for line, cells in rows if re.match(r"\s*\d.*\d:\d\d", cells[0])), None)
    column = next((i for i, name in enumerate(stated.get("name", ())) if name.strip().lower().startswith("acc")), None)
    if first is None or column is None or len(first[1]) < len(stated["name"]) - stated["name"].count(""):
        raise InputError(
            f"{path}: this Daqtometer file lacks rows of a date and time, acceleration and what else it names."
        )
    table = Table(path, separator, first[0] - 1, ["time", *[""] * (len(first[1]) - 1)])
    zone = UTC if re.search("GMT|UTC", stated["start"][0]) else options.zone
    return counts_from_table(table, in_column(table, column), "Daqtometer", replace(options, zone=zone))


def read_acttrust(path: Path, options: ReadOptions) -> FileSignal:
    """The proportional integration mode, PIM, is the one that measures how much the wrist moved."""
    table = find_table(path, lambda names: {"datetime", "pim"} <= names)
    if table is None:
        raise InputError(f"{path}: this ActTrust report has no columns DATE/TIME and PIM.")
    options = replace(options, date_order=options.date_order or "dmy")
    return counts_from_table(table, in_column(table, table.find("pim") or 0), "ActTrust", options, table.find("event"))


def read_actical(path: Path, options: ReadOptions) -> FileSignal:
    """The headings of its epochs run over several rows, of which the first names the date, time and activity."""
    separator = max(",;\t", key="".join(head_lines(path)).count)
    names: list[str] = []
    for line, cells in split_rows(read_lines(path), separator, path):
        own = [parse_heading(cell).name for cell in cells]
        if {"date", "time"} <= set(own) and any(name.startswith("activity") for name in own):
            names = own
        elif names and "counts" in own[: len(names)]:  # the other activity is an intensity
            names[own.index("counts")] = "counts"
        elif names and len(cells) > names.index("date") and _DATE.fullmatch(cells[names.index("date")].strip()):
            activities = (i for i, name in enumerate(names) if name.startswith("activity"))
            column = names.index("counts") if "counts" in names else next(activities)
            table = Table(path, separator, line - 1, [name if name in ("date", "time") else "" for name in names])
            return counts_from_table(table, in_column(table, column), "Actical", options)
    raise InputError(f"{path}: this Actical export has no epoch-by-epoch data. Export the list again with them.")


def read_actiware(path: Path, options: ReadOptions) -> FileSignal:
    """In any language: the epochs are the last table whose rows hold a line number, a date and a time."""
    separator = max(",;\t", key="".join(head_lines(path)[:60]).count)
    header: tuple[int, list[str]] = (0, [])
    found = None
    for line, cells in split_rows(read_lines(path), separator, path):
        if not cells[0].strip().isdigit():
            header = (line, cells)
        elif found is None or found[0] is not header:
            day = next(
                (i for i, cell in enumerate(cells[:-1]) if _DATE.fullmatch(cell.strip()) and ":" in cells[i + 1]), None
            )
            found = found if day is None else (header, day)
    if found is None or len(found[0][1]) < found[1] + 3:
        raise InputError(f"{path}: this Actiware export has no epoch-by-epoch data. Export it again with them.")
    (line, headings), day = found
    later = [parse_heading(cell).name for cell in headings[day + 2 :]]
    named = (i for i, name in enumerate(later) if any(word in name for word in _ACTIVITY_WORDS))
    # Otherwise by place: an off-wrist status, where there is one, comes before it and has a longer name.
    column = day + 2 + next(named, int(len(later) > 1 and len(headings[day + 2].split()) > 1))
    table = Table(path, separator, line, [*[""] * day, "date", "time", *[""] * len(later)])

    def count(line: int, cells: list[str]) -> float:
        """Each language has its own word for a missing value."""
        return table.number(line, cells[column]) if any(map(str.isdigit, cells[column])) else math.nan

    return counts_from_table(table, count, "Actiware", options)
