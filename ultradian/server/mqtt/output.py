"""Alerts and updates to the MQTT broker."""

from collections import deque
from collections.abc import Sequence
from urllib.parse import quote

from ultradian.server.journal import StoredUpdate
from ultradian.stream.mqtt import MqttSource

UPDATE_ROOT = "ultradian-updates"


class MqttOutput:
    """Alerts wait for a broker that is away. Other updates do not: the websocket's `after` is there for that."""

    def __init__(self, source: MqttSource, everything: bool) -> None:
        self._source, self._everything = source, everything
        self._waiting: deque[StoredUpdate] = deque(maxlen=1000)

    def offer(self, updates: Sequence[StoredUpdate]) -> None:
        self._waiting.extend(update for update in updates if update.kind == "alert")
        while self._waiting and self._send(self._waiting[0], 1):
            self._waiting.popleft()
        for update in updates if self._everything else ():
            if update.kind != "alert":
                self._send(update, 0)

    def _send(self, update: StoredUpdate, qos: int) -> bool:
        return self._source.publish(
            f"{UPDATE_ROOT}/{quote(update.subject, safe=' ()@')}/{update.kind}", update.json, qos
        )
