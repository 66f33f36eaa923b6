"""A stored session as tables."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.export.table_files import GatheredRows, Table, write_numbers, write_table
from ultradian.offline.recorded import Recorded, Signal
from ultradian.online.current_hypnogram import Review
from ultradian.progress import bar, tracked
from ultradian.scratch import Scratch
from ultradian.stream.codec import Array

log = logging.getLogger(__name__)

_HYPNOGRAM_COLUMNS = ("start", "duration_s", "stage", "source", "published", "confidence")


def _write_signal(path: Path, signal: Signal) -> None:
    columns = ["t"]
    for label, unit in zip(signal.layout.channels, signal.layout.units, strict=True):
        name = f"{label} ({unit or 'unit unknown'})"
        while name in columns:
            name += "'"
        columns.append(name)

    def read(first: int, stop: int) -> Array:
        move_to(first)
        values = np.empty((len(columns), stop - first))
        values[0] = signal.origin_s + np.arange(first, stop) / signal.rate_hz
        for channel, row in enumerate(values[1:]):
            row[:] = signal.values[channel, first:stop]
        return values

    length = signal.values.shape[1]
    with bar(f"Writing {path.name}", length) as move_to:
        write_numbers(path, columns, length, read)


def _signals(recorded: Recorded) -> Iterator[tuple[str, Signal]]:
    """By the name of each one's table."""
    for name, signal in (("eeg", recorded.eeg), ("accel", recorded.accel)):
        if signal:
            yield name, signal
        for part, later in enumerate(recorded.later_layouts.get(name, ()), 2):
            log.warning(
                "The rate or channels of %s change at %.10g s. Table %s_%d goes on.", name, later.origin_s, name, part
            )
            yield f"{name}_{part}", later


def _epoch_tables(recorded: Recorded) -> Iterator[tuple[str, Table]]:
    """The counts and stages that were sent, with late packets in their places."""
    if recorded.counts is not None:
        yield "counts", Table.whole(pd.DataFrame(recorded.counts, columns=["t", "duration_s", "counts"]))
    if epochs := recorded.stages:
        given = pd.DataFrame({"t": epochs.ends_s, "duration_s": epochs.durations_s, "stage": epochs.stages})
        yield "given_stages", Table.whole(given)


def _hypnogram_table(review: Review, scratch: Scratch) -> Table:
    rows = GatheredRows(scratch)
    for epoch in review.epochs:
        rows.add({column: getattr(epoch, column) for column in _HYPNOGRAM_COLUMNS})
    return rows.table()


def _stage_tables(review: Review, published: GatheredRows) -> Iterator[tuple[str, Table]]:
    """The `stage` updates, with each one's current stage beside it."""
    epochs = [epoch for epoch in review.epochs if epoch.seq]
    current = pd.Series([epoch.stage for epoch in epochs], [epoch.seq for epoch in epochs])

    def with_current(part: pd.DataFrame) -> pd.DataFrame:
        return part.assign(current_stage=part.seq.map(current))

    example, parts = published.table()
    firsts = (with_current(part).dropna(subset="current_stage") for part in parts)
    yield "stage", Table(with_current(example), firsts)
    if published.count > len(current):
        log.warning("Some epochs have two stage updates. The later ones are in the table stage_repeats.")
        yield "stage_repeats", Table(example, (part[part.seq.map(current).isna()] for part in published.table().parts))


def write_tables(
    folder: Path,
    recorded: Recorded | None,
    updates: Iterable[dict[str, Any]],
    as_parquet: bool,
    trials: pd.DataFrame | None = None,
) -> None:
    """One for each kind of update, one for each signal that was sent, the current hypnogram, and any trials."""
    ending = "parquet" if as_parquet else "csv"
    scratch = Scratch()
    by_kind: dict[str, GatheredRows] = defaultdict(lambda: GatheredRows(scratch))
    with bar("Reading the updates"):
        for update in updates:
            by_kind[update["kind"]].add(update)
    tables = {kind: rows.table() for kind, rows in by_kind.items()}
    if trials is not None:
        tables["trials"] = Table.whole(trials)
    if recorded:
        tables.update(_epoch_tables(recorded))
    if recorded and recorded.review and recorded.review.epochs:
        tables["hypnogram"] = _hypnogram_table(recorded.review, scratch)
        if "stage" in by_kind:
            tables.update(_stage_tables(recorded.review, by_kind["stage"]))
    for name, table in tracked(tables.items(), "Writing the tables"):
        write_table(folder / f"{name}.{ending}", table)
    for name, signal in _signals(recorded) if recorded else ():
        _write_signal(folder / f"{name}.{ending}", signal)
