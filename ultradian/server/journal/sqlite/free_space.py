"""Overwrites with zeros the parts of SQLite's pages that hold no row, by its published file format.

`secure_delete` clears a row where it last lay. It does not clear the copies that were left as the row moved between
pages, nor what was freed while it was off. `VACUUM` would, but it stops all writing until it has copied the whole file.

Only bytes that SQLite never reads are changed, so a reader, or a power cut amid a write, sees the same database.
"""

import os
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ultradian.server.journal.sqlite.files import damaged
from ultradian.server.journal.sqlite.page_format import (
    FILE_HEADER_BYTES,
    FREE_LIST_OFFSET,
    INDEX_BRANCH,
    LEAF_HEADER_BYTES,
    LINK_BYTES,
    TABLE_BRANCH,
    TABLE_LEAF,
    TREE_KINDS,
    bytes_in_cell,
    read_varint,
)

_PAGE_SIZE = slice(16, 18)  # in the file's header
_RESERVED_BYTES = 20  # at the end of each page, as Apple's build has them
_AUTO_VACUUM = slice(52, 56)
_LARGEST_PAGE_BYTES = 1 << 16  # where the format has only 16 bits, it writes 1 for a size, and 0 for an offset
_LOCK_BYTE = 1 << 30  # its page is never used, and Windows refuses to read it
_POINTER_MAP_ENTRY_BYTES = 5
_TRUNK_HEADER_BYTES = 8  # the next trunk, and the number of leaves
_FREE_BLOCK_HEADER_BYTES = 4  # the next block, and the size


class FreeSpace:
    """Use it only while the log is empty and nothing commits, and call `survey` at the start of each such spell.

    Close it after the process's connections to the file: on POSIX, closing any descriptor drops all their locks.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.open("r+b", buffering=0)
        header = self._file.read(FILE_HEADER_BYTES)
        stated_bytes = int.from_bytes(header[_PAGE_SIZE])
        self._page_bytes = _LARGEST_PAGE_BYTES if stated_bytes == 1 else stated_bytes
        self._usable_bytes = self._page_bytes - header[_RESERVED_BYTES]
        self._has_pointer_maps = any(header[_AUTO_VACUUM])
        self._page_count = 0
        self._is_free = np.zeros(1, bool)  # by page number
        self._trunk_ends: dict[int, int] = {}  # for each page that lists free ones, where its list ends

    def survey(self, page_count: int) -> None:
        """Find the free pages. They may look just like those in use."""
        self._page_count = page_count
        self._is_free = np.zeros(page_count + 1, bool)
        self._trunk_ends = {}
        trunk, stated_count = struct.unpack_from(">II", self._read(1), FREE_LIST_OFFSET)
        try:
            while trunk and not self._is_free[trunk]:
                page = self._read(trunk)
                following, count = struct.unpack_from(">II", page)
                self._is_free[trunk] = True
                self._is_free[np.frombuffer(page, ">u4", count, _TRUNK_HEADER_BYTES)] = True
                self._trunk_ends[trunk] = _TRUNK_HEADER_BYTES + LINK_BYTES * count
                trunk = following
        except ValueError, IndexError:
            raise damaged(self._path, "its list of free pages is broken") from None
        if np.count_nonzero(self._is_free) != stated_count:
            raise damaged(self._path, "its list of free pages is broken")

    def clear(self, number: int) -> None:
        """One page, and the last overflow page of each row on it. One that makes no sense is left as it is."""
        if number > self._page_count or self._is_special(number):
            return
        page = self._read(number)
        try:
            for owner, content, start, stop in list(self._unused_stretches(number, page)):
                if content.count(0, start, stop) < stop - start:
                    self._file.seek((owner - 1) * self._page_bytes + start)
                    self._file.write(bytes(stop - start))
        except ValueError, IndexError, struct.error:
            raise damaged(self._path, f"page {number} makes no sense") from None

    def flush(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _read(self, number: int) -> bytes:
        self._file.seek((number - 1) * self._page_bytes)
        return self._file.read(self._usable_bytes).ljust(self._usable_bytes, b"\0")

    def _is_special(self, number: int) -> bool:
        """The lock's page, or a pointer map, which a store has if somebody has turned `auto_vacuum` on."""
        lock_page = _LOCK_BYTE // self._page_bytes + 1
        if not self._has_pointer_maps:
            return number == lock_page
        spacing = self._usable_bytes // _POINTER_MAP_ENTRY_BYTES + 1
        place = number - 1 if number == lock_page + 1 and (lock_page - 2) % spacing == 0 else number
        return number == lock_page or (place - 2) % spacing == 0

    def _unused_stretches(self, number: int, page: bytes) -> Iterator[tuple[int, bytes, int, int]]:
        """Each as the number and the content of its page, and its start and stop there."""
        if self._is_free[number]:
            yield number, page, self._trunk_ends.get(number, 0), self._usable_bytes
            return
        header = FILE_HEADER_BYTES if number == 1 else 0
        kind, free_block, cell_count, content_start = struct.unpack_from(">BHHH", page, header)
        # An overflow page begins with a page's number. Only beyond 137 GB can that look like the kind of a tree's page.
        if kind not in TREE_KINDS or int.from_bytes(page[header : header + LINK_BYTES]) <= self._page_count:
            return
        pointers = header + LEAF_HEADER_BYTES + (LINK_BYTES if kind in (INDEX_BRANCH, TABLE_BRANCH) else 0)
        cells = struct.unpack_from(f">{cell_count}H", page, pointers)
        for start, stop in self._gaps(page, pointers + 2 * cell_count, content_start, free_block, cells):
            yield number, page, start, stop
        if kind != TABLE_BRANCH:
            for cell in cells:
                if tail := self._overflow_tail(page, cell + (LINK_BYTES if kind == INDEX_BRANCH else 0), kind):
                    yield tail

    def _gaps(
        self, page: bytes, pointers_end: int, content_start: int, free_block: int, cells: tuple[int, ...]
    ) -> list[tuple[int, int]]:
        """The room between a page's pointers and its cells, and the chain of blocks among the cells."""
        gaps = [(pointers_end, content_start or _LARGEST_PAGE_BYTES)]
        while free_block:
            following, size = struct.unpack_from(">HH", page, free_block)
            if free_block < gaps[-1][1] or size < _FREE_BLOCK_HEADER_BYTES:
                raise ValueError("the free blocks are out of order")
            gaps.append((free_block + _FREE_BLOCK_HEADER_BYTES, free_block + size))
            free_block = following
        for start, stop in gaps:
            if not start <= stop <= self._usable_bytes or any(start <= cell < stop for cell in cells):
                raise ValueError("a gap is not free")
        return gaps

    def _overflow_tail(self, page: bytes, cell: int, kind: int) -> tuple[int, bytes, int, int] | None:
        """What a row leaves unused of its last overflow page, if it has one."""
        size, at = read_varint(page, cell)
        in_cell = bytes_in_cell(size, self._usable_bytes, kind == TABLE_LEAF)
        whole_pages, in_last_page = divmod(size - in_cell, self._usable_bytes - LINK_BYTES)
        if not in_last_page:
            return None
        if kind == TABLE_LEAF:
            _rowid, at = read_varint(page, at)
        (following,) = struct.unpack_from(">I", page, at + in_cell)
        for _ in range(whole_pages + 1):
            number = following
            if not number or self._is_free[number]:
                raise ValueError("the chain of overflow pages is broken")
            overflow = self._read(number)
            following = int.from_bytes(overflow[:LINK_BYTES])
        if following:
            raise ValueError("the chain of overflow pages is too long")
        return number, overflow, LINK_BYTES + in_last_page, self._usable_bytes
