"""Naming a file to SQLite by a URI, which is the only way to open it read-only."""

import os
from pathlib import PurePath
from urllib.parse import quote


def sqlite_uri(path: PurePath, options: str) -> str:
    """`path` is absolute. SQLite refuses a URI with a host, so a network drive's server goes into the path."""
    text = quote(os.fsencode(path.as_posix()), safe="/:")
    before_drive = "" if text.startswith("/") else "/"
    return f"file://{before_drive}{text}?{options}"
