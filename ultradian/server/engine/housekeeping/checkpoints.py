"""When a subject's state is saved, so that a restart has little to replay."""

from typing import NamedTuple

from ultradian.server.engine.subject import Subject

_MOST_UNSAVED_PACKETS = 5000
_MOST_UNSAVED_UPDATES = 4000
_PATIENCE_IN_A_BURST = 1.2  # a burst of packets goes first


class _Last(NamedTuple):
    """When a checkpoint was last asked for, and the subject's last input and update then."""

    time: float
    number: int
    seq: int


class CheckpointSchedule:
    """A checkpoint is due after some time, or sooner for a subject that sends much."""

    def __init__(self, every_s: float) -> None:
        self._every_s = every_s
        self._last: dict[str, _Last] = {}

    def is_due(self, subject: Subject, now: float, in_burst: bool) -> bool:
        last = self._last.get(subject.name)
        if last is None:
            last = self._last[subject.name] = _Last(now, subject.saved_number, subject.seq)
        return subject.number > last.number and (
            now - last.time > self._every_s * (_PATIENCE_IN_A_BURST if in_burst else 1)
            or subject.number - last.number > _MOST_UNSAVED_PACKETS
            or subject.seq - last.seq > _MOST_UNSAVED_UPDATES
        )

    def note(self, subject: Subject, now: float) -> None:
        """A checkpoint has been asked for. If it fails, the next is not tried any sooner."""
        self._last[subject.name] = _Last(now, subject.number, subject.seq)

    def forget(self, name: str) -> None:
        self._last.pop(name, None)
