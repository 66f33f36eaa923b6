"""Which alerts that a replay has found are ones that clients were already told of."""

from collections.abc import Mapping, Sequence

from ultradian.online.rules.state import Active, rule_and_channel
from ultradian.updates import Alert


def match_published(replayed: Mapping[str, Active], published: Sequence[Alert]) -> dict[str, Alert]:
    """The published alert for each key that has one. The surest likeness is tried first."""
    matches: dict[str, Alert] = {}
    unmatched = list(published)
    for is_same in (_same_id, _same_message, _same_channel):
        for key, active in replayed.items():
            candidates = [alert for alert in unmatched if is_same(key, active, alert)]
            if candidates and key not in matches:
                matches[key] = candidates[0]
                unmatched.remove(candidates[0])
    return matches


def _same_id(key: str, active: Active, alert: Alert) -> bool:
    return active.id == alert.id and _same_message(key, active, alert)


def _same_message(_key: str, active: Active, alert: Alert) -> bool:
    return active.cause.name == alert.name and active.cause.message == alert.message


def _same_channel(key: str, active: Active, alert: Alert) -> bool:
    """A rule's message quotes values, which changed code may make others. It ends with the channel, if there is one."""
    _, channel = rule_and_channel(key) or ("", "")
    return active.cause.name == alert.name and (not channel or alert.message.endswith(f" on {channel})"))
