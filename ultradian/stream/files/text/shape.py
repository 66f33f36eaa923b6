"""Descriptions of the tables that particular tools write."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ultradian.stream.files.text.table import Table, find_bare_table, find_table, parse_heading


@dataclass(frozen=True)
class TableShape:
    """How to tell a tool's table, and what its columns are usually called. Names are as `parse_heading` gives them.

    Attributes
    ----------
    sign
        A regular expression that is found in the file's first lines.
    headings
        Names that its header row has, if it has one.
    renamed
        The usual heading for each of its own names.
    columns
        For a table with no header row: the headings, or a function that makes them of the lines above the table and
        its first row. The table begins where the rows take their regular form.
    """

    sign: str
    headings: Collection[str] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    columns: list[str] | Callable[[str, list[str]], list[str]] | None = None

    def find(self, path: Path) -> Table | None:
        """None if the file has no such table."""
        table = find_table(path, lambda names: names.issuperset(self.headings)) if self.headings else None
        if table is None and self.columns is not None and (table := find_bare_table(path)):
            first_row = table.sample[0][1]
            headings = self.columns(table.preamble, first_row) if callable(self.columns) else self.columns
            table.rename([*headings, *[""] * len(table.headings)][: len(table.headings)])
        if table and self.renamed:
            table.rename([self.renamed.get(parse_heading(heading).name, heading) for heading in table.headings])
        return table
