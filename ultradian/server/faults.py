"""How a part of the service says that something is wrong with it."""

from typing import NamedTuple

from ultradian.online.rules.conditions import Severity


class Fault(NamedTuple):
    """For as long as a part reports it, an alert of this name fires for the subject `(service)`."""

    name: str
    severity: Severity
    message: str
