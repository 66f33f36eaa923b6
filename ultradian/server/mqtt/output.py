"""Alerts and updates to the MQTT broker."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from urllib.parse import quote

import msgspec

from ultradian.server.journal.deletion.tombstones import is_deleted
from ultradian.server.journal.records import Journal, StoredUpdate
from ultradian.stream.mqtt.paho_link import PahoLink, round_trip
from ultradian.stream.mqtt.probe import Permission
from ultradian.stream.mqtt.source import MqttSource

UPDATE_ROOT = "ultradian-updates"
PROBE_TOPIC = f"{UPDATE_ROOT}/probe"  # of two levels, so that no filter for a subject or a kind covers it
_PROBE_PAYLOAD = '{"subject": "(service)", "kind": "probe"}'
_UNLISTED_TOPIC = "ultradian-probe"  # no ACL has cause to allow it
_PROBE_EVERY_S = 300.0
_FIRST_RETRY_S = 2.0
_LONGEST_RETRY_S = 60.0
_CONFIRM_UPDATE_EVERY_S = 20.0
_MOST_HANG_UPS = 3
_KEPT_ALERTS = 1000
_ALERTS_PER_READ = 100


def _topic(update: StoredUpdate) -> str:
    return f"{UPDATE_ROOT}/{quote(update.subject, safe=' ()@')}/{update.kind}"


class _Cursor(msgspec.Struct):
    """How far the journal's alerts have been sent. A subject whose alert was refused stays behind, alone."""

    offset: int
    behind: dict[str, int] = {}


class AlertOutput:
    """Sends each subject's alerts in order, and keeps each until the broker has acknowledged it."""

    def __init__(self, journal: Journal, key: str, remember: Callable[[str, str], None]) -> None:
        """The cursor is stored under `key`. With none stored, it begins after the newest alert."""
        self._journal = journal
        self._remember = partial(remember, key)
        self._saved = journal.value(key)
        newest = max((offset for offset, _ in journal.alerts(limit=1)), default=0)
        self._cursor = msgspec.json.decode(self._saved, type=_Cursor) if self._saved else _Cursor(newest)
        self._cursor.offset = min(self._cursor.offset, newest)  # a salvaged journal may be shorter
        self._save()
        # Both are sets in order of arrival. An alert comes by `offer` and by the journal, and either may be first.
        self._offered: dict[StoredUpdate, None] = {}
        self._sent: dict[StoredUpdate, None] = {}
        self._hang_ups: dict[str, int] = {}
        self._wake = asyncio.Event()
        self._retry_s = _FIRST_RETRY_S
        self._next_retry = 0.0
        self.refusals: dict[str, str] = {}  # the broker's reason, by subject
        self.has_been_accepted = False  # by a broker that could have refused

    def offer(self, alert: StoredUpdate) -> None:
        if alert not in self._sent:
            _add_bounded(self._offered, alert)
        self._wake.set()

    async def run(self, link: PahoLink) -> None:
        """Send for as long as this connection lasts."""
        while True:
            self._wake.clear()
            offered = list(self._offered)
            is_retry = time.monotonic() >= self._next_retry
            if is_retry:
                self._next_retry = time.monotonic() + self._retry_s
                self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S) if self.refusals else _FIRST_RETRY_S
                for subject in list(self._cursor.behind):
                    await self._catch_up(link, subject)
            await self._send_stored(link)
            await self._send_unstored(link, offered, is_retry)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_FIRST_RETRY_S):
                    await self._wake.wait()

    async def _stored_alerts(self, after: int) -> AsyncIterator[tuple[int, StoredUpdate]]:
        """Each with its offset, to the end of the journal."""
        while True:
            page = await asyncio.to_thread(self._journal.alerts, after, None, _ALERTS_PER_READ)
            if not page:
                return
            for offset, alert in page:
                yield offset, alert
                after = offset

    async def _send_stored(self, link: PahoLink) -> None:
        cursor = self._cursor
        async for offset, alert in self._stored_alerts(cursor.offset):
            if alert.subject not in cursor.behind and not await self._send(link, alert):
                cursor.behind[alert.subject] = cursor.offset
            self._offered.pop(alert, None)
            cursor.offset = offset
            self._save()

    async def _catch_up(self, link: PahoLink, subject: str) -> None:
        """Try again from the subject's alert that was refused."""
        behind = self._cursor.behind
        async for offset, alert in self._stored_alerts(behind[subject]):
            if alert.subject == subject and not await self._send(link, alert):
                self._save()
                return
            behind[subject] = offset
        del behind[subject]
        self.refusals.pop(subject, None)  # it may have been deleted, with the alert that was refused
        self._save()

    async def _send_unstored(self, link: PahoLink, offered: list[StoredUpdate], is_retry: bool) -> None:
        """Those that were offered before the journal was read to its end, and were not in it: the disk is full."""
        held_up = set(self._cursor.behind) | (set() if is_retry else set(self.refusals))
        for alert in offered:
            if alert in self._offered and alert.subject not in held_up:
                if await self._send(link, alert):
                    self._offered.pop(alert, None)
                else:
                    held_up.add(alert.subject)

    async def _send(self, link: PahoLink, alert: StoredUpdate) -> bool:
        """False if the broker refuses it."""
        if alert in self._sent:
            return True
        subject = alert.subject
        if is_deleted(self._journal, alert):
            return True
        hang_ups = self._hang_ups.get(subject, 0)
        if hang_ups >= _MOST_HANG_UPS:
            self._hang_ups[subject] = hang_ups - 1  # one more try at the next retry
            self.refusals[subject] = "it hangs up"
            return False
        self._hang_ups[subject] = hang_ups + 1  # unless the answer comes
        refusal = None
        if link.best_qos:
            refusal = await link.publish_confirmed(_topic(alert), alert.json)
        else:
            link.publish(_topic(alert), alert.json)
            await round_trip(link.client)
        del self._hang_ups[subject]
        if refusal:
            self.refusals[subject] = refusal
            return False
        self.refusals.pop(subject, None)
        self.has_been_accepted |= link.has_reason_codes and bool(link.best_qos)
        _add_bounded(self._sent, alert)
        return True

    def _save(self) -> None:
        text = msgspec.json.encode(self._cursor).decode()
        if text != self._saved:
            self._saved = text
            self._remember(text)


def _add_bounded(alerts: dict[StoredUpdate, None], alert: StoredUpdate) -> None:
    alerts[alert] = None
    if len(alerts) > _KEPT_ALERTS:
        del alerts[next(iter(alerts))]


class MqttOutput:
    """Alerts wait for a broker that is away. Other updates do not: the websocket's `after` is there for that."""

    def __init__(self, source: MqttSource, alerts: AlertOutput, everything: bool) -> None:
        self._source = source
        self._alerts = alerts
        self._everything = everything
        self._permission = Permission.GRANTED
        self._next_confirmation: dict[str, float] = {}
        self._refused_updates: dict[str, tuple[str, float]] = {}  # by subject: the reason, and until when it counts
        self.jobs = (self._check_publishing, alerts.run)

    @property
    def refusal(self) -> str | None:
        """The broker's reason, while it refuses something that we publish. For any thread."""
        now = time.monotonic()
        reasons = list(self._alerts.refusals.copy().values())
        reasons += [reason for reason, until in self._refused_updates.copy().values() if now < until]
        if self._permission is Permission.DENIED:
            reasons.append("Not authorized")
        return next(iter(reasons), None)

    @property
    def is_unverified(self) -> bool:
        return self._permission is Permission.UNKNOWN

    def offer(self, updates: Sequence[StoredUpdate]) -> None:
        link = self._source.link
        for update in updates:
            if update.kind == "alert":
                self._alerts.offer(update)
            elif self._everything and link:
                self._send(link, update)

    def _send(self, link: PahoLink, update: StoredUpdate) -> None:
        """With QoS 0, but now and then with QoS 1, to hear whether the broker takes this subject's updates."""
        now = time.monotonic()
        if link.has_reason_codes and link.best_qos and now >= self._next_confirmation.get(update.subject, 0.0):
            self._next_confirmation[update.subject] = now + _CONFIRM_UPDATE_EVERY_S
            answer = link.publish_confirmed(_topic(update), update.json)
            answer.add_done_callback(partial(self._note_answer, update.subject))
        else:
            link.publish(_topic(update), update.json)

    def _note_answer(self, subject: str, answer: asyncio.Future[str | None]) -> None:
        if answer.exception():
            return
        reason = answer.result()
        if reason:
            self._refused_updates[subject] = (reason, time.monotonic() + _PROBE_EVERY_S)
        else:
            self._refused_updates.pop(subject, None)

    async def _check_publishing(self, link: PahoLink) -> None:
        """Find a denial before the first alert does. Subscribers are spared the probe where the broker allows all."""
        probe = self._source.write_probe
        wait_s = _FIRST_RETRY_S
        while True:
            permission = await probe.check(link, _UNLISTED_TOPIC, "")
            if permission is not Permission.GRANTED:
                permission = await probe.check(link, PROBE_TOPIC, _PROBE_PAYLOAD)
            # An ACL may allow the alerts' topics and not the probe's. Then only the alerts themselves can tell.
            if self._permission is Permission.DENIED and self._alerts.has_been_accepted:
                self._permission = Permission.GRANTED
                return
            self._permission = permission
            self._alerts.has_been_accepted = False
            await asyncio.sleep(_PROBE_EVERY_S if permission is Permission.GRANTED else wait_s)
            wait_s = min(2 * wait_s, _LONGEST_RETRY_S)
