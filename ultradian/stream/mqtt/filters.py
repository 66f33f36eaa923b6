"""The topics that we subscribe to, and those that a persistent session may still hold from an earlier configuration."""

from collections.abc import Iterable, Sequence
from itertools import product

from ultradian.stream.mqtt.mappings import JsonMapping
from ultradian.stream.mqtt.messages import TOPIC_ROOT

EVERY_SUBJECT = f"{TOPIC_ROOT}/#"
_MOST_WILDCARD_LEVELS = 8
_LONGEST_TOPIC = 1000


def subject_filter(subject: str) -> str:
    return f"{TOPIC_ROOT}/{subject}/#"


class Filters:
    """`own` are those under `ultradian/`, and `all` has the mappings' too. Without `subjects` we take every one."""

    def __init__(self, subjects: Sequence[str], mappings: Sequence[JsonMapping]) -> None:
        self.own = list(dict.fromkeys(map(subject_filter, subjects))) or [EVERY_SUBJECT]
        self.all = list(dict.fromkeys([*self.own, *(mapping.topic for mapping in mappings)]))
        self._subjects = frozenset(subjects)
        self._mappings = mappings

    def match(self, topic: str) -> str | None:
        """The filter that covers a topic, if one does."""
        root, _, rest = topic.partition("/")
        if root == TOPIC_ROOT:
            if not self._subjects:
                return EVERY_SUBJECT
            subject = rest.partition("/")[0]
            if subject in self._subjects:
                return subject_filter(subject)
        return next((mapping.topic for mapping in self._mappings if mapping.matches(topic)), None)

    def unwanted(self, filters: Iterable[str]) -> list[str]:
        return sorted(set(filters) - set(self.all))

    def suspects(self, topic: str) -> list[str]:
        """Each filter of another configuration that can have brought this topic. A broker does not say which did."""
        levels = topic.split("/")
        choices = [(level, "+") if n < _MOST_WILDCARD_LEVELS else (level,) for n, level in enumerate(levels)]
        found = ["/".join(choice) for choice in product(*choices)] if len(topic) < _LONGEST_TOPIC else []
        if levels[0] == TOPIC_ROOT:
            found += [EVERY_SUBJECT, *map(subject_filter, levels[1:2])]
        return self.unwanted(found)
