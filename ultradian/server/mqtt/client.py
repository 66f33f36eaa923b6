"""The service's one connection to its broker: packets in, and alerts or updates out."""

import asyncio
import contextlib
import json
from collections.abc import Callable, Iterator, Sequence

from ultradian.errors import listed
from ultradian.server.config import Config
from ultradian.server.faults import Fault
from ultradian.server.journal.records import Journal, StoredUpdate
from ultradian.server.mqtt.output import PROBE_TOPIC, UPDATE_ROOT, AlertOutput, MqttOutput
from ultradian.stream.delivery import Receiver
from ultradian.stream.mqtt.filters import EVERY_SUBJECT, Filters, subject_filter
from ultradian.stream.mqtt.intake import Intake
from ultradian.stream.mqtt.mappings import BUILT_IN
from ultradian.stream.mqtt.messages import TOPIC_ROOT
from ultradian.stream.mqtt.paho_link import PahoLink
from ultradian.stream.mqtt.source import MqttSource

_SUBSCRIBING_S = 5.0


class MqttClient:
    """Joins the MQTT source and output, and puts what they find into words for the operator.

    It lives on the event loop. `trouble`, `risk` and `faults` may be read from any thread.
    """

    def __init__(
        self, config: Config, journal: Journal, receiver: Receiver, remember: Callable[[str, str], None]
    ) -> None:
        """`remember(key, value)` stores a small value soon, for `journal.value` to give after a restart."""
        mqtt = config.file.mqtt
        self._mqtt = mqtt
        self._remember = remember
        self._client_id = "-".join(filter(None, ("ultradian", journal.identity, config.nats.site)))
        self._source = MqttSource(
            config.broker(),
            self._client_id if mqtt.persistent else None,
            Filters(mqtt.subjects, mqtt.mappings),
            Intake(mqtt.mappings, receiver, config.data),
            receiver,
        )
        self._filters_key = f"mqtt filters {config.nats.site}".strip()
        self._earlier_filters = _earlier_filters(journal, self._filters_key)
        self._output: MqttOutput | None = None
        cursor_key = f"mqtt alerts {config.nats.site}".strip()
        if mqtt.publish != "off":
            alerts = AlertOutput(journal, cursor_key, remember)
            self._output = MqttOutput(self._source, alerts, everything=mqtt.publish == "updates")
        elif journal.value(cursor_key):
            remember(cursor_key, "")  # or turning it on again would send every alert since

    async def run(self) -> None:
        await self._source.run([self._drop_earlier_filters, *(self._output.jobs if self._output else ())])

    async def read_only(self, subjects: Sequence[str]) -> None:
        """Go on with these as `mqtt.subjects`, on the same connection. It waits a while for the broker to agree."""
        earlier = self._source.filters.all
        filters = Filters(subjects, self._mqtt.mappings)
        if filters.all != earlier:
            self._earlier_filters = sorted({*self._earlier_filters, *earlier, *filters.all})
            self._remember(self._filters_key, json.dumps(self._earlier_filters))
            self._source.change_filters(filters)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._source.has_subscribed.wait(), _SUBSCRIBING_S)

    @property
    def trouble(self) -> str | None:
        """Why no input can come from the broker, if none can. It completes the sentence "There is ..."."""
        return self._source.trouble

    @property
    def risk(self) -> str | None:
        """Why input can be lost although it comes. This is for /healthz, and unlike `trouble` excuses no silence."""
        if self._source.takeovers.is_contested:
            return "another monitor keeps taking over this one's session at the broker"
        if self._source.at_qos_0 and self._mqtt.persistent:
            return "the broker grants only QoS 0, so messages can be lost"
        return None

    @property
    def faults(self) -> list[Fault]:
        """What else the operator must be told of."""
        return [*self._connection_faults(), *self._reading_faults(), *self._publishing_faults()]

    def offer(self, updates: Sequence[StoredUpdate]) -> None:
        """Every update as it is published, including those that a full disk keeps out of the journal."""
        if self._output:
            self._output.offer(updates)

    async def _drop_earlier_filters(self, link: PahoLink) -> None:
        filters = self._source.filters.all
        if self._mqtt.persistent and self._earlier_filters != filters:
            await self._source.unsubscribe(link, self._earlier_filters)
            self._remember(self._filters_key, json.dumps(filters))
            self._earlier_filters = filters

    def _connection_faults(self) -> Iterator[Fault]:
        source = self._source
        if source.takeovers.is_contested:
            yield Fault(
                "mqtt-takeover",
                "critical",
                f"Another client keeps connecting to {source.broker} as {self._client_id}, and gets messages that this "
                "monitor then lacks. It is probably serving a copy of this data folder. Stop it, and run "
                "`ultradian identity --new --data DIR` on the copy.",
            )
        elif source.takeovers.is_unstable:
            yield Fault(
                "mqtt-unstable",
                "critical",
                f"The connection to {source.broker} keeps ending. Look for the cause in the broker's log, and for "
                "another client with this monitor's id or account.",
            )
        if source.at_qos_0:
            yield Fault(
                "mqtt-qos-0",
                "critical" if self._mqtt.persistent else "warning",
                f"The broker {source.broker} grants only QoS 0, so whatever is sent while the monitor is away or "
                "behind is lost. Allow QoS 1 (max_qos in mosquitto).",
            )

    def _reading_faults(self) -> Iterator[Fault]:
        source = self._source
        denied = source.refused | source.read_probe.denied
        if denied.issuperset(source.filters.own):
            return  # that is `trouble`
        if "mappings" not in self._mqtt.model_fields_set:  # nobody asked for the built-in ones
            denied -= {mapping.topic for mapping in BUILT_IN}
        if denied:
            yield Fault(
                "mqtt-read-denied",
                "critical",
                f"The broker {source.broker} does not let this account read {listed(sorted(denied))}. Allow it in the "
                "broker's ACL.",
            )
        if source.read_probe.is_unverified:
            yield Fault(
                "mqtt-read-unverified",
                "warning",
                f"It could not be verified that this account may read from {source.broker}: no data have come, and a "
                f"probe did not come back. Check that the broker's ACL lets it read {TOPIC_ROOT}/#. The first data "
                "will settle it.",
            )

    def _publishing_faults(self) -> Iterator[Fault]:
        broker = self._source.broker
        reason = self._output.refusal if self._output else None
        if reason:
            yield Fault(
                "mqtt-publish-denied",
                "critical",
                f"The broker {broker} refuses what this monitor publishes ({reason}). Let this account write "
                f"{UPDATE_ROOT}/# in the broker's ACL. Alerts are kept until then, and other updates are not.",
            )
        elif self._output and self._output.is_unverified:
            yield Fault(
                "mqtt-publish-unverified",
                "warning",
                f"Alerts may not reach {broker}: it does not say what it refuses, and a probe did not come back. Let "
                f"this account write {UPDATE_ROOT}/# and read {PROBE_TOPIC} in the broker's ACL.",
            )


def _earlier_filters(journal: Journal, key: str) -> list[str]:
    """What the session at the broker may hold. A store that kept no list gets the likely ones."""
    stored = journal.value(key)
    if stored:
        return json.loads(stored)
    subjects = [name for name in journal.subjects() if not set(name) & set("/+#")]
    return [EVERY_SUBJECT, *map(subject_filter, subjects), *(mapping.topic for mapping in BUILT_IN)]
