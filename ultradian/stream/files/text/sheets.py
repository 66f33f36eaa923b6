"""The cells of an .xlsx workbook, streamed from its XML.

openpyxl, even in its read-only mode, keeps something of every row and all the texts. It still tells dates from numbers.
"""

import os
import posixpath
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from functools import lru_cache
from typing import Any
from xml.etree import ElementTree

lazy from openpyxl.styles import numbers as number_formats
lazy from openpyxl.utils import column_index_from_string
lazy from openpyxl.utils import datetime as serial_dates

from ultradian.scratch import scratch_folder

WORKBOOK_XML = "xl/workbook.xml"

_LAST_ROW = 1 << 24  # Excel stops at 2 ** 20, and LibreOffice here
_SPAN = struct.Struct("<QQ")  # the offset and the size of a text
_TEXTS_IN_MEMORY_BYTES = 1 << 18
_CACHED_TEXTS = 1024


def _local(name: str) -> str:
    """Without its namespace, which differs between the two editions of the standard."""
    return name.rpartition("}")[2]


def _elements(archive: zipfile.ZipFile, member: str, *names: str) -> Iterator[ElementTree.Element]:
    """Each whole element with one of these names. Nothing of it is kept once the next is asked for."""
    with archive.open(member) as file:
        ancestors: list[ElementTree.Element] = []
        wanted = None
        for event, element in ElementTree.iterparse(file, ("start", "end")):
            if wanted is not None and element is not wanted:
                continue
            if event == "start":
                ancestors.append(element)
                wanted = element if _local(element.tag) in names else None
                continue
            if wanted is not None:
                yield wanted
            wanted = None
            ancestors.pop()
            if ancestors:
                ancestors[-1].remove(element)


def _plain_text(element: ElementTree.Element) -> str:
    """Of a text that may be in runs of several fonts. Its phonetic reading is left out."""
    return "".join(part.text or "" for part in (*element.iterfind("{*}t"), *element.iterfind("{*}r/{*}t")))


class _SharedTexts:
    """The texts to which cells refer by number. A column of time stamps has as many as the sheet has rows."""

    def __init__(self, elements: Iterator[ElementTree.Element]) -> None:
        self._elements = elements
        self._count = 0
        self._spans = self._spooled()
        self._content = self._spooled()
        self.find = lru_cache(maxsize=_CACHED_TEXTS)(self._find)

    def _spooled(self) -> tempfile.SpooledTemporaryFile[bytes]:
        file = tempfile.SpooledTemporaryFile(_TEXTS_IN_MEMORY_BYTES, dir=str(scratch_folder()))  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _find(self, number: int) -> str:
        while self._count <= number:
            element = next(self._elements, None)
            if element is None:
                raise ValueError("a cell refers to a text that is missing")
            content = _plain_text(element).encode()
            self._spans.seek(0, os.SEEK_END)
            self._spans.write(_SPAN.pack(self._content.seek(0, os.SEEK_END), len(content)))
            self._content.write(content)
            self._count += 1
        self._spans.seek(number * _SPAN.size)
        offset, size = _SPAN.unpack(self._spans.read(_SPAN.size))
        self._content.seek(offset)
        return self._content.read(size).decode()


class Workbook:
    """`sheets` has the archive's member for the title of each visible sheet."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        targets = {}
        by_kind = {}
        for link in _elements(archive, "xl/_rels/workbook.xml.rels", "Relationship"):
            member = posixpath.normpath(posixpath.join("xl", link.attrib["Target"])).lstrip("/")
            kind = link.attrib["Type"].rpartition("/")[2]
            by_kind[kind] = member
            if kind == "worksheet":
                targets[link.attrib["Id"]] = member
        self.sheets: dict[str, str] = {}
        self._day_zero = serial_dates.WINDOWS_EPOCH
        for element in _elements(archive, WORKBOOK_XML, "sheet", "workbookPr"):
            fields = {_local(key): value for key, value in element.attrib.items()}
            if fields.get("date1904") in ("1", "true"):
                self._day_zero = serial_dates.MAC_EPOCH
            if fields.get("id") in targets and fields.get("state", "visible") == "visible":
                self.sheets[fields["name"]] = targets[fields["id"]]
        texts = by_kind.get("sharedStrings")
        self._texts = _SharedTexts(_elements(archive, texts, "si") if texts else iter(()))
        self._time_styles = self._find_time_styles(by_kind["styles"]) if "styles" in by_kind else {}

    def _find_time_styles(self, member: str) -> dict[str, bool]:
        """The numbers of the styles that show a time, and whether each shows a length of time."""
        codes = dict(number_formats.BUILTIN_FORMATS)
        styles = {}
        for element in _elements(self._archive, member, "numFmts", "cellXfs"):
            for number, child in enumerate(element):
                code_id = int(child.get("numFmtId", 0))
                if _local(child.tag) == "numFmt":
                    codes[code_id] = child.get("formatCode", "")
                elif number_formats.is_date_format(codes.get(code_id)):
                    styles[str(number)] = number_formats.is_timedelta_format(codes[code_id])
        return styles

    def _value(self, cell: ElementTree.Element) -> Any:
        """What the cell last showed, if it has a formula."""
        kind = cell.get("t", "n")
        if kind == "inlineStr":
            return "".join(map(_plain_text, cell.iterfind("{*}is")))
        text = next((child.text for child in cell if _local(child.tag) == "v"), None)
        if not text:
            return None
        if kind == "s":
            return self._texts.find(int(text))
        if kind == "d":
            return serial_dates.from_ISO8601(text)
        if kind != "n":
            return text
        number = int(text) if text.lstrip("-").isdigit() else float(text)
        is_length = self._time_styles.get(cell.get("s", "0"))
        if is_length is None:
            return number
        try:
            return serial_dates.from_excel(number, self._day_zero, timedelta=is_length)
        except OverflowError, ValueError:
            return "#VALUE!"

    def rows(self, title: str) -> Iterator[tuple[int, list[Any]]]:
        """The number of each row that is stored, from 1, and its values."""
        number = 0
        for row in _elements(self._archive, self.sheets[title], "row"):
            previous = number
            number = int(float(row.get("r", number + 1)))
            if not previous < number <= _LAST_ROW:
                raise ValueError("a row's number is impossible")
            values: list[Any] = []
            for cell in row:
                if reference := cell.get("r"):
                    values += [None] * (column_index_from_string(reference.rstrip("0123456789")) - 1 - len(values))
                values.append(self._value(cell))
            yield number, values
