"""Writing results: JSON that is the same for the same input, and CSV that spreadsheets read as text."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
lazy import pandas as pd

from ultradian.errors import InputError


def plain(value: Any) -> Any:
    """With Python's own types, and None for NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A place to write, which becomes `path` only once it is whole."""
    draft = path.with_name(f".{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}. Choose another --out.") from None
    finally:
        if draft.exists():
            draft.unlink()


def write_json(path: Path, content: Any) -> None:
    with writing(path) as draft:
        draft.write_text(json.dumps(plain(content), indent=1, allow_nan=False) + "\n", encoding="utf-8")


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that begins like a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) else cell


def safe_in_spreadsheets(table: pd.DataFrame) -> pd.DataFrame:
    words = table.select_dtypes(exclude=["number", "bool"]).columns
    return table.assign(**{name: table[name].map(_as_text) for name in words}).rename(columns=_as_text)


def write_csv(path: Path, table: pd.DataFrame) -> None:
    with writing(path) as draft:
        safe_in_spreadsheets(table).to_csv(draft, index=False, encoding="utf-8")
