"""The switches that disarm outputs: one for each subject, and one for all. Trials go on, and are withheld."""

from collections.abc import Callable

from ultradian.server.journal.records import Batch, Journal, digest

_KEY_PREFIX = "disarmed "
_EVERYONE = "all"
_FORMAT = "1"  # the value of a switch that is thrown


def _switch(subject: str | None) -> str:
    return _EVERYONE if subject is None else digest(subject)


class Arming:
    """For any thread. Where a method takes a `subject`, None is the switch for all, which leaves the others be."""

    def __init__(self, journal: Journal, on_disarm: Callable[[], None]) -> None:
        self._thrown = set(journal.values(_KEY_PREFIX))
        self._on_disarm = on_disarm

    def is_disarmed(self, subject: str | None) -> bool:
        """Whether this very switch is thrown."""
        return _switch(subject) in self._thrown

    def holds_back(self, subject: str) -> bool:
        return bool(self._thrown) and (self.is_disarmed(None) or self.is_disarmed(subject))

    def disarm(self, subject: str | None) -> None:
        """At once and in this process, whatever state the engine and the journal are in."""
        self._thrown.add(_switch(subject))
        self._on_disarm()

    def store(self, subject: str | None, is_disarmed: bool, store_first: Callable[[Batch], None]) -> None:
        """It takes effect only if `store_first` does not raise."""
        change = Batch(values=[(_KEY_PREFIX + _switch(subject), _FORMAT if is_disarmed else "")])
        store_first(change)
        self.follow(change)

    def follow(self, batch: Batch) -> None:
        """Take up what has been stored, by this worker or another."""
        for key, value in batch.values:
            if key.startswith(_KEY_PREFIX) and value:
                self._thrown.add(key.removeprefix(_KEY_PREFIX))
                self._on_disarm()
            elif key.startswith(_KEY_PREFIX):
                self._thrown.discard(key.removeprefix(_KEY_PREFIX))
