"""All references on one session."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pkgutil import resolve_name
from zoneinfo import ZoneInfo

from ultradian.offline.recorded import Recorded
from ultradian.offline.reference import Rows
from ultradian.offline.reference.batch import BatchSession
from ultradian.online.measure import Measure
from ultradian.online.registry import all_measures
from ultradian.online.settings import Settings
from ultradian.stream.channels import select
from ultradian.stream.packets import Data, Samples


def reference_updates(recorded: Recorded, settings: Settings) -> Rows:
    """What every measure should give. One that has no reference gives nothing, and so fails `validate`."""
    session = BatchSession(recorded, settings)
    rows = _dated(recorded.gaps, recorded.start, settings)
    for measure in all_measures():
        rows += reference_of(measure, session)
    return rows


def reference_of(measure: Measure, session: BatchSession) -> Rows:
    """A row's `kind` may be left out, for the measure's first."""
    if measure.reference is None:
        return []
    reference = resolve_name(measure.reference) if isinstance(measure.reference, str) else measure.reference
    first_kind = next(iter(measure.kinds))
    rows = [{"kind": first_kind, **row} for row in reference(session.settings.of(measure), session)]
    return _dated(rows, session.recorded.start, session.settings)


def _dated(rows: Rows, start: float, settings: Settings) -> Rows:
    """With `session` and `time`, for a subject's first session and a clock that `keeps_time`."""
    zone = ZoneInfo(settings.timezone)
    began = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=start)
    session = f"{began.astimezone(zone):%Y%m%dT%H%M%S}"
    return [
        row | {"session": session, "time": (began + timedelta(seconds=float(row["t"]))).astimezone(zone).isoformat()}
        for row in rows
    ]


def keeps_time(packets: Iterable[Data], settings: Settings) -> bool:
    """False if the stamps drift or step away from the count of samples. `time` then follows them, and not `t`."""
    timeline = settings.new_timeline()
    for packet in packets:
        if isinstance(packet, Samples):
            packet = select(packet, settings.eeg if packet.signal == "eeg" else settings.accel)
        for signal, _ in timeline.push(packet):
            start = timeline.state.start
            now_s = timeline.latest_s()
            if signal and start is not None and timeline.unix_time(signal, now_s) != start + now_s:
                return False
    return True
