"""With this folder on its path, a Python process notes each of our environment variables that it looks for in vain."""

import os
from pathlib import Path

_NOTES = Path(os.environ["LOOKED_UP_FILE"])
_look_up = type(os.environ).__getitem__


def _note_and_look_up(environment, name):
    try:
        return _look_up(environment, name)
    except KeyError:  # one that is set would also be looked up by whoever copies the whole environment
        if isinstance(name, str) and name.startswith("ULTRADIAN_"):
            with _NOTES.open("a") as notes:
                print(name, file=notes)
        raise


type(os.environ).__getitem__ = _note_and_look_up
