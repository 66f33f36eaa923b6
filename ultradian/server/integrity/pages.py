"""SQLite's pages, read by its published file format. Unlike SQLite, this goes on past a bad page."""

import math
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

from ultradian.server.journal.sqlite.page_format import (
    FILE_HEADER_BYTES,
    FREE_LIST_OFFSET,
    INDEX_BRANCH,
    LEAF_HEADER_BYTES,
    LINK_BYTES,
    PAGE_BYTES,
    TABLE_BRANCH,
    TABLE_LEAF,
    TREE_KINDS,
    bytes_in_cell,
    read_varint,
)
from ultradian.server.journal.sqlite.wal import Log

_MAGIC = b"SQLite format 3\0"
_PAGE_COUNT = slice(28, 32)  # in the file's header

# A column's serial type
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}
_FLOAT = 7
_FIRST_STRING = 12  # from here on it holds a length, and is odd for text and even for bytes

_MOST_CUT_PAGES = 1 << 26  # a header that misses more is itself damaged
_UNREADABLE = (ValueError, IndexError, struct.error)


class Cell(NamedTuple):
    """A row of a table, or an entry of an index. Only the first has a `rowid`."""

    rowid: int | None
    values: list[Any]


class Page(NamedTuple):
    """What could be read of one page of a tree."""

    cells: list[Cell]
    children: list[int]
    is_whole: bool


@dataclass
class Tree:
    """A table or an index. `faults` counts the pages and rows that were found to be lost."""

    root: int
    faults: int = 0


def _columns(record: bytes) -> list[Any]:
    """A record has the length of its header, each column's serial type, and then the values."""
    header_end, at = read_varint(record, 0)
    start = header_end
    values: list[Any] = []
    while at < header_end:
        kind, at = read_varint(record, at)
        if kind >= _FIRST_STRING:
            size = (kind - _FIRST_STRING) // 2
            content = record[start : start + size]
            values.append(content.decode() if kind % 2 else content)
        elif kind == _FLOAT:
            size = 8
            values.append(struct.unpack_from(">d", record, start)[0])
        elif kind in _INTEGER_BYTES:
            size = _INTEGER_BYTES[kind]
            values.append(int.from_bytes(record[start : start + size], signed=True))
        elif kind in _CONSTANTS:
            size = 0
            values.append(_CONSTANTS[kind])
        else:
            raise ValueError("no such type of column")
        start += size
    if at != header_end or start != len(record):
        raise ValueError("the columns do not fill the record")
    return values


class PageFile:
    """A database file as of the last commit in its log. Pages count from 1."""

    def __init__(self, file: BinaryIO, log_file: BinaryIO | None, log: Log) -> None:
        self._file = file
        self._log_file = log_file
        self._offsets = log.offsets
        header = self._read(1)
        self._header = header if header.startswith(_MAGIC) else None
        in_file = math.ceil(file.seek(0, os.SEEK_END) / PAGE_BYTES)
        self.count = max([in_file, *log.offsets])
        stated = log.page_count or (int.from_bytes(header[_PAGE_COUNT]) if self._header else 0)
        self.cut_off = stated - self.count if 0 < stated - self.count < _MOST_CUT_PAGES else 0
        self._is_known = bytearray(self.count + 1)  # whether each page has been read, and made sense

    @property
    def unknown_count(self) -> int:
        """How many pages are missing or have made no sense so far."""
        return self._is_known.count(0) - 1 + self.cut_off

    def _read(self, number: int) -> bytes:
        """What is missing, or on a bad sector, reads as zeros."""
        file = self._file
        offset = (number - 1) * PAGE_BYTES
        if self._log_file and number in self._offsets:
            file = self._log_file
            offset = self._offsets[number]
        try:
            file.seek(offset)
            return file.read(PAGE_BYTES).ljust(PAGE_BYTES, b"\0")
        except OSError:
            return bytes(PAGE_BYTES)

    def page(self, number: int) -> Page | None:
        """None unless it is a page of a tree."""
        if not 1 <= number <= self.count:
            return None
        data = self._read(number)
        start = FILE_HEADER_BYTES if number == 1 else 0
        kind, _, count, content_start = struct.unpack_from(">BHHH", data, start)
        is_branch = kind in (INDEX_BRANCH, TABLE_BRANCH)
        pointers = start + LEAF_HEADER_BYTES + (LINK_BYTES if is_branch else 0)
        pointers_end = pointers + 2 * count
        if kind not in TREE_KINDS or pointers_end > PAGE_BYTES:
            return None
        cells = []
        children = []
        is_whole = pointers_end <= content_start <= PAGE_BYTES and (count > 0 or content_start == PAGE_BYTES)
        for at in struct.unpack_from(f">{count}H", data, pointers):
            try:
                if is_branch:
                    children.append(struct.unpack_from(">I", data, at)[0])
                if kind != TABLE_BRANCH:
                    cell_start = at + LINK_BYTES if is_branch else at
                    cells.append(self._cell(data, cell_start, is_table=kind == TABLE_LEAF))
            except _UNREADABLE:
                is_whole = False
        if is_branch:
            children.append(struct.unpack_from(">I", data, start + LEAF_HEADER_BYTES)[0])
        self._is_known[number] = 1 if is_whole else 0
        return Page(cells, children, is_whole)

    def _cell(self, data: bytes, at: int, is_table: bool) -> Cell:
        """A large cell goes on through a chain of overflow pages, each of which begins by naming the next."""
        size, at = read_varint(data, at)
        rowid = None
        if is_table:
            rowid, at = read_varint(data, at)
        end = at + bytes_in_cell(size, PAGE_BYTES, is_table)
        pieces = [data[at:end]]
        missing = size - (end - at)
        chain: set[int] = set()
        following = int.from_bytes(data[end : end + LINK_BYTES])
        while missing > 0:
            if following in chain or not 1 <= following <= self.count:
                raise ValueError("the chain of overflow pages is broken")
            chain.add(following)
            overflow = self._read(following)
            following = int.from_bytes(overflow[:LINK_BYTES])
            pieces.append(overflow[LINK_BYTES : LINK_BYTES + missing])
            missing -= len(pieces[-1])
        cell = Cell(rowid, _columns(b"".join(pieces)))
        for number in chain:
            self._is_known[number] = 1
        return cell

    def walk(self, tree: Tree) -> Iterator[tuple[int, list[Cell]]]:
        """The number and the cells of each page that can be reached from the root."""
        waiting = [tree.root]
        seen = set()
        while waiting:
            number = waiting.pop()
            page = None if number in seen else self.page(number)
            seen.add(number)
            if not page or not page.is_whole:
                tree.faults += 1
            if page:
                waiting += reversed(page.children)
                yield number, page.cells

    def free_pages(self) -> tuple[set[int], bool]:
        """Those that may still hold deleted rows, and whether these are all."""
        if not self._header:
            return set(), False
        trunk, stated = struct.unpack_from(">II", self._header, FREE_LIST_OFFSET)
        free: set[int] = set()
        while 1 <= trunk <= self.count and trunk not in free:
            following, count, *leaves = struct.unpack(f">{PAGE_BYTES // 4}I", self._read(trunk))
            if count > len(leaves):
                break
            free.update([trunk], (leaf for leaf in leaves[:count] if 1 <= leaf <= self.count))
            trunk = following
        for number in free:
            self._is_known[number] = 1
        return free, len(free) == stated
