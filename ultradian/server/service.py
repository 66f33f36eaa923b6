"""Starts the parts of the service, and stops them in an order that loses nothing."""

import asyncio
import contextlib
import gc
import logging
import signal
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any

import uvicorn

from ultradian.errors import InputError
from ultradian.extras import require
from ultradian.online.warm_up import warm_up
from ultradian.server.access import Tokens, is_loopback
from ultradian.server.app import build_app
from ultradian.server.config import Config, ServerConfig
from ultradian.server.desk import Desk
from ultradian.server.engine import Engine
from ultradian.server.frames import FramesProtocol
from ultradian.server.hub import Hub
from ultradian.server.journal import Batch, StoredUpdate
from ultradian.server.markers import MarkerOutput
from ultradian.server.mqtt.client import MqttClient
from ultradian.server.silences import Silences
from ultradian.server.sqlite_journal import REPLICA_KEY, SqliteJournal
from ultradian.server.store import Acknowledgement
from ultradian.server.webhooks import WebhookSender, check_addresses
from ultradian.stream.delivery import Receiver
from ultradian.stream.lsl import LslSource

log = logging.getLogger(__name__)


class _WebServer(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """uvicorn's own raises the signal again on leaving, before the journal is closed."""
        yield


def _listen(server: ServerConfig) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in server.host else socket.AF_INET
        listener = socket.create_server((server.host, server.port), family=family, backlog=1024)
    except (OSError, TypeError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (")[0]
        raise InputError(
            f"cannot listen on {server.host}:{server.port}: {cause}. Choose another --port or --host."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _tls_files(config: Config) -> dict[str, Any]:
    server = config.file.server
    if not (server.tls_cert or server.tls_key):
        if not is_loopback(server.host):
            log.warning("Tokens and data cross the network unencrypted. Set server.tls_cert and server.tls_key.")
        return {}
    cert, key = (str(config.folder / (name or server.tls_cert or "")) for name in (server.tls_cert, server.tls_key))
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InputError(
            f"server.tls_cert, server.tls_key: cannot load {cert} and {key}: {error}. Give PEM files."
        ) from None
    return {"ssl_certfile": cert, "ssl_keyfile": key}


class Service:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._hub = Hub()
        self._mqtt: MqttClient | None = None
        self._web: _WebServer | None = None
        self._workers: list[threading.Thread] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._outputs: list[MqttClient | MarkerOutput] = []
        self._webhooks: list[WebhookSender] = []

    async def run(self, on_ready: Callable[[str], None], own_signals: bool = True) -> None:
        """Serve until `stop`, or with `own_signals` SIGINT or SIGTERM. `on_ready` is given the dashboard's address."""
        config, server = self._config, self._config.file.server
        tokens, tls = Tokens.from_environment(server.host), _tls_files(config)
        check_addresses(config.file.webhooks)
        # The event loop needs the interpreter for a moment after each system call, and must not wait 5 ms for it.
        sys.setswitchinterval(0.0005)
        async with contextlib.AsyncExitStack() as stack:
            warm_up()
            await self._open(stack)
            listener = stack.enter_context(_listen(server))
            self.engine.start()
            self._workers.append(self.engine)
            stack.push_async_callback(asyncio.to_thread, self.engine.stop)
            await self._start_parts(stack)
            app = build_app(self._desk, self._hub, tokens, self.troubles, self.gauges)
            options = uvicorn.Config(
                app,
                log_config=None,
                access_log=False,
                lifespan="off",
                ws=FramesProtocol,
                ws_max_size=4096,
                ws_per_message_deflate=False,
                timeout_graceful_shutdown=2,
                **tls,
            )
            self._web = _WebServer(options)
            if own_signals:
                gc.freeze()  # a full collection of everything imported would stall all subjects for a tenth of a second
                gc.set_threshold(30_000)  # the engine collects sooner, when it is idle
                for number in (signal.SIGINT, signal.SIGTERM):
                    signal.signal(number, self._web.handle_exit)
            host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(server.host, server.host)
            on_ready(f"http{'s' * bool(tls)}://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/")
            await self._web.serve([listener])
            log.info("Stopping.")

    def stop(self) -> None:
        if self._web:
            self._web.should_exit = True

    def troubles(self) -> list[str]:
        reasons = [self.engine.store.trouble, self._mqtt.trouble if self._mqtt else None]
        reasons += [f"the {worker.name} thread has stopped" for worker in self._workers if not worker.is_alive()]
        reasons += [f"the {task.get_name()} has stopped" for task in self._tasks if task.done()]
        return [reason for reason in reasons if reason]

    def gauges(self) -> dict[str, tuple[str, float]]:
        return {}

    def _publish(self, updates: Sequence[StoredUpdate], acknowledgements: Sequence[Acknowledgement]) -> None:
        if updates:
            self._hub.publish(updates)
            for output in self._outputs:
                output.offer(updates)
            if alerts := [update for update in updates if update.kind == "alert"]:
                for update in alerts:
                    log.info("Alert: %s", update.json)
                for webhook in self._webhooks:
                    webhook.offer(alerts)
        for acknowledge in acknowledgements:
            acknowledge()

    async def _open(self, stack: contextlib.AsyncExitStack) -> None:
        """The journal, and an engine that stands where it ends."""
        journal, loop = (
            stack.enter_context(contextlib.closing(SqliteJournal(self._config.data))),
            asyncio.get_running_loop(),
        )
        if journal.value(REPLICA_KEY):
            log.warning("%s was a worker's replica. From now on it is a store of its own.", self._config.data)
            journal.commit(Batch(values=[(REPLICA_KEY, "")]))
        self.engine = Engine(
            self._config,
            journal,
            lambda updates, acknowledgements: loop.call_soon_threadsafe(self._publish, updates, acknowledgements),
            lambda: self._mqtt.trouble if self._mqtt else None,
            lambda: self._mqtt.faults if self._mqtt else [],
        )
        self._desk = Desk(self.engine, Silences(journal))
        self._webhooks = self._new_webhooks()  # before recovery, whose alerts they must send too
        self.engine.recover()

    async def _start_parts(self, stack: contextlib.AsyncExitStack) -> None:
        if self._config.file.mqtt.url:
            self._start_mqtt(self.engine, stack)
        if self._config.file.lsl.scope != "off":
            self._start_lsl(self.engine, stack)
        self._start_markers()
        self._start_webhooks(self._webhooks, stack)

    def _start(self, name: str, job: Coroutine[Any, Any, None], stack: contextlib.AsyncExitStack) -> asyncio.Task[None]:
        """A part that should run until `stack` closes."""
        _keep(self._tasks, task := asyncio.create_task(job, name=name), stack)
        stack.push_async_callback(cancel, task)
        return task

    def _start_mqtt(self, receiver: Receiver, stack: contextlib.AsyncExitStack) -> None:
        self._mqtt = MqttClient(self._config, self.engine.journal, receiver, self._remember)
        stack.callback(setattr, self, "_mqtt", None)
        self._start("MQTT client", self._mqtt.run(), stack)
        _keep(self._outputs, self._mqtt, stack)

    def _remember(self, key: str, value: str) -> None:
        self.engine.submit(lambda batch: batch.values.append((key, value)))

    def _start_lsl(self, receiver: Receiver, stack: contextlib.AsyncExitStack) -> None:
        config = self._config
        assert config.file.lsl.scope != "off"
        source = LslSource(config.file.lsl.scope, config.routes(), config.default_target, receiver)
        source.start()
        _keep(self._workers, source, stack)
        stack.push_async_callback(asyncio.to_thread, source.stop)

    def _start_markers(self) -> None:
        lsl = self._config.file.lsl
        if lsl.scope != "off" and lsl.markers:
            self._outputs.append(MarkerOutput(lsl.scope, f"ultradian-{self.engine.journal.identity}"))

    def _new_webhooks(self) -> list[WebhookSender]:
        hooks = enumerate(self._config.file.webhooks, 1)
        return [WebhookSender(number, hook, self.engine, self._desk.silences) for number, hook in hooks]

    def _start_webhooks(self, webhooks: list[WebhookSender], stack: contextlib.AsyncExitStack) -> None:
        self._webhooks = webhooks
        stack.callback(setattr, self, "_webhooks", [])
        for webhook in webhooks:
            self._start("webhook sender", webhook.run(), stack)


def _keep(items: list[Any], item: object, stack: contextlib.AsyncExitStack) -> None:
    items.append(item)
    stack.callback(items.remove, item)


async def cancel(task: asyncio.Task[None]) -> None:
    """A library may swallow one cancellation, if it comes just as a wait of its own ends."""
    for _ in range(6):
        task.cancel()
        if (await asyncio.wait([task], timeout=0.5))[0]:
            return


def new_service(config: Config) -> Service:
    """One process on its own, or with `[nats]` a worker among others."""
    if not config.nats.servers:
        return Service(config)
    require("[nats]", "nats")
    from ultradian.server.cluster.worker import Worker

    return Worker(config)
