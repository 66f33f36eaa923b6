"""Parts of the service that a reload can start, stop or replace."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Mapping
from contextlib import AsyncExitStack

Start = Callable[[AsyncExitStack], None]  # starts a part, and leaves its stop on the stack


class Parts:
    """Keeps those running that `wanted` gives. A part's key holds its settings, so one that is unchanged runs on.

    `until_stored` waits until the journal has what a stopped part left for its successor.
    """

    def __init__(
        self, wanted: Callable[[], Mapping[Hashable, Start]], until_stored: Callable[[], Awaitable[object]]
    ) -> None:
        self._wanted = wanted
        self._until_stored = until_stored
        self._running: dict[Hashable, AsyncExitStack] = {}
        self._turn = asyncio.Lock()
        self._is_closed = False

    def start(self) -> None:
        """Those that are wanted, and do not run yet."""
        for key, start in self._wanted().items():
            if key not in self._running and not self._is_closed:
                self._running[key] = AsyncExitStack()
                start(self._running[key])

    async def follow_config(self) -> None:
        async with self._turn:
            wanted = self._wanted()
            unwanted = [key for key in self._running if key not in wanted]
            await self._stop(unwanted)
        if unwanted:
            await self._until_stored()
        self.start()

    async def close(self) -> None:
        self._is_closed = True
        async with self._turn:
            await self._stop(list(self._running))

    async def _stop(self, keys: list[Hashable]) -> None:
        for key in keys:
            await self._running.pop(key).aclose()
