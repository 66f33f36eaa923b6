"""Connecting to NATS, with credentials from the environment and TLS, and taking replies."""

import asyncio
import contextlib
import os
import ssl
import time
from collections.abc import AsyncIterator

import nats
from nats.aio.client import Client
from nats.aio.msg import Msg

from ultradian.errors import InputError
from ultradian.server.config import NatsConfig
from ultradian.server.problems import Problems

NATS_ERRORS = (nats.errors.Error, TimeoutError, OSError)  # what a lost server or an election can raise
RETRY_S = 0.2

_RECONNECT_WAIT_S = 0.25
_CONNECT_TIMEOUT_S = 1
_PING_EVERY_S = 1
_MOST_UNANSWERED_PINGS = 4
_NO_LIMIT = -1


class Connector:
    """Makes a client that reconnects for ever, once it has connected a first time."""

    def __init__(self, config: NatsConfig) -> None:
        self._config = config
        self._problems = Problems()  # logs a repeated cause only now and then
        self.last_error = ""  # the library tells the cause to a callback, and raises errors without it

    async def connect(self, deadline: float) -> Client:
        """Waits until `deadline` for servers that are still starting, but not for one that has refused us."""
        tls = self._tls_context()
        while True:
            try:
                return await self._connect_once(tls)
            except ssl.SSLCertVerificationError as error:
                raise InputError(f"nats.ca_file: a server's certificate is not trusted: {error}") from None
            except NATS_ERRORS as error:
                if "authorization violation" in str(error).lower():
                    raise InputError(
                        "NATS refused the credentials. Set ULTRADIAN_NATS_USER and ULTRADIAN_NATS_PASSWORD, "
                        "or ULTRADIAN_NATS_TOKEN."
                    ) from None
                if time.monotonic() > deadline:
                    raise OSError(self.last_error) from None
            await asyncio.sleep(RETRY_S)

    async def _connect_once(self, tls: ssl.SSLContext | None) -> Client:
        client = Client()
        await client.connect(
            list(self._config.servers),
            user=os.environ.get("ULTRADIAN_NATS_USER"),
            password=os.environ.get("ULTRADIAN_NATS_PASSWORD"),
            token=os.environ.get("ULTRADIAN_NATS_TOKEN"),
            tls=tls,
            error_cb=self._note_error,
            allow_reconnect=False,  # or the library would try for ever, whatever the cause
            max_reconnect_attempts=1,
            reconnect_time_wait=_RECONNECT_WAIT_S,  # type: ignore[arg-type]
            connect_timeout=_CONNECT_TIMEOUT_S,
            ping_interval=_PING_EVERY_S,
            max_outstanding_pings=_MOST_UNANSWERED_PINGS,
        )
        client.options.update(allow_reconnect=True, max_reconnect_attempts=_NO_LIMIT)
        return client

    async def _note_error(self, error: Exception) -> None:
        self.last_error = str(error) or type(error).__name__
        self._problems.add("NATS", self.last_error)

    def _tls_context(self) -> ssl.SSLContext | None:
        ca_file = self._config.ca_file
        if not ca_file and not any(url.startswith("tls:") for url in self._config.servers):
            return None
        try:
            return ssl.create_default_context(cafile=ca_file)
        except OSError as error:
            raise InputError(f"nats.ca_file: cannot load {ca_file}: {error}") from None


class Replies:
    """What comes to one address of our own.

    The library's `next_msg` makes a task for each message, and can turn a cancellation into an error of the connection.
    """

    def __init__(self, address: str) -> None:
        self.address = address
        self._messages: list[Msg] = []
        self._has_some = asyncio.Event()

    async def add(self, message: Msg) -> None:
        self._messages.append(message)
        self._has_some.set()

    async def take(self, timeout_s: float) -> list[Msg]:
        """Waits for one, and takes all that came with it."""
        if not self._messages:
            async with asyncio.timeout(timeout_s):
                await self._has_some.wait()
        self._has_some.clear()
        messages = self._messages
        self._messages = []
        return messages


@contextlib.asynccontextmanager
async def listening(client: Client) -> AsyncIterator[Replies]:
    """A new address for replies, which lasts as long as the block."""
    replies = Replies(client.new_inbox())
    subscription = await client.subscribe(replies.address, cb=replies.add)
    try:
        yield replies
    finally:
        with contextlib.suppress(*NATS_ERRORS):
            await subscription.unsubscribe()
