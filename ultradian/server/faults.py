"""How a part of the service says that something is wrong with it."""

from typing import NamedTuple

from ultradian.online.rules.conditions import Severity


class Fault(NamedTuple):
    """For as long as a part reports it, an alert of this name fires for the subject `(service)`.

    Faults of one name are one alert, unless they are `about` different things.
    """

    name: str
    severity: Severity
    message: str
    about: str = ""

    @property
    def key(self) -> str:
        return f"{self.name} {self.about}".rstrip()
