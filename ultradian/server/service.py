"""Starts the parts of the service, and stops them in an order that loses nothing."""

import asyncio
import contextlib
import gc
import json
import logging
import signal
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Hashable, Sequence
from functools import partial
from typing import Any

from fastapi import FastAPI

from ultradian.online.pipeline.warm_up import warm_up
from ultradian.server.admin.deleting import Deleter
from ultradian.server.admin.parts import Parts, Start
from ultradian.server.admin.reloading import Reloader, check_addresses
from ultradian.server.config import Config, Webhook
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.engine import Engine
from ultradian.server.faults import Fault
from ultradian.server.journal.records import Batch, StoredUpdate
from ultradian.server.journal.sqlite.journal import REPLICA_KEY, SqliteJournal
from ultradian.server.journal.store import Acknowledgement
from ultradian.server.last_words import LastWords, take_last_words
from ultradian.server.mqtt.client import MqttClient
from ultradian.server.notify.courier import Courier
from ultradian.server.notify.heartbeat import Heartbeat, heartbeat_endpoint
from ultradian.server.notify.markers import MarkerOutput
from ultradian.server.notify.pager import Pager
from ultradian.server.notify.silences import Silences
from ultradian.server.notify.systemd import tell_systemd
from ultradian.server.notify.webhooks import WebhookSender, note_new_webhooks
from ultradian.server.supervisor import FAILED_STATUS, Supervisor
from ultradian.server.web.access import Tokens
from ultradian.server.web.app import build_app
from ultradian.server.web.hub import Hub
from ultradian.server.web.listener import WebServer, dashboard_address, listen, tls_files
from ultradian.server.web.metrics import ServiceMetrics
from ultradian.stream.delivery import Receiver
from ultradian.stream.lsl.discovery import LslSource

log = logging.getLogger(__name__)

_RESTARTED_ALERT_S = 600.0
_THREAD_SWITCH_S = 0.0005  # the event loop needs the interpreter after each system call, and must not wait 5 ms
_GC_THRESHOLD_OBJECTS = 30_000  # the engine collects sooner, when it is idle
_CANCEL_TRIES = 6
_CANCEL_WAIT_S = 0.5
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


class Service:
    """The monitor as one process: journal, engine, sources, outputs and web server.

    Each part that is started leaves its stop on an exit stack, so they stop in the reverse order: the sources before
    the engine, and the engine before the journal. A cluster's `Worker` overrides `_open` and `_start_parts`.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._hub = Hub()
        self._mqtt: MqttClient | None = None
        self._web: WebServer | None = None
        self._supervisor: Supervisor | None = None
        self._threads: list[threading.Thread] = []  # these and the tasks must keep running
        self._tasks: list[asyncio.Task[None]] = []
        self._outputs: list[MqttClient | MarkerOutput] = []
        self._webhooks: list[WebhookSender] = []
        self._followers: list[Callable[[], Awaitable[None]]] = []  # each brings a part into line after a reload
        self._last_words: LastWords | None = None
        self._started = time.monotonic()

    async def run(self, on_ready: Callable[[str], None], own_signals: bool = True) -> None:
        """Serve until `stop`, or with `own_signals` until a signal. `on_ready` is given the dashboard's address."""
        server = self._config.file.server
        # Whatever can be refused is refused before anything is opened.
        tokens = Tokens.from_environment(server.host)
        tls = tls_files(self._config)
        check_addresses(self._config)

        sys.setswitchinterval(_THREAD_SWITCH_S)
        is_reload_wanted = asyncio.Event()
        if own_signals and self._config.path:  # without a file, a closed terminal ends the service
            _set_on_hang_up(is_reload_wanted)
        async with contextlib.AsyncExitStack() as stack:
            warm_up()
            await self._open(stack)
            reloader = Reloader(self._dispatcher, self._follow_config)
            deleter = Deleter(self._dispatcher, self._journal, self._erase_elsewhere)
            listener = stack.enter_context(listen(server))
            pager = self._start_pager(stack)
            supervisor = self._start_engine(pager, stack)
            await self._start_parts(stack)
            self._keep_running(self._wanted_heartbeat, stack)
            self._start("listener for SIGHUP", reloader.reload_on(is_reload_wanted), stack)
            self._start("eraser", deleter.run(), stack)
            stack.callback(supervisor.expect_stop)
            stack.callback(self.engine.switchboard.shut_down)  # before the parts whose stop can take a while
            self._web = WebServer(self._new_app(tokens, pager, reloader, deleter), tls)
            if own_signals:
                _take_over_process(self._web)
            port = listener.getsockname()[1]
            on_ready(dashboard_address(server.host, port, has_tls=tls is not None))
            tell_systemd("READY=1")
            await self._web.serve([listener])
            log.info("Stopping.")
        if supervisor.has_failed:
            raise SystemExit(FAILED_STATUS)

    def stop(self) -> None:
        """Have `run` stop everything and return. Any thread may call it."""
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
        """Further metrics, as (help, value) by name. Only a worker has any."""
        return {}

    def _new_app(self, tokens: Tokens, pager: Pager, reloader: Reloader, deleter: Deleter) -> FastAPI:
        engine = self.engine
        metrics = ServiceMetrics(
            snapshots=engine.snapshots,
            load=engine.load,
            store=engine.store,
            problems=engine.problems,
            hub=self._hub,
            more_gauges=self.gauges,
        )
        return build_app(
            config=self._config,
            tokens=tokens,
            store=engine.store,
            dispatcher=self._dispatcher,
            hub=self._hub,
            pager=pager,
            reloader=reloader,
            deleter=deleter,
            problems=engine.problems,
            metrics_registry=metrics.registry(),
            troubles=self.troubles,
        )

    def _stopped_parts(self) -> list[str]:
        threads = [f"the {thread.name} thread has stopped" for thread in self._threads.copy() if not thread.is_alive()]
        tasks = [f"the {task.get_name()} has stopped" for task in self._tasks.copy() if task.done()]
        return threads + tasks

    def _faults(self) -> list[Fault]:
        """The faults of this process's parts, which become alerts in the journal."""
        mqtt = self._mqtt
        faults = [*(mqtt.faults if mqtt else ()), *self.engine.problems.faults, *self.engine.switchboard.faults]
        faults += filter(None, (webhook.courier.fault for webhook in self._webhooks.copy()))
        if self._last_words and time.monotonic() - self._started < _RESTARTED_ALERT_S:
            alert = self._last_words.alert
            faults.append(Fault("service-restarted", "warning", f"It runs again. At {alert.time}: {alert.message}"))
        return faults

    def _urgent_faults(self) -> list[Fault]:
        """The faults that keep alerts out of the journal, and so go straight to the webhooks."""
        return []

    def _publish(self, updates: Sequence[StoredUpdate], acknowledgements: Sequence[Acknowledgement]) -> None:
        """On the event loop, after a commit: updates go to clients and outputs, and acknowledgements to senders."""
        if updates:
            self._hub.publish(updates)
            for output in self._outputs:
                output.offer(updates)
        alerts = [update for update in updates if update.kind == "alert"]
        if alerts:
            for alert in alerts:
                log.info("Alert: %s", alert.json)
            for webhook in self._webhooks:
                webhook.offer(alerts)
        for acknowledge in acknowledgements:
            acknowledge()
        for update in updates:
            if update.kind == "quality" and (message := json.loads(update.json)["message"]):
                log.warning("About the signal of %r: %s", update.subject, message)

    async def _open(self, stack: contextlib.AsyncExitStack) -> None:
        """Open the journal, and bring a new engine to where it ends."""
        journal = stack.enter_context(contextlib.closing(SqliteJournal(self._config.data)))
        self._journal = journal
        loop = asyncio.get_running_loop()
        if journal.value(REPLICA_KEY):
            log.warning("%s was a worker's replica. From now on it is a store of its own.", self._config.data)
            journal.commit(Batch(values=[(REPLICA_KEY, "")]))
        self.engine = Engine(
            self._config,
            journal,
            publish=lambda updates, stored: loop.call_soon_threadsafe(self._publish, updates, stored),
            broker_trouble=lambda: self._mqtt.trouble if self._mqtt else None,
            faults=self._faults,
        )
        self._dispatcher = Dispatcher(self.engine, Silences(journal))
        # Before recovery, whose alerts they must send too.
        note_new_webhooks(self._config.file.webhooks, journal, self.engine.committer.batch)
        self._heed_last_words()
        stack.push_async_callback(asyncio.to_thread, self.engine.switchboard.close)  # if the engine dies, or never runs
        self.engine.recover()

    async def _erase_elsewhere(self, subject_digest: str) -> None:
        """Erase a deleted subject from wherever it is stored beside the data folder. Only a worker has such a place."""

    def _heed_last_words(self) -> None:
        """If an estimator hung the last run, keep it from that subject."""
        self._last_words = take_last_words(self._config.data)
        if self._last_words and self._last_words.culprit:
            subject, estimator = self._last_words.culprit
            self.engine.subjects.bar(subject, estimator)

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

    def _start_pager(self, stack: contextlib.AsyncExitStack) -> Pager:
        pager = Pager([])
        stack.callback(pager.close)

        def wanted() -> dict[Hashable, Start]:
            hooks = self._config.file.webhooks
            return {hooks: lambda _: pager.use([self._new_courier(*each) for each in enumerate(hooks, 1)])}

        self._keep_running(wanted, stack)
        return pager

    def _wanted_heartbeat(self) -> dict[Hashable, Start]:
        file = self._config.file
        return {(file.heartbeat_address, file.heartbeat_every): self._start_heartbeat}

    def _start_heartbeat(self, stack: contextlib.AsyncExitStack) -> None:
        file = self._config.file
        if endpoint := heartbeat_endpoint(file):
            heartbeat = Heartbeat(endpoint, file.heartbeat_every, lambda: not self.troubles(), self.engine.problems)
            heartbeat.start()
            stack.callback(heartbeat.stop)

    def _keep_running(self, wanted: Callable[[], dict[Hashable, Start]], stack: contextlib.AsyncExitStack) -> None:
        """Have the parts run that `wanted` gives, now and after each reload, until `stack` closes."""
        parts = Parts(wanted, lambda: asyncio.wrap_future(self.engine.submit(lambda _: None)))
        stack.push_async_callback(parts.close)
        parts.start()
        _keep(self._followers, parts.follow_config, stack)

    async def _follow_config(self) -> None:
        for follow in self._followers.copy():
            await follow()
        if self._mqtt:
            await self._mqtt.read_only(self._config.file.mqtt.subjects)

    async def _start_parts(self, stack: contextlib.AsyncExitStack) -> None:
        """Start the sources and the outputs that are configured."""
        if self._config.file.mqtt.url:
            self._start_mqtt(self.engine, stack)
        if self._config.file.lsl.scope != "off":
            self._start_lsl(self.engine, stack)
        self._start_markers()
        self._start_webhooks(stack)

    def _start(self, name: str, job: Coroutine[Any, Any, None], stack: contextlib.AsyncExitStack) -> asyncio.Task[None]:
        """Start a task that should run until `stack` closes. If it ends sooner, the supervisor sees that."""
        task = asyncio.create_task(job, name=name)
        task.add_done_callback(_log_failure)
        stack.push_async_callback(cancel, task)
        _keep(self._tasks, task, stack)
        return task

    def _start_mqtt(self, receiver: Receiver, stack: contextlib.AsyncExitStack) -> None:
        def wanted() -> dict[Hashable, Start]:
            mqtt = self._config.file.mqtt  # its `subjects` can change without a new connection
            return {(repr(mqtt.mappings), mqtt.publish): partial(self._connect_mqtt, receiver)}

        self._keep_running(wanted, stack)

    def _connect_mqtt(self, receiver: Receiver, stack: contextlib.AsyncExitStack) -> None:
        self._mqtt = MqttClient(self._config, self.engine.journal, receiver, self._remember)
        stack.callback(setattr, self, "_mqtt", None)
        self._start("MQTT client", self._mqtt.run(), stack)
        _keep(self._outputs, self._mqtt, stack)

    def _remember(self, key: str, value: str) -> None:
        """Store a small value with the next commit, such as how far a webhook has got."""
        self.engine.submit(lambda batch: batch.values.append((key, value)))

    def _start_lsl(self, receiver: Receiver, stack: contextlib.AsyncExitStack) -> None:
        config = self._config
        assert config.file.lsl.scope != "off"
        source = LslSource(config.file.lsl.scope, config.routes(), config.default_target, receiver)
        source.start()
        stack.push_async_callback(asyncio.to_thread, source.stop)
        _keep(self._threads, source, stack)
        _keep(self._followers, lambda: asyncio.to_thread(source.reroute, config.routes()), stack)

    def _start_markers(self) -> None:
        lsl = self._config.file.lsl
        if lsl.scope != "off" and lsl.markers:
            self._outputs.append(MarkerOutput(lsl.scope, f"ultradian-{self.engine.journal.identity}"))

    def _new_courier(self, number: int, hook: Webhook) -> Courier:
        return Courier(number, hook, self._dispatcher.silences, self.engine.problems)

    def _start_webhooks(self, stack: contextlib.AsyncExitStack) -> None:
        def wanted() -> dict[Hashable, Start]:
            hooks = enumerate(self._config.file.webhooks, 1)
            return {(number, hook): partial(self._start_webhook, number, hook) for number, hook in hooks}

        self._keep_running(wanted, stack)

    def _start_webhook(self, number: int, hook: Webhook, stack: contextlib.AsyncExitStack) -> None:
        webhook = WebhookSender(hook, self._new_courier(number, hook), self.engine.store, self._remember)
        webhook.start()
        stack.push_async_callback(asyncio.to_thread, webhook.stop)
        _keep(self._threads, webhook, stack)
        _keep(self._webhooks, webhook, stack)


def _set_on_hang_up(event: asyncio.Event) -> None:
    """On SIGHUP, which Windows does not have."""
    if sys.platform != "win32":
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, event.set)


def _take_over_process(web: WebServer) -> None:
    """For a service that has the process to itself: stop on a signal, and tune the garbage collector."""
    gc.freeze()  # a full collection of everything imported would stall all subjects for a tenth of a second
    gc.set_threshold(_GC_THRESHOLD_OBJECTS)
    for number in _STOP_SIGNALS:
        signal.signal(number, web.handle_exit)


def _log_failure(task: asyncio.Task[None]) -> None:
    if not task.cancelled() and task.exception():
        log.error("The %s has stopped.", task.get_name(), exc_info=task.exception())


def _keep(items: list[Any], item: object, stack: contextlib.AsyncExitStack) -> None:
    """Have `item` in `items` until `stack` closes."""
    items.append(item)
    stack.callback(items.remove, item)


async def cancel(task: asyncio.Task[None]) -> None:
    """Cancel until it ends. A library may swallow one cancellation, if it comes just as a wait of its own ends."""
    for _ in range(_CANCEL_TRIES):
        task.cancel()
        await asyncio.wait([task], timeout=_CANCEL_WAIT_S)
        if task.done():
            return
