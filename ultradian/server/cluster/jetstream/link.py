"""One monitor's place in JetStream: its streams for the journal, raw input and the inbox, and its leases."""

import asyncio
import contextlib
import json
import logging
import time
from http import HTTPStatus
from typing import Any

from nats.aio.client import Client
from nats.js import JetStreamContext
from nats.js.api import DiscardPolicy, StreamConfig
from nats.js.errors import APIError, BucketNotFoundError, NotFoundError
from nats.js.kv import KeyValue

from ultradian.errors import InputError
from ultradian.server.cluster.jetstream.connection import NATS_ERRORS, RETRY_S, Connector
from ultradian.server.config import NatsConfig
from ultradian.server.journal.sqlite.schema import new_identity

log = logging.getLogger(__name__)

FORMAT = 3
LEASE_S = 6.0
REQUEST_TIMEOUT_S = 1.5

_DEFAULT_REPLICAS = 3

# JetStream's error codes
_NOT_CLUSTERED = 10074
_TOO_FEW_SERVERS = 10005


def _is_refusal(error: Exception) -> bool:
    """Whether JetStream would give the same answer again. Servers that are too few may yet be joined by more."""
    if not isinstance(error, APIError):
        return False
    return error.code == HTTPStatus.BAD_REQUEST and error.err_code != _TOO_FEW_SERVERS


class Link:
    """The connection to a monitor's streams. Call `open` before anything else.

    The journal stream's description is JSON, with the store's `format` and `identity`, and whether a store is still
    `moving` in.
    """

    client: Client
    js: JetStreamContext
    leases: KeyValue
    identity: str
    _journal_config: StreamConfig

    def __init__(self, config: NatsConfig) -> None:
        self.config = config
        self.name = config.name
        self.journal_stream = f"{config.name}-journal"
        self.raw_stream = f"{config.name}-raw"
        self.inbox_stream = f"{config.name}-inbox"
        self._lease_bucket = f"{config.name}-leases"
        self.client = Client()
        self.is_migrating = False

    async def open(
        self, migrating_identity: str | None = None, patience_s: float = 60.0, only_to_read: bool = False
    ) -> None:
        """Connect, and make what is missing. `migrating_identity` is that of a store that is to be copied here.

        With `only_to_read`, the monitor must exist, and its format stays as it is.
        """
        deadline = time.monotonic() + patience_s
        connector = Connector(self.config)
        try:
            self.client = await connector.connect(deadline)
            self.js = self.client.jetstream(timeout=REQUEST_TIMEOUT_S)
            if only_to_read and not await self._find_stream(self.journal_stream):
                await self.close()
                raise InputError(f"nats.name: these servers have no monitor named {self.name!r}.")
            await self._open_streams(migrating_identity, deadline)
            if not only_to_read and self._description()["format"] < FORMAT:
                await self._change_description(format=FORMAT)  # an older worker would overlook some input
        except NATS_ERRORS as error:
            await self.close()
            servers = ", ".join(self.config.servers)
            cause = str(error) or connector.last_error
            raise InputError(
                f"nats.servers: cannot use {servers}: {cause}. Check that they run, with JetStream on."
            ) from None

    async def close(self) -> None:
        if self.client.is_connected or self.client.is_reconnecting:
            await self.client.close()

    def refuse_if_migrating(self) -> None:
        if self.is_migrating:
            raise InputError(f"the store in {self.journal_stream} is incomplete. Run `ultradian migrate` again.")

    async def answers_within(self, patience_s: float) -> bool:
        """Whether JetStream can be read."""
        deadline = time.monotonic() + patience_s
        while time.monotonic() < deadline:
            with contextlib.suppress(*NATS_ERRORS):
                await self.js.stream_info(self.journal_stream)
                return True
            await asyncio.sleep(RETRY_S)
        return False

    async def finish_migrating(self) -> None:
        """From now on, workers may use the store."""
        await self._change_description(moving=False)

    async def subjects_in(self, stream: str, pattern: str) -> list[str]:
        """The NATS subjects that match `pattern` and have messages."""
        info = await self.js.stream_info(stream, subjects_filter=pattern)
        return list(info.state.subjects or ())

    async def has_message(self, stream: str, offset: int) -> bool:
        try:
            await self.js.get_msg(stream, offset)
        except NotFoundError:
            return False
        return True

    async def lease_keys(self, pattern: str) -> list[str]:
        """The keys in `leases` that match, and those lately deleted. The library's `keys` would make a consumer."""
        prefix = f"$KV.{self._lease_bucket}."
        subjects = await self.subjects_in(f"KV_{self._lease_bucket}", prefix + pattern)
        return [subject.removeprefix(prefix) for subject in subjects]

    async def _open_streams(self, migrating_identity: str | None, deadline: float) -> None:
        """Tries until `deadline`, since new servers take some seconds to choose a leader."""
        while True:
            try:
                await self._open_journal(migrating_identity)
                await self._find_or_add_stream(self.raw_stream, "raw", num_replicas=self._journal_config.num_replicas)
                await self._find_or_add_stream(self.inbox_stream, "inbox")
                await self._open_leases()
                return
            except NATS_ERRORS as error:
                if time.monotonic() > deadline or _is_refusal(error):
                    raise
            await asyncio.sleep(RETRY_S)

    async def _open_journal(self, migrating_identity: str | None) -> None:
        if_new = {
            "format": FORMAT,
            "identity": migrating_identity or new_identity(),
            "moving": bool(migrating_identity),
        }
        self._journal_config = await self._find_or_add_stream(
            self.journal_stream, "journal", description=json.dumps(if_new)
        )
        description = self._description()
        if "format" not in description or description["format"] > FORMAT:
            raise InputError(
                f"the stream {self.journal_stream} is not in a format that this version reads. Upgrade Ultradian."
            )
        self.identity = description["identity"]
        self.is_migrating = description["moving"]

    async def _open_leases(self) -> None:
        try:
            self.leases = await self.js.key_value(self._lease_bucket)
        except BucketNotFoundError:
            replicas = self._journal_config.num_replicas or 1
            self.leases = await self.js.create_key_value(
                bucket=self._lease_bucket, ttl=LEASE_S, replicas=replicas, direct=False
            )

    async def _find_stream(self, name: str) -> StreamConfig | None:
        try:
            info = await self.js.stream_info(name)
        except NotFoundError:
            return None
        return info.config

    async def _find_or_add_stream(self, name: str, topic: str, **options: Any) -> StreamConfig:
        found = await self._find_stream(name)
        if found:
            return found
        # When it is full, it refuses what is new. The default would drop the oldest.
        config = StreamConfig(name=name, subjects=[f"{self.name}.{topic}.>"], discard=DiscardPolicy.NEW, **options)
        try:
            return await self._add_stream(config)
        except APIError as error:
            if _is_refusal(error):
                found = await self._find_stream(name)  # another worker may have made it meanwhile
            if found:
                return found
            raise

    async def _add_stream(self, config: StreamConfig) -> StreamConfig:
        replicas = config.num_replicas or self.config.replicas or _DEFAULT_REPLICAS
        try:
            info = await self.js.add_stream(config, num_replicas=replicas)
        except APIError as error:
            if error.err_code != _NOT_CLUSTERED or self.config.replicas is not None:
                raise
            log.warning("There is only one NATS server, so %s does not survive its loss.", config.name)
            info = await self.js.add_stream(config, num_replicas=1)
        return info.config

    def _description(self) -> dict[str, Any]:
        return json.loads(self._journal_config.description or "{}")

    async def _change_description(self, **changes: object) -> None:
        description = json.dumps(self._description() | changes)
        info = await self.js.update_stream(self._journal_config, description=description)
        self._journal_config = info.config
