"""Gives each update its subject, session, `seq` and `time`."""

import math
from collections.abc import Iterable
from datetime import tzinfo

import msgspec

from ultradian.online.pipeline.ledger import Ledger
from ultradian.stream.timing.timeline import Timeline
from ultradian.stream.timing.zones import iso_time, local_time
from ultradian.updates import CLASSES, Alert, Update

TIME_DIGITS = 6
_BUILT_IN_UPDATES = frozenset(CLASSES.values())


class Stamper:
    """Knows where a subject stands: in its count of updates, in its session, and on the wall clock."""

    timeline: Timeline  # these two come with the settings
    zone: tzinfo

    def __init__(self, subject: str, checks_json: bool) -> None:
        self.subject = subject
        self.ledger = Ledger()
        self.now = math.inf  # the Unix time at which the last packet came
        self._checks_json = checks_json

    @property
    def in_session(self) -> bool:
        session = self.ledger.session
        return session is not None and not session.ended

    def present_s(self) -> float:
        """The session time at which the data now end."""
        return self.timeline.latest_s() if self.in_session else self.ledger.now_s

    def stamp(self, update: Update, signal: str = "") -> float:
        """Date the update by the clock of `signal`, and give its Unix time. One that cannot be sent takes no number."""
        ledger = self.ledger
        if type(update) not in _BUILT_IN_UPDATES:
            _make_plain(update)
        update.subject = self.subject
        update.t = round(update.t, TIME_DIGITS)
        unix_time = self.now
        if session := ledger.session:
            unix_time = session.start + update.t if session.ended else self.timeline.unix_time(signal, update.t)
            update.session = session.id
            update.time = iso_time(unix_time, self.zone)
        if self._checks_json:
            msgspec.json.encode(update)
        ledger.seq += 1
        update.seq = ledger.seq
        return unix_time

    def announce(self, alerts: Iterable[Alert], now: float) -> list[Update]:
        """Number and date alerts that the data did not cause."""
        announced: list[Update] = []
        for alert in alerts:
            alert.wall_time = local_time(now, self.zone).isoformat(timespec="seconds")
            self.stamp(alert)
            alert.time = alert.time or alert.wall_time
            announced.append(alert)
        return announced


def _make_plain(update: Update) -> None:
    """A laboratory's estimator may leave NumPy's numbers and arrays in its update, which JSON cannot hold."""
    for name, value in msgspec.structs.asdict(update).items():
        setattr(update, name, msgspec.to_builtins(value, enc_hook=lambda array: array.tolist()))
