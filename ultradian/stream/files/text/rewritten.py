"""Tables whose cells a tool spells in a way of its own."""

from collections.abc import Callable, Iterator

from ultradian.stream.files.text.table import Row, Table


class RewrittenTable(Table):
    """Another table, with each cell of some columns put into the usual spelling."""

    def __init__(self, table: Table, columns: list[int], rewrite: Callable[[str], str]) -> None:
        self._source = table
        self._rewritten = columns
        self._rewrite = rewrite
        super().__init__(table.path, table.separator, table.header_line, table.headings)
        self.columns = table.columns

    def rows(self, may_be_cut: bool = False) -> Iterator[Row]:
        for line, cells in self._source.rows(may_be_cut):
            for column in self._rewritten:
                cells[column] = self._rewrite(cells[column])
            yield line, cells
