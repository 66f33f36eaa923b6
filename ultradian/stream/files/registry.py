"""What an entry in the list of formats is. `eeg`, `scoring` and `wrist` each list theirs, and `formats` joins them."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NoReturn

from ultradian.errors import InputError
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.text.lines import first_bytes, first_lines, is_text
from ultradian.stream.files.text.shape import TableShape
from ultradian.stream.files.text.table import Table

_TOP_LINES = 30
_TOP_CHARACTERS = 8000


class Probe:
    """The start of a file, read once for all the formats that look at it. A folder has none."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        self.suffix = path.suffix.lower()
        self.head = b"" if path.is_dir() else first_bytes(path)

    @cached_property
    def lines(self) -> list[str]:
        """The first lines of a text or a workbook, with a huge one cut short. Other files have none."""
        return first_lines(self.path) if self.head and is_text(self.path) else []

    @cached_property
    def top(self) -> str:
        """The very first lines as one text."""
        return unicodedata.normalize("NFKC", "".join(self.lines[:_TOP_LINES])[:_TOP_CHARACTERS])


Test = Callable[[Probe], object]


@dataclass(frozen=True)
class Format:
    """One way to read a file.

    `signal` is "eeg", "stage" or "accel", which stands for counts too. A file that holds several has an entry for each.
    `read` may give None, if a closer look shows another format. A `fallback` is tried only after all others.
    """

    name: str
    signal: str
    recognises: Test
    read: Callable[[Path, ReadOptions], FileSignal | None]
    fallback: bool = False


def begins(*signatures: bytes) -> Test:
    return lambda file: file.head.startswith(signatures)


def says(pattern: str) -> Test:
    """A regular expression is found in the first lines, in any letter case. `^` is the start of any of them."""
    return lambda file: re.search(pattern, file.top, re.IGNORECASE | re.MULTILINE)


def named(*suffixes: str) -> Test:
    """For binary formats that have no signature."""
    return lambda file: file.suffix in suffixes and not file.lines


def table_format(
    name: str, signal: str, shape: TableShape, read: Callable[[Table, str, ReadOptions], FileSignal]
) -> Format:
    """A tool's table, which `read` gets with the usual headings, and with `name`."""

    def read_table(path: Path, options: ReadOptions) -> FileSignal | None:
        table = shape.find(path)
        return read(table, name, options) if table else None

    def recognises(file: Probe) -> object:
        # Under another flag the fallbacks have their turn, since a table may hold several signals.
        return file.options.wanted in (None, signal) and says(shape.sign)(file)

    return Format(name, signal, recognises, read_table)


def not_read(name: str, signal: str, recognises: Test, remedy: str) -> Format:
    """A format that is known only to be named. `remedy` says what to export."""

    def refuse(path: Path, _options: ReadOptions) -> NoReturn:
        raise InputError(f"{path}: this looks like {name}, which is not read. {remedy}.")

    return Format(name, signal, recognises, refuse)
