"""What a subject's alerts are told, and what they remember. All of it is stored in the journal."""

import logging
from functools import lru_cache

import msgspec
from pydantic import TypeAdapter, ValidationError

from ultradian.online.rules.conditions import Rule, Severity
from ultradian.online.rules.protocol import Protocol

log = logging.getLogger(__name__)

NO_DATA = "no-data"
_RULES = TypeAdapter(tuple[Rule, ...])
_PROTOCOLS = TypeAdapter(tuple[Protocol, ...])
_SEPARATOR = "\n"  # between the parts of a key. No rule's name holds it.


def _read[RuleT: (Rule, Protocol)](text: str, kind: type[RuleT]) -> tuple[RuleT, ...]:
    rules = []
    for values in msgspec.json.decode(text):
        try:
            rules.append(kind.model_validate(values))
        except ValidationError:
            log.warning("The stored rule %r is on a measure that is gone. It is left out.", values.get("name"))
    return tuple(rules)


@lru_cache(maxsize=256)
def _read_rules(text: str) -> tuple[Rule, ...]:
    return _read(text, Rule)


@lru_cache(maxsize=256)
def _read_triggers(text: str) -> tuple[Protocol, ...]:
    return _read(text, Protocol)


class SetRules(msgspec.Struct, frozen=True, cache_hash=True, tag="rules"):
    """The subject's alert rules and its triggers' protocols from now on, each as JSON."""

    rules: str = "[]"
    triggers: str = "[]"

    @classmethod
    def of(cls, rules: tuple[Rule, ...], triggers: tuple[Protocol, ...] = ()) -> SetRules:
        """Of a subclass of `Protocol`, only the fields of `Protocol` are kept."""
        return cls(
            rules=_RULES.dump_json(rules, by_alias=True).decode(),
            triggers=_PROTOCOLS.dump_json(triggers, by_alias=True).decode(),
        )

    def read(self) -> tuple[Rule, ...]:
        return _read_rules(self.rules)

    def read_triggers(self) -> tuple[Protocol, ...]:
        return _read_triggers(self.triggers)


class Raise(msgspec.Struct, frozen=True, tag="raise"):
    """Fire an alert, unless the one with this `key` fires already. Meanwhile, rules on its `signal` are held back.

    One that tells of a past event has no condition that could end, so it fires `until_seen`: acknowledging resolves it.
    """

    key: str
    name: str
    severity: Severity
    message: str
    signal: str | None = None
    until_seen: bool = False


class Resolve(msgspec.Struct, frozen=True, tag="resolve"):
    """End the alert with this key, if it fires."""

    key: str


class Acknowledge(msgspec.Struct, frozen=True, tag="acknowledge"):
    """Someone has seen the alert with this id."""

    id: str


class KeepWatching(msgspec.Struct, frozen=True, tag="keep watching"):
    """Whether data are still expected once the session has ended, as they are if its sender did not end it."""

    wanted: bool = True


class Active(msgspec.Struct):
    """An alert that is not resolved."""

    cause: Raise
    id: str
    acknowledged: bool = False
    old_data: bool = False


class BadLead(msgspec.Struct):
    """A channel that has gone bad. One good window in a bad stretch does not end it."""

    bad_since_s: float
    fault: str
    good_since_s: float | None = None


class AlertState(msgspec.Struct):
    """One subject's. Times are session times, and the dictionaries of alerts and rules go by key."""

    rules: SetRules = SetRules()
    raised: int = 0  # how many alerts there have been, which numbers the next
    active: dict[str, Active] = {}
    true_since_s: dict[str, float] = {}
    resolved_s: dict[str, float] = {}
    leads: dict[str, BadLead] = {}  # by channel
    latest: dict[str, bytes] = {}  # the last update of each kind that a rule joins with another
    gap_end_s: float | None = None  # of the EEG's last gap
    reported_s: float | None = None  # `t` of the last alert
    keeps_watching: bool = False


def make_key(*parts: str) -> str:
    """A key tells one cause of alerts from another, as in ("rule", name, channel)."""
    return _SEPARATOR.join(parts)


def no_data_key(signal: str) -> str:
    """With no signal, it is for a subject that has sent nothing."""
    return make_key(NO_DATA, signal)


def silent_signal(key: str) -> str | None:
    """The signal in a key of `no-data`. None for any other key."""
    cause, _, signal = key.partition(_SEPARATOR)
    return signal if cause == NO_DATA else None


def rule_key(name: str, channel: str | None) -> str:
    return make_key("rule", name, channel or "")


def rule_and_channel(key: str) -> tuple[str, str] | None:
    """What `rule_key` was given. None for any other key."""
    cause, *parts = key.split(_SEPARATOR, 2)
    return (parts[0], parts[1]) if cause == "rule" else None


def id_number(alert_id: str) -> int:
    """A subject's alerts are numbered from 1."""
    return int(alert_id.rpartition("-")[2])
