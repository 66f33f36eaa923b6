"""The light schedule of an animal room, on the local clock."""

import re
from datetime import datetime, time

from ultradian.errors import quoted
from ultradian.online.rem.models import Phase

_CLOCK_TIME = r"\s*([01]?\d|2[0-4]):([0-5]\d)\s*"


def parse_lights(text: str) -> tuple[time, time]:
    """When the lights go on and off, from `07:00-19:00`."""
    match = re.fullmatch(f"{_CLOCK_TIME}[-–]{_CLOCK_TIME}", text)
    if match:
        on_hour, on_minute, off_hour, off_minute = map(int, match.groups())
        on = time(on_hour % 24, on_minute)
        off = time(off_hour % 24, off_minute)
        if on != off:
            return on, off
    raise ValueError(f'{quoted(text)} is not a light schedule. Write the hours of light, as "07:00-19:00"')


def phase_at(moment: datetime, lights: tuple[time, time]) -> Phase:
    """Whether it is light or dark at a local time."""
    on, off = lights
    now = moment.time()
    if on < off:
        return "light" if on <= now < off else "dark"
    return "dark" if off <= now < on else "light"  # the light phase spans midnight
