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
import time
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any

import uvicorn
from fastapi import FastAPI

from ultradian.errors import InputError
from ultradian.extras import require
from ultradian.online.warm_up import warm_up
from ultradian.server.config import Config, ServerConfig
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.engine import Engine
from ultradian.server.faults import Fault
from ultradian.server.journal.records import Batch, StoredUpdate
from ultradian.server.journal.sqlite_journal import REPLICA_KEY, SqliteJournal
from ultradian.server.journal.store import Acknowledgement
from ultradian.server.last_words import LastWords, take_last_words
from ultradian.server.mqtt.client import MqttClient
from ultradian.server.notify.courier import Courier, webhook_endpoint
from ultradian.server.notify.endpoint import Endpoint
from ultradian.server.notify.heartbeat import Heartbeat
from ultradian.server.notify.markers import MarkerOutput
from ultradian.server.notify.pager import Pager
from ultradian.server.notify.silences import Silences
from ultradian.server.notify.systemd import tell_systemd
from ultradian.server.notify.webhooks import WebhookSender
from ultradian.server.supervisor import FAILED_STATUS, Supervisor
from ultradian.server.web.access import Tokens, is_loopback
from ultradian.server.web.app import build_app
from ultradian.server.web.frames import FramesProtocol
from ultradian.server.web.hub import Hub
from ultradian.stream.delivery import Receiver
from ultradian.stream.lsl.discovery import LslSource

log = logging.getLogger(__name__)

_RESTARTED_ALERT_S = 600.0
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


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


def _web_options(app: FastAPI, tls: dict[str, Any]) -> uvicorn.Config:
    return uvicorn.Config(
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


def _address(host: str, port: int, has_tls: bool) -> str:
    """Where a browser on this machine finds the dashboard."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    host = f"[{host}]" if ":" in host else host
    return f"{'https' if has_tls else 'http'}://{host}:{port}/"


class Service:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._hub = Hub()
        self._mqtt: MqttClient | None = None
        self._web: _WebServer | None = None
        self._supervisor: Supervisor | None = None
        self._threads: list[threading.Thread] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._outputs: list[MqttClient | MarkerOutput] = []
        self._webhooks: list[WebhookSender] = []
        self._last_words: LastWords | None = None
        self._started = time.monotonic()

    async def run(self, on_ready: Callable[[str], None], own_signals: bool = True) -> None:
        """Serve until `stop`, or with `own_signals` until a signal. `on_ready` is given the dashboard's address."""
        config = self._config
        server = config.file.server
        tokens = Tokens.from_environment(server.host)
        tls = _tls_files(config)
        for number, hook in enumerate(config.file.webhooks, 1):
            webhook_endpoint(number, hook)  # a bad address is refused before anything is opened
        address = config.file.heartbeat_address
        heartbeat = Endpoint("heartbeat_url", address) if address is not None else None
        # The event loop needs the interpreter for a moment after each system call, and must not wait 5 ms for it.
        sys.setswitchinterval(0.0005)
        async with contextlib.AsyncExitStack() as stack:
            warm_up()
            await self._open(stack)
            listener = stack.enter_context(_listen(server))
            pager = Pager(self._new_couriers())
            stack.callback(pager.close)
            supervisor = self._start_engine(pager, stack)
            await self._start_parts(stack)
            if heartbeat:
                self._start_heartbeat(heartbeat, stack)
            stack.callback(supervisor.expect_stop)
            app = build_app(self._dispatcher, self._hub, pager, tokens, self.troubles, self.gauges)
            self._web = _WebServer(_web_options(app, tls))
            if own_signals:
                gc.freeze()  # a full collection of everything imported would stall all subjects for a tenth of a second
                gc.set_threshold(30_000)  # the engine collects sooner, when it is idle
                for number in _STOP_SIGNALS:
                    signal.signal(number, self._web.handle_exit)
            on_ready(_address(server.host, listener.getsockname()[1], bool(tls)))
            tell_systemd("READY=1")
            await self._web.serve([listener])
            log.info("Stopping.")
        if supervisor.has_failed:
            raise SystemExit(FAILED_STATUS)

    def stop(self) -> None:
        if self._web:
            self._web.should_exit = True

    def troubles(self) -> list[str]:
        """Why input cannot be received, analysed or stored. They name no subject."""
        reasons = [
            self.engine.store.trouble,
            (self._mqtt.trouble or self._mqtt.risk) if self._mqtt else None,
            *self._stopped_parts(),
            self._supervisor.trouble if self._supervisor else None,
        ]
        return [reason for reason in reasons if reason]

    def gauges(self) -> dict[str, tuple[str, float]]:
        return {}

    def _stopped_parts(self) -> list[str]:
        threads = [f"the {thread.name} thread has stopped" for thread in self._threads.copy() if not thread.is_alive()]
        return threads + [f"the {task.get_name()} has stopped" for task in self._tasks.copy() if task.done()]

    def _faults(self) -> list[Fault]:
        """Those of this process's parts, which become alerts in the journal."""
        mqtt = self._mqtt
        faults = [*(mqtt.faults if mqtt else ()), *self.engine.problems.faults]
        faults += filter(None, (webhook.courier.fault for webhook in self._webhooks))
        if self._last_words and time.monotonic() - self._started < _RESTARTED_ALERT_S:
            alert = self._last_words.alert
            faults.append(Fault("service-restarted", "warning", f"It runs again. At {alert.time}: {alert.message}"))
        return faults

    def _urgent_faults(self) -> list[Fault]:
        """Those that keep alerts out of the journal, and so go straight to the webhooks."""
        return []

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
        journal = stack.enter_context(contextlib.closing(SqliteJournal(self._config.data)))
        loop = asyncio.get_running_loop()
        if journal.value(REPLICA_KEY):
            log.warning("%s was a worker's replica. From now on it is a store of its own.", self._config.data)
            journal.commit(Batch(values=[(REPLICA_KEY, "")]))
        self.engine = Engine(
            self._config,
            journal,
            lambda updates, acknowledgements: loop.call_soon_threadsafe(self._publish, updates, acknowledgements),
            lambda: self._mqtt.trouble if self._mqtt else None,
            self._faults,
        )
        self._dispatcher = Dispatcher(self.engine, Silences(journal))
        self._webhooks = self._new_webhooks()  # before recovery, whose alerts they must send too
        self._heed_last_words()
        self.engine.recover()

    def _heed_last_words(self) -> None:
        self._last_words = take_last_words(self._config.data)
        if self._last_words and self._last_words.culprit:
            self.engine.subjects.bar(*self._last_words.culprit)

    def _start_engine(self, pager: Pager, stack: contextlib.AsyncExitStack) -> Supervisor:
        """The supervisor outlasts the engine, which may hang as it stops."""
        supervisor = Supervisor(self.engine, pager, self._stopped_parts, self._urgent_faults, self.stop)
        self._supervisor = supervisor
        self._started = time.monotonic()
        self.engine.start()
        self._threads.append(self.engine)
        supervisor.start()
        stack.callback(supervisor.stop)
        stack.push_async_callback(asyncio.to_thread, self.engine.stop)
        if self._last_words:
            pager.resolve(self._last_words.alert)
        return supervisor

    def _start_heartbeat(self, endpoint: Endpoint, stack: contextlib.AsyncExitStack) -> None:
        every_s = self._config.file.heartbeat_every
        heartbeat = Heartbeat(endpoint, every_s, lambda: not self.troubles(), self.engine.problems)
        heartbeat.start()
        stack.callback(heartbeat.stop)

    async def _start_parts(self, stack: contextlib.AsyncExitStack) -> None:
        if self._config.file.mqtt.url:
            self._start_mqtt(self.engine, stack)
        if self._config.file.lsl.scope != "off":
            self._start_lsl(self.engine, stack)
        self._start_markers()
        self._start_webhooks(self._webhooks, stack)

    def _start(self, name: str, job: Coroutine[Any, Any, None], stack: contextlib.AsyncExitStack) -> asyncio.Task[None]:
        """A part that should run until `stack` closes."""
        task = asyncio.create_task(job, name=name)
        task.add_done_callback(_log_failure)
        stack.push_async_callback(cancel, task)
        _keep(self._tasks, task, stack)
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
        stack.push_async_callback(asyncio.to_thread, source.stop)
        _keep(self._threads, source, stack)

    def _start_markers(self) -> None:
        lsl = self._config.file.lsl
        if lsl.scope != "off" and lsl.markers:
            self._outputs.append(MarkerOutput(lsl.scope, f"ultradian-{self.engine.journal.identity}"))

    def _new_couriers(self) -> list[Courier]:
        hooks = enumerate(self._config.file.webhooks, 1)
        return [Courier(number, hook, self._dispatcher.silences, self.engine.problems) for number, hook in hooks]

    def _new_webhooks(self) -> list[WebhookSender]:
        pairs = zip(self._config.file.webhooks, self._new_couriers(), strict=True)
        return [WebhookSender(hook, courier, self.engine.store, self._remember) for hook, courier in pairs]

    def _start_webhooks(self, webhooks: list[WebhookSender], stack: contextlib.AsyncExitStack) -> None:
        self._webhooks = webhooks
        stack.callback(setattr, self, "_webhooks", [])
        for webhook in webhooks:
            webhook.start()
            stack.push_async_callback(asyncio.to_thread, webhook.stop)
            _keep(self._threads, webhook, stack)


def _log_failure(task: asyncio.Task[None]) -> None:
    if not task.cancelled() and (error := task.exception()):
        log.error("The %s has stopped.", task.get_name(), exc_info=error)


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
