"""The service's one connection to its broker: packets in, and alerts or updates out."""

from collections.abc import Callable, Sequence

from ultradian.server.config import Config
from ultradian.server.faults import Fault
from ultradian.server.journal import Journal, StoredUpdate
from ultradian.server.mqtt.output import MqttOutput
from ultradian.stream.broker import Broker
from ultradian.stream.delivery import Receiver
from ultradian.stream.mqtt import MqttSource


class MqttClient:
    """Lives on the event loop. `trouble` and `faults` may be read from any thread."""

    def __init__(
        self, config: Config, journal: Journal, receiver: Receiver, remember: Callable[[str, str], None]
    ) -> None:
        """`remember(key, value)` stores a small value soon, for `journal.value` to give after a restart."""
        mqtt = config.file.mqtt
        client_id = "-".join(filter(None, ("ultradian", journal.identity, config.nats.site)))
        broker = Broker.from_url(mqtt.url or "", mqtt.ca_file and str(config.folder / mqtt.ca_file))
        self._source = MqttSource(
            broker, client_id if mqtt.persistent else None, mqtt.subjects, mqtt.mappings, receiver
        )
        self._output = MqttOutput(self._source, mqtt.publish == "updates") if mqtt.publish != "off" else None

    async def run(self) -> None:
        await self._source.run()

    @property
    def trouble(self) -> str | None:
        """Why no input can come from the broker, if none can. It completes the sentence "There is ..."."""
        return self._source.trouble

    @property
    def faults(self) -> list[Fault]:
        """What else the operator must be told of."""
        return []

    def offer(self, updates: Sequence[StoredUpdate]) -> None:
        """Every update as it is published, including those that a full disk keeps out of the journal."""
        if self._output:
            self._output.offer(updates)
