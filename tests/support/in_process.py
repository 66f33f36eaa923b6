"""The whole service on a thread of this process, which spares a test the start of another."""

import threading

from tests.support.processes import ServiceProcess, wait_until
from ultradian.server.config import Config
from ultradian.server.launch import new_service
from ultradian.stream.delivery import Delivery
from ultradian.stream.event_loop import run_async


class ServiceThread(ServiceProcess):
    """As with `serve --port --data`. It has no log of its own, and cannot be killed."""

    def start(self, healthy=True):
        config = Config.load(self.folder / "config.toml")
        server = config.file.server.model_copy(update={"port": self.port})
        config.file = config.file.model_copy(update={"server": server})
        config.data = self.data
        self.service = new_service(config)
        is_ready = threading.Event()
        running = self.service.run(lambda _: is_ready.set(), own_signals=False)
        self._thread = threading.Thread(target=run_async, args=[running], daemon=True)
        self._thread.start()
        wait_until(lambda: is_ready.is_set() and not (healthy and self.service.troubles()), "the service", 120)
        return self

    def stop(self):
        self.service.stop()
        self._thread.join(60)
        assert not self._thread.is_alive()

    def deliver(self, subject, packets, **options):
        """Straight to the engine, so not for a worker."""
        for packet in packets:
            self.service.engine.deliver(Delivery(subject, packet, **options))

    def reload(self, config):
        self.configure(config)
        return self.http.post("/api/reload")
