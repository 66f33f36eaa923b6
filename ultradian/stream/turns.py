"""Lets the thread that reads LSL streams and the one that analyses them work one after the other.

Side by side they only fight for the interpreter's lock. A reader gives it up at each call into liblsl, and must then
wait to get it back. That stretches the reading of a rack tenfold, and keeps interrupting the analysis.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_WAIT_S = 0.1

_lock = threading.Lock()  # one for the process, as the interpreter's is


@contextmanager
def take_turn() -> Iterator[None]:
    """Wait until the other thread's turn is over, but not for long. It saves time, and guards no data."""
    has_lock = _lock.acquire(timeout=_LONGEST_WAIT_S)
    try:
        yield
    finally:
        if has_lock:
            _lock.release()
