"""Carries each sound row from a damaged file to a new journal, and notes which rows the indexes still name."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ultradian.server.integrity.pages import Cell, PageFile, Tree
from ultradian.server.journal.sqlite.checksums import Row
from ultradian.server.journal.sqlite.files import wal_of
from ultradian.server.journal.sqlite.page_format import PAGE_BYTES
from ultradian.server.journal.sqlite.rows import TABLES, is_sound
from ultradian.server.journal.sqlite.schema import empty_journal
from ultradian.server.journal.sqlite.wal import Log, read_log

_SCHEMA_PAGE = 1
_SMALLEST_UPDATE_BYTES = 64  # less than any has
_LARGEST_ROWID = 1 << 56
_TEXT_KEYS = ("key", "sha256", "subject", "id")


@dataclass
class Rescued:
    """What is known of the rows that could not be carried over."""

    broken_tables: set[str] = field(default_factory=set)  # the others have lost nothing
    unlisted_tables: set[str] = field(default_factory=set)  # which may have lost more than `lost_keys` names
    lost_keys: dict[str, set[tuple[Any, ...]]] = field(default_factory=lambda: defaultdict(set))  # by table
    most_lost_updates: int = 0  # all that the unreadable pages could have held


def rescue(path: Path, db: sqlite3.Connection) -> Rescued:
    """`db` is an empty journal. The file at `path` and its log are only read."""
    log = read_log(wal_of(path))
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        log_file = stack.enter_context(wal_of(path).open("rb")) if log.offsets else None
        work = _Rescue(PageFile(file, log_file, log), db)
        work.take_trees()
        work.take_loose_pages()
        if log.bad_frames:
            work.take_hidden_pages(PageFile(file, None, Log({}, 0, [])), log)
        return work.finish(len(log.bad_frames))


def _as_row(table: str, cell: Cell) -> Row | None:
    """The cell as a sound row of this table, with a checksum or None as its last column."""
    types = TABLES[table].types
    if len(cell.values) - len(types) not in (0, 1) or (cell.rowid is None) != (table == "spectra"):
        return None
    row: list[Any] = [*cell.values, None][: len(types) + 1]
    for column, kind in enumerate(types):
        if kind is float and isinstance(row[column], int):  # SQLite stores a whole number in fewer bytes
            row[column] = float(row[column])
    return row if is_sound(table, row) else None


class _Rescue:
    """One pass over a damaged file: first the pages that its trees lead to, then those that they no longer do."""

    def __init__(self, pages: PageFile, db: sqlite3.Connection) -> None:
        self._pages = pages
        self._db = db
        self._found = Rescued()
        self._taken = bytearray(pages.count + 1)  # whether each page has been dealt with
        self._displaced: list[tuple[str, Row]] = []  # sound rows whose rowid is damaged or taken
        self._faults = 0
        self._columns = {
            table: ", ".join(column[1] for column in db.execute(f"PRAGMA table_info({table})")) for table in TABLES
        }
        self._roots = self._find_roots()

    def _find_roots(self) -> dict[str, int]:
        """By the file's own list. If that is damaged, where a new journal has them."""
        with closing(empty_journal()) as model:
            usual: dict[str, int] = dict(model.execute("SELECT name, rootpage FROM sqlite_master"))
        schema = Tree(_SCHEMA_PAGE)
        rows = [cell.values for _, cells in self._pages.walk(schema) for cell in cells]
        listed = {}
        for row in rows:
            match row:
                case [_type, name, _table, int(root), _sql] if name in usual:
                    listed[name] = root
        is_format_1 = not schema.faults and len(listed) == len(rows) and "deferred" not in listed
        if is_format_1:
            usual = {name: root for name, root in usual.items() if "deferred" not in name}
        return usual | listed

    def take_trees(self) -> None:
        for table in TABLES:
            if table not in self._roots:
                continue
            tree = Tree(self._roots[table])
            for number, cells in self._pages.walk(tree):
                candidates = [(cell.rowid, _as_row(table, cell)) for cell in cells]
                rows = [(rowid, row) for rowid, row in candidates if row]
                tree.faults += len(cells) - len(rows)
                if rows:  # otherwise a bad pointer may have led to another table's page
                    self._taken[number] = 1
                for rowid, row in rows:
                    self._keep(table, rowid, row)
            if tree.faults:
                self._found.broken_tables.add(table)
            self._faults += tree.faults

    def take_loose_pages(self) -> None:
        """Those below a lost branch. A free page holds rows that were deleted, so it must not pass for one."""
        free, knows_all_free = self._pages.free_pages()
        tables = [table for table in TABLES if knows_all_free or table in self._found.broken_tables]
        for number in range(_SCHEMA_PAGE + 1, self._pages.count + 1):
            if not self._taken[number] and number not in free:
                self._take_page(self._pages, number, tables)

    def take_hidden_pages(self, without_log: PageFile, log: Log) -> None:
        """Where the log has lost a page's latest version, an older one hides what the file itself may have."""
        for number in log.offsets:
            self._take_page(without_log, number, ["inputs", "updates"])

    def _take_page(self, pages: PageFile, number: int, tables: list[str]) -> None:
        page = pages.page(number)
        for cell in page.cells if page else ():
            for table in tables:
                row = _as_row(table, cell)
                if row:
                    self._keep(table, cell.rowid, row)
                    break

    def _keep(self, table: str, rowid: int | None, row: Row) -> None:
        """The first version of a row wins. Each keeps its rowid, by which webhooks know what they have sent."""
        if rowid is None:
            self._insert(table, row)
            return
        sql = f"INSERT OR IGNORE INTO {table} ({self._columns[table]}, rowid) VALUES ({'?, ' * len(row)}?)"
        if rowid > _LARGEST_ROWID or not self._db.execute(sql, (*row, rowid)).rowcount:
            self._displaced.append((table, row))

    def _insert(self, table: str, row: Row) -> None:
        self._db.execute(f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(row))})", row)

    def finish(self, bad_frames: int) -> Rescued:
        """Compares what has been saved with the indexes. With `bad_frames` in the log, any page may be out of date."""
        found = self._found
        for table, row in self._displaced:
            self._insert(table, row)
        for table in TABLES:
            has_list = self._note_lost_keys(table)
            if bad_frames or found.lost_keys[table]:
                found.broken_tables.add(table)
            if table in found.broken_tables and (bad_frames or not has_list):
                found.unlisted_tables.add(table)
        pages = self._pages.unknown_count + self._faults + bad_frames
        found.most_lost_updates = pages * (PAGE_BYTES // _SMALLEST_UPDATE_BYTES)
        return found

    def _note_lost_keys(self, table: str) -> bool:
        """Gives whether the table's index is whole. It has no checksums, so both key and rowid must be missing."""
        root = self._roots.get(f"sqlite_autoindex_{table}_1")
        if root is None or table == "spectra":
            return False
        key = TABLES[table].key
        has_key = " AND ".join(f"{column} = ?" for column in key)
        sql = f"SELECT 1 FROM {table} WHERE ({has_key}) OR rowid = ?"
        index = Tree(root)
        for entry in self._entries(index, [str if column in _TEXT_KEYS else int for column in (*key, "rowid")]):
            if not self._db.execute(sql, entry).fetchone():
                self._found.lost_keys[table].add(tuple(entry[:-1]))
        return not index.faults

    def _entries(self, index: Tree, types: list[type]) -> Iterator[list[Any]]:
        for _, cells in self._pages.walk(index):
            for cell in cells:
                if cell.rowid is None and list(map(type, cell.values)) == types:
                    yield cell.values
                else:
                    index.faults += 1
