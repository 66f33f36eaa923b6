"""Which REM cycles go into a fit."""

from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from ultradian.offline.hypnograms import CYCLE_COLUMNS
from ultradian.stream.files.text.table import find_table, not_recognised

Rule = Literal["contiguous", "total"]
_FEWEST_FOR_QUARTILES = 8


def read_cycles(path: Path) -> pd.DataFrame:
    """A table with `rem_pre_s`, `nrem_s` and `wake_s`, and perhaps `recording`, `phase` and the other cycle columns."""
    table = find_table(path, lambda names: names >= {"rempre", "nrem", "wake"})
    if table is None:
        raise not_recognised(path, "a table of cycles", "the columns recording, rem_pre_s, nrem_s and wake_s")
    numbers = {name: table.find(name.removesuffix("_s").replace("_", "")) for name in CYCLE_COLUMNS}
    recording = table.find("recording", "subject")
    phase = table.find("phase")
    rows = []
    for line, cells in table.rows():
        row = {name: np.nan if i is None else table.number(line, cells[i]) for name, i in numbers.items()}
        if not all(0 <= row[name] < 1e8 for name in CYCLE_COLUMNS[:3]):
            raise table.error(line, "rem_pre_s, nrem_s and wake_s must be seconds, 0 or more")
        words = {} if phase is None else {"phase": cells[phase].strip().lower()}
        if words.get("phase", "light") not in ("light", "dark"):
            raise table.error(line, "the phase must be light or dark")
        rows.append(row | words | {"recording": "" if recording is None else cells[recording].strip()})
    return pd.DataFrame(rows)


def without_outliers(cycles: pd.DataFrame) -> pd.DataFrame:
    """Drops recordings whose count of all cycles lies over 1.5 IQR outside the quartiles."""
    counts = cycles.groupby("recording").size()
    if len(counts) < _FEWEST_FOR_QUARTILES:
        return cycles
    low, high = counts.quantile([0.25, 0.75])
    return cycles[cycles.recording.map(counts).between(low - 1.5 * (high - low), high + 1.5 * (high - low))]


def usable(cycles: pd.DataFrame, species: str, rule: Rule, long_wake_s: float = 120.0) -> pd.DataFrame:
    """The `total` rule is the one behind the paper's tables, which also keep each recording's unfinished last cycle."""
    cycles = without_outliers(cycles) if species == "human" else cycles
    if rule == "total":
        return cycles[(cycles.wake_s < long_wake_s) & (cycles.nrem_s > 0)]
    return cycles[(cycles.longest_wake_s < long_wake_s) & (cycles.nrem_s > 0) & cycles.rem_post_s.notna()]
