"""How a worker's replica says that it lacks raw input, so that it never passes for a whole store. A stored format."""

import sqlite3
from pathlib import Path

from ultradian.server.journal.records import Journal

LACKS_KEY = "lacks raw "  # among the journal's values, followed by a shard. It is empty while the shard is whole.


def is_partial(journal: Journal) -> bool:
    return bool(journal.values(LACKS_KEY))


def lacks_raw_input(db: sqlite3.Connection) -> bool:
    """The same for a file that is open as a plain database."""
    return bool(db.execute("SELECT 1 FROM meta WHERE key GLOB ? AND value != ''", [f"{LACKS_KEY}*"]).fetchall())


def how_to_complete(folder: Path) -> str:
    return f"Stop its worker, and get the rest from JetStream with `ultradian fetch CONFIG.toml --data {folder}`."
