"""The connection to NATS, and the streams and bucket that one monitor keeps there."""

import asyncio
import json
import logging
import os
import secrets
import ssl
import time
from typing import Any

import nats
from nats.aio.client import Client
from nats.js.api import DiscardPolicy, StreamConfig
from nats.js.errors import APIError, BucketNotFoundError, NotFoundError
from nats.js.kv import KeyValue

from ultradian.errors import InputError
from ultradian.server.config import NatsConfig
from ultradian.server.problems import Problems

log = logging.getLogger(__name__)

FORMAT = 2
LEASE_S = 6.0
REQUEST_S = 1.5
RETRY_S = 0.2
TROUBLES = (nats.errors.Error, TimeoutError, OSError)  # what a lost server or an election can raise
_NOT_CLUSTERED = 10074
_TOO_FEW_SERVERS = 10005


class Link:
    client: Client
    leases: KeyValue
    identity: str

    def __init__(self, config: NatsConfig) -> None:
        self._config = config
        self.name = config.name
        self.journal = f"{config.name}-journal"
        self.inbox = f"{config.name}-inbox"
        self.is_moving = False
        self._complaint = ""
        self._problems = Problems()

    async def open(self, moving_in: str | None = None, patience_s: float = 60.0) -> None:
        """Connect, and make what is missing. `moving_in` is the identity of a store that is to be copied here."""
        deadline = time.monotonic() + patience_s
        try:
            await self._connect(deadline)
            self.js = self.client.jetstream(timeout=REQUEST_S)
            while True:
                try:
                    await self._prepare(moving_in)
                    return
                except TROUBLES as error:  # new servers take some seconds to choose a leader
                    if time.monotonic() > deadline or (
                        isinstance(error, APIError) and error.code == 400 and error.err_code != _TOO_FEW_SERVERS
                    ):
                        raise
                await asyncio.sleep(RETRY_S)
        except TROUBLES as error:
            await self.close()
            raise InputError(
                f"nats.servers: cannot use {', '.join(self._config.servers)}: {str(error) or self._complaint}. "
                "Check that they run, with JetStream on."
            ) from None

    async def _connect(self, deadline: float) -> None:
        """Waits for servers that are still starting, but not for one that has said no."""
        servers = list(self._config.servers)
        options = self._options()
        while True:
            self.client = Client()
            try:  # left to reconnect, the library would try for ever, whatever the cause
                await self.client.connect(servers, allow_reconnect=False, max_reconnect_attempts=1, **options)
                self.client.options.update(allow_reconnect=True, max_reconnect_attempts=-1)
                return
            except ssl.SSLCertVerificationError as error:
                raise InputError(f"nats.ca_file: a server's certificate is not trusted: {error}") from None
            except TROUBLES as error:
                if "authorization violation" in str(error).lower():
                    raise InputError(
                        "NATS refused the credentials. Set ULTRADIAN_NATS_USER and ULTRADIAN_NATS_PASSWORD, "
                        "or ULTRADIAN_NATS_TOKEN."
                    ) from None
                if time.monotonic() > deadline:
                    raise OSError(self._complaint) from None
            await asyncio.sleep(RETRY_S)

    def _options(self) -> dict[str, Any]:
        async def complain(error: Exception) -> None:
            self._complaint = str(error) or type(error).__name__
            self._problems.add("NATS", self._complaint)

        secret = {key: os.environ.get(f"ULTRADIAN_NATS_{key.upper()}") for key in ("user", "password", "token")}
        ca_file = self._config.ca_file
        wants_tls = any(url.startswith("tls:") for url in self._config.servers)
        try:
            tls = ssl.create_default_context(cafile=ca_file) if ca_file or wants_tls else None
        except OSError as error:
            raise InputError(f"nats.ca_file: cannot load {ca_file}: {error}") from None
        return secret | {
            "tls": tls,
            "error_cb": complain,
            "reconnect_time_wait": 0.25,
            "connect_timeout": 1,
            "ping_interval": 1,
            "max_outstanding_pings": 4,
        }

    async def _prepare(self, moving_in: str | None) -> None:
        about = {"format": FORMAT, "identity": moving_in or secrets.token_hex(6), "moving": bool(moving_in)}
        self._journal_config = await self._stream(
            self.journal, "journal", description=json.dumps(about), allow_rollup_hdrs=True
        )
        about = json.loads(self._journal_config.description or "{}")
        if about.get("format", FORMAT + 1) > FORMAT:
            raise InputError(
                f"the stream {self.journal} is not in a format that this version reads. Upgrade Ultradian."
            )
        if about["format"] < FORMAT:  # an older worker would overlook deferred input, so it must not start
            await self._describe(format=FORMAT)
        self.identity = about["identity"]
        self.is_moving = about["moving"]
        await self._stream(self.inbox, "inbox")
        try:
            self.leases = await self.js.key_value(bucket := f"{self.name}-leases")
        except BucketNotFoundError:
            replicas = self._journal_config.num_replicas or 1
            self.leases = await self.js.create_key_value(bucket=bucket, ttl=LEASE_S, replicas=replicas, direct=False)

    async def _stream(self, name: str, topic: str, **options: Any) -> StreamConfig:
        try:
            return (await self.js.stream_info(name)).config
        except NotFoundError:
            # When it is full, it refuses what is new. The default would drop the oldest.
            config = StreamConfig(name=name, subjects=[f"{self.name}.{topic}.>"], discard=DiscardPolicy.NEW, **options)
        try:
            return (await self.js.add_stream(config, num_replicas=self._config.replicas or 3)).config
        except APIError as error:
            if error.err_code == _NOT_CLUSTERED and self._config.replicas is None:
                log.warning("There is only one NATS server, so %s does not survive its loss.", name)
                return (await self.js.add_stream(config, num_replicas=1)).config
            if error.code == 400 and error.err_code != _TOO_FEW_SERVERS:  # another worker may have made it meanwhile
                try:
                    return (await self.js.stream_info(name)).config
                except NotFoundError:
                    raise error from None
            raise

    async def _describe(self, **changes: object) -> None:
        """Change what the journal stream's description says."""
        about = json.loads(self._journal_config.description or "{}") | changes
        self._journal_config = (await self.js.update_stream(self._journal_config, description=json.dumps(about))).config

    async def finish_moving(self) -> None:
        await self._describe(moving=False)

    async def subjects_in(self, stream: str, pattern: str) -> list[str]:
        return list((await self.js.stream_info(stream, subjects_filter=pattern)).state.subjects or ())

    async def close(self) -> None:
        if self.client.is_connected or self.client.is_reconnecting:
            await self.client.close()
