"""A dead man's switch: an outside service is called for as long as all is well, and raises the alarm if calls stop."""

import threading
from collections.abc import Callable

from ultradian.server.config import ConfigFile
from ultradian.server.notify.endpoint import Endpoint
from ultradian.server.problems import Problems

_TIMEOUT_S = 10.0
_LOOK_AGAIN_S = 1.0
_RETRY_S = 10.0


def heartbeat_endpoint(file: ConfigFile) -> Endpoint | None:
    address = file.heartbeat_address
    return None if address is None else Endpoint("heartbeat_url", address)


class Heartbeat(threading.Thread):
    """Calls the endpoint so often, but only while the service `is_healthy`."""

    def __init__(self, endpoint: Endpoint, every_s: float, is_healthy: Callable[[], bool], problems: Problems) -> None:
        super().__init__(daemon=True, name="heartbeat")
        self._endpoint = endpoint
        self._every_s = every_s
        self._is_healthy = is_healthy
        self._problems = problems
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        wait_s = 0.0
        while not self._stopping.wait(wait_s):
            if not self._is_healthy():
                wait_s = min(self._every_s, _LOOK_AGAIN_S)
            elif failure := self._endpoint.call(None, {}, _TIMEOUT_S):
                self._problems.tell(self._endpoint.name, f"a heartbeat was not taken: {failure.cause}.")
                wait_s = max(min(self._every_s, _RETRY_S), failure.retry_after_s)
            else:
                wait_s = self._every_s
