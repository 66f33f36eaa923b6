"""A stored session as tables."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.output import write_csv, writing
from ultradian.offline.recorded import Recorded, Signal
from ultradian.online.current_hypnogram import Review

log = logging.getLogger(__name__)


def _signal_table(signal: Signal) -> pd.DataFrame:
    columns: list[str] = []
    for label, unit in zip(signal.layout.channels, signal.layout.units, strict=True):
        name = f"{label} ({unit or 'unit unknown'})"
        while name in columns:
            name += "'"
        columns.append(name)
    table = pd.DataFrame(signal.values.T, columns=columns)
    table.insert(0, "t", signal.origin_s + np.arange(signal.values.shape[1]) / signal.rate_hz)
    return table


def _input_tables(recorded: Recorded) -> Iterator[tuple[str, pd.DataFrame]]:
    """What was sent, with late packets in their places."""
    for name, signal in (("eeg", recorded.eeg), ("accel", recorded.accel)):
        if signal:
            yield name, _signal_table(signal)
        for part, later in enumerate(recorded.later_layouts.get(name, ()), 2):
            log.warning(
                "The rate or channels of %s change at %.10g s. Table %s_%d goes on.", name, later.origin_s, name, part
            )
            yield f"{name}_{part}", _signal_table(later)
    if recorded.counts is not None:
        yield "counts", pd.DataFrame(recorded.counts, columns=["t", "duration_s", "counts"])
    if epochs := recorded.stages:
        yield (
            "given_stages",
            pd.DataFrame({"t": epochs.ends_s, "duration_s": epochs.durations_s, "stage": epochs.stages}),
        )


def _hypnogram_tables(review: Review, published: pd.DataFrame | None) -> Iterator[tuple[str, pd.DataFrame]]:
    """The current hypnogram, and the `stage` updates with each one's current stage beside it."""
    columns = ["start", "duration_s", "stage", "source", "published", "confidence"]
    yield "hypnogram", pd.DataFrame([attrgetter(*columns)(epoch) for epoch in review.epochs], columns=columns)
    if published is None:
        return
    current = published.seq.map({epoch.seq: epoch.stage for epoch in review.epochs if epoch.seq})
    yield "stage", published.assign(current_stage=current)[current.notna()]
    if current.isna().any():
        log.warning("Some epochs have two stage updates. The later ones are in the table stage_repeats.")
        yield "stage_repeats", published[current.isna()]


def write_tables(
    folder: Path,
    recorded: Recorded | None,
    updates: Iterable[dict[str, Any]],
    as_parquet: bool,
    trials: pd.DataFrame | None = None,
) -> None:
    """One for each kind of update, one for each signal that was sent, the current hypnogram, and any trials."""
    by_kind = defaultdict(list)
    for update in updates:
        by_kind[update["kind"]].append({k: json.dumps(v) if isinstance(v, list) else v for k, v in update.items()})
    tables = {kind: pd.json_normalize(rows, sep="_") for kind, rows in by_kind.items()}
    if trials is not None:
        tables["trials"] = trials
    if recorded:
        tables.update(_input_tables(recorded))
        if recorded.review and recorded.review.epochs:
            tables.update(_hypnogram_tables(recorded.review, tables.get("stage")))
    for name, table in tables.items():
        if as_parquet:
            with writing(folder / f"{name}.parquet") as draft:
                table.to_parquet(draft, index=False)
        else:
            write_csv(folder / f"{name}.csv", table)
