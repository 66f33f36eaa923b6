"""CSV and Parquet files that are written a part at a time, so that a table need not fit in memory."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pandas as pd
lazy import pyarrow as pa
lazy from pyarrow import parquet

from ultradian.offline.output import safe_in_spreadsheets, writing
from ultradian.scratch import Scratch
from ultradian.stream.codec import Array

BATCH_ROWS = 1024
GROUP_ROWS = 1 << 16  # of a Parquet file, which is put together in memory
_CSV_VALUES = 1 << 16
_GROUP_VALUES = 34 << 20
_MOST_GROUP_ROWS = 1 << 20  # Arrow's own default
_PLAIN_NUMBERS = (1e-4, 1e16)  # outside them, Python writes an exponent


class Table(NamedTuple):
    """`example` has the columns and their types, which each of the `parts` shares."""

    example: pd.DataFrame
    parts: Iterable[pd.DataFrame]

    @classmethod
    def whole(cls, table: pd.DataFrame) -> Table:
        return cls(table, [table])


class GatheredRows:
    """Dictionaries that become one table, with a column for each key and nested key. They wait in a `Scratch`.

    A column's type depends on all its values: a single null makes 3 into 3.0. So the first row of each shape is kept,
    and each batch is laid out together with those.
    """

    def __init__(self, scratch: Scratch) -> None:
        self.count = 0
        self._scratch = scratch
        self._first_by_shape: dict[object, dict[str, Any]] = {}
        self._places: list[tuple[int, int]] = []  # the offset and size of each full batch
        self._batch: list[dict[str, Any]] = []

    def add(self, row: dict[str, Any]) -> None:
        row = {key: json.dumps(value) if isinstance(value, list) else value for key, value in row.items()}
        self._first_by_shape.setdefault(_shape(row), row)
        self._batch.append(row)
        self.count += 1
        if len(self._batch) == BATCH_ROWS:
            content = json.dumps(self._batch).encode()
            self._places.append((self._scratch.append(content), len(content)))
            self._batch = []

    def table(self) -> Table:
        examples = list(self._first_by_shape.values())
        parts = (pd.json_normalize(examples + batch, sep="_").iloc[len(examples) :] for batch in self._batches())
        return Table(pd.json_normalize(examples, sep="_"), parts)

    def _batches(self) -> Iterator[list[dict[str, Any]]]:
        for place in self._places:
            yield json.loads(self._scratch.read(*place))
        if self._batch:
            yield self._batch


def _shape(value: object) -> object:
    """The same for values that have the same keys and types."""
    if isinstance(value, dict):
        return tuple(value), tuple(map(_shape, value.values()))
    return frozenset(map(_shape, value)) if isinstance(value, list) else type(value)


def write_table(path: Path, table: Table, group_rows: int = GROUP_ROWS) -> None:
    """As Parquet or CSV, by the path's ending."""
    with writing(path) as draft:
        if path.suffix == ".parquet":
            _write_parquet(draft, table, group_rows)
            return
        with draft.open("w", encoding="utf-8", newline="") as file:
            file.write(_csv_heading(table.example))
            for part in table.parts:
                safe_in_spreadsheets(part).to_csv(file, index=False, header=False)


def _csv_heading(example: pd.DataFrame) -> str:
    return safe_in_spreadsheets(example.iloc[:0]).to_csv(index=False)


def _write_parquet(path: Path, table: Table, group_rows: int) -> None:
    schema = pa.Table.from_pandas(table.example, preserve_index=False, nthreads=1).schema
    with parquet.ParquetWriter(path, schema) as writer:
        group = schema.empty_table()
        is_begun = False
        for part in table.parts:
            group = pa.concat_tables([group, pa.Table.from_pandas(part, schema, preserve_index=False, nthreads=1)])
            del part  # a signal's parts are large, and the next is read before this name is bound again
            if len(group) >= group_rows:
                writer.write_table(group)
                group = schema.empty_table()
                is_begun = True
        if len(group) or not is_begun:
            writer.write_table(group)


def write_numbers(path: Path, columns: list[str], length: int, read: Callable[[int, int], Array]) -> None:
    """A long table of floats. `read` takes the first row and the stop, and gives those with one row a column."""

    def parts(rows: int) -> Iterator[Array]:
        return (read(first, min(first + rows, length)).T for first in range(0, length, rows))

    example = pd.DataFrame(np.zeros((1, len(columns))), columns=columns)
    if path.suffix == ".parquet":
        group_rows = min(_MOST_GROUP_ROWS, _GROUP_VALUES // len(columns))
        tables = map(partial(pd.DataFrame, columns=columns, copy=False), parts(group_rows))
        write_table(path, Table(example, tables), group_rows)
        return
    with writing(path) as draft, draft.open("wb") as file:
        file.write(_csv_heading(example).encode())
        file.writelines(map(csv_lines, parts(_CSV_VALUES // len(columns))))


def csv_lines(values: Array) -> bytes:
    """What pandas writes for these rows of two floats or more, but by a JSON encoder, which is many times as fast."""
    rows = values.tolist()
    sizes = np.abs(values)
    smallest, largest = _PLAIN_NUMBERS
    for row, column in np.argwhere((sizes > 0) & (sizes < smallest) | (sizes >= largest)).tolist():
        rows[row][column] = msgspec.Raw(repr(rows[row][column]).encode())
    line_end = os.linesep.encode()
    return msgspec.json.encode(rows)[2:-2].replace(b"],[", line_end).replace(b"null", b"") + line_end
