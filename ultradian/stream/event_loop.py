"""The event loop for everything that speaks MQTT.

The MQTT client needs `add_reader`, which Windows' default loop lacks, so there a selector loop runs instead.
That loop cannot start asyncio subprocesses: use `subprocess` or `multiprocessing`.
"""

import asyncio
import select
import selectors
import sys
import time
from collections import defaultdict
from collections.abc import Coroutine, Sequence
from typing import Any

Ready = list[tuple[selectors.SelectorKey, int]]

WINDOWS_SOCKETS_PER_SELECT = 512
_TURN_S = 0.005  # how long one group of sockets is waited for while the others are not watched
_LONGEST_WAIT_S = 0.2  # on Windows, Ctrl+C takes effect only once select() has returned


class GroupedSelector(selectors.SelectSelector):
    """Watches any number of sockets, where `select()` raises an error for more than `group_size`."""

    def __init__(self, group_size: int = WINDOWS_SOCKETS_PER_SELECT) -> None:
        super().__init__()
        self._group_size = group_size

    def select(self, timeout: float | None = None) -> Ready:
        """May return nothing before the timeout, as any selector may after a signal."""
        wait_s = _LONGEST_WAIT_S if timeout is None else min(max(timeout, 0), _LONGEST_WAIT_S)
        if len(self.get_map()) <= self._group_size:
            return super().select(wait_s)
        keys = list(self.get_map().values())
        # The oldest sockets include the one by which other threads wake the loop, so they are the ones waited for.
        oldest, *others = (keys[at : at + self._group_size] for at in range(0, len(keys), self._group_size))
        deadline = time.monotonic() + wait_s
        while True:
            ready = [found for group in others for found in _ready(group, 0)]
            left_s = max(deadline - time.monotonic(), 0)
            ready += _ready(oldest, 0 if ready else min(left_s, _TURN_S))
            if ready or not left_s:
                return ready


def _ready(keys: Sequence[selectors.SelectorKey], wait_s: float) -> Ready:
    readers = [key.fd for key in keys if key.events & selectors.EVENT_READ]
    writers = [key.fd for key in keys if key.events & selectors.EVENT_WRITE]
    # Windows reports a failed connection as an exceptional condition, where other systems call it writable.
    readable, writable, failed = select.select(readers, writers, writers, wait_s)
    events: dict[int, int] = defaultdict(int)
    for descriptor in readable:
        events[descriptor] |= selectors.EVENT_READ
    for descriptor in writable + failed:
        events[descriptor] |= selectors.EVENT_WRITE
    return [(key, events[key.fd]) for key in keys if key.fd in events]


def _windows_loop() -> asyncio.AbstractEventLoop:
    return asyncio.SelectorEventLoop(GroupedSelector())


def run_async[Result](job: Coroutine[Any, Any, Result]) -> Result:
    """`asyncio.run`, on a loop that the MQTT client can use on every platform."""
    with asyncio.Runner(loop_factory=_windows_loop if sys.platform == "win32" else None) as runner:
        return runner.run(job)
