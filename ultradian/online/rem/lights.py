"""The light schedule of an animal room, on the local clock."""

import re
from datetime import datetime, time

from ultradian.errors import quoted
from ultradian.online.rem.models import Phase


def parse_lights(text: str) -> tuple[time, time]:
    """When the lights go on and off, from `07:00-19:00`."""
    clock = r"\s*([01]?\d|2[0-4]):([0-5]\d)\s*"
    if match := re.fullmatch(f"{clock}[-–]{clock}", text):
        on = time(int(match[1]) % 24, int(match[2]))
        off = time(int(match[3]) % 24, int(match[4]))
        if on != off:
            return on, off
    raise ValueError(f'{quoted(text)} is not a light schedule. Write the hours of light, as "07:00-19:00"')


def phase_at(moment: datetime, lights: tuple[time, time]) -> Phase:
    on, off = lights
    now = moment.time()
    return "light" if (on <= now < off if on < off else not off <= now < on) else "dark"
