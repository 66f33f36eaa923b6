"""Which REM cycles go into a fit."""

from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from ultradian.errors import InputError
from ultradian.offline.hypnograms import CYCLE_COLUMNS
from ultradian.offline.refit.epoch_length import with_epoch_lengths
from ultradian.online.rem.models import Phase
from ultradian.stream.files.text.table import find_table, not_recognised

Rule = Literal["contiguous", "total"]
LONG_WAKE_S = 120.0
_FEWEST_FOR_QUARTILES = 8
_OPTIONAL = ("longest_wake_s", "epoch_s")
_LONGEST_S = 1e8
_SHORTEST_EPOCH_S = 0.1
_LONGEST_EPOCH_S = 600


def read_cycles(path: Path) -> pd.DataFrame:
    """A table with `rem_pre_s`, `nrem_s` and `wake_s`, and perhaps `recording`, `phase` and the other cycle columns.

    It has `longest_wake_s`, `epoch_s` and `phase` only if the file does. Any other column that the file lacks is NaN.
    """
    table = find_table(path, lambda names: names >= {"rempre", "nrem", "wake"})
    if table is None:
        raise not_recognised(path, "a table of cycles", "the columns recording, rem_pre_s, nrem_s and wake_s")
    places = {name: table.find(name.removesuffix("_s").replace("_", "")) for name in (*CYCLE_COLUMNS, *_OPTIONAL)}
    epoch = places["epoch_s"]
    if epoch is not None and not table.columns[epoch].unit:
        places["epoch_s"] = None  # a bare "epoch" is more often an epoch's number than its length
    numbers = {name: place for name, place in places.items() if place is not None or name in CYCLE_COLUMNS}
    # A report numbers the recordings of each group afresh.
    naming = [place for place in (table.find("group"), table.find("recording", "subject")) if place is not None]
    phase = table.find("phase")
    rows = []
    for line, cells in table.rows():
        row = {name: np.nan if i is None else table.number(line, cells[i]) for name, i in numbers.items()}
        if not all(0 <= row[name] < _LONGEST_S for name in CYCLE_COLUMNS[:3]):
            raise table.error(line, "rem_pre_s, nrem_s and wake_s must be seconds, 0 or more")
        if not 0 <= row.get("longest_wake_s", 0) < _LONGEST_S:
            raise table.error(line, "longest_wake_s must be seconds, 0 or more")
        if row.get("epoch_s", np.nan) < _SHORTEST_EPOCH_S or row.get("epoch_s", np.nan) > _LONGEST_EPOCH_S:
            raise table.error(line, f"epoch_s must be from {_SHORTEST_EPOCH_S} to {_LONGEST_EPOCH_S} seconds, or empty")
        words = {} if phase is None else {"phase": cells[phase].strip().lower()}
        if words.get("phase", "light") not in ("light", "dark"):
            raise table.error(line, "the phase must be light or dark")
        rows.append(row | words | {"recording": " ".join(cells[place].strip() for place in naming)})
    return pd.DataFrame(rows)


def cycles_of_table(path: Path, phase: Phase | None, epoch_s: float | None) -> pd.DataFrame:
    """A table's cycles, each with its `phase` and `epoch_s`. The arguments stand in for columns that it lacks."""
    cycles = read_cycles(path)
    if "phase" not in cycles:
        cycles = cycles.assign(phase=phase or "light")
    try:
        return with_epoch_lengths(cycles, epoch_s)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def usual_counts(cycles: pd.DataFrame) -> tuple[float, float]:
    """The numbers of cycles in a recording that are no more than 1.5 IQR outside the quartiles."""
    counts = cycles.groupby("recording").size()
    if len(counts) < _FEWEST_FOR_QUARTILES:
        return -np.inf, np.inf
    low, high = counts.quantile([0.25, 0.75])
    return low - 1.5 * (high - low), high + 1.5 * (high - low)


def without_outliers(cycles: pd.DataFrame) -> pd.DataFrame:
    """Drops recordings with an unusual count of all cycles."""
    return cycles[cycles.groupby("recording").nrem_s.transform("size").between(*usual_counts(cycles))]


def without_long_wake(cycles: pd.DataFrame, rule: Rule, long_wake_s: float = LONG_WAKE_S) -> pd.DataFrame:
    """Drops cycles with so much wake in a row, or in all."""
    return cycles[cycles["wake_s" if rule == "total" else "longest_wake_s"] < long_wake_s]


def usable(cycles: pd.DataFrame, species: str, rule: Rule, long_wake_s: float = LONG_WAKE_S) -> pd.DataFrame:
    """The `total` rule is the one behind the paper's tables, which also keep each recording's unfinished last cycle."""
    cycles = without_outliers(cycles) if species == "human" else cycles
    cycles = without_long_wake(cycles, rule, long_wake_s)
    cycles = cycles[cycles.nrem_s > 0]
    return cycles if rule == "total" else cycles[cycles.rem_post_s.notna()]
