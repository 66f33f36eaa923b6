"""Units: EEG becomes microvolts and acceleration becomes g."""

import re
import unicodedata

import numpy as np

from ultradian.stream.codec import Array

STANDARD_GRAVITY = 9.80665
BASE_UNIT = {"eeg": "uV", "accel": "g"}
UNIT_CHOICES = {"eeg": "V, mV, uV or nV", "accel": "g, mg or m/s2"}

_SPELLINGS = {
    # The bare powers of ten are how MNE-LSL writes a multiple of volts.
    "eeg": {
        1e6: "v volt 0",
        1e3: "mv milliv millivolt -3",
        1.0: "uv microv microvolt -6",
        1e-3: "nv nanov nanovolt -9",
    },
    "accel": {
        1.0: "g gee",
        1e-3: "mg millig",
        1 / STANDARD_GRAVITY: "m/s2 m/s/s ms-2 m/sec2 meterspersecondsquared",
    },
}
_FACTORS = {
    signal: {word: factor for factor, words in spellings.items() for word in words.split()}
    for signal, spellings in _SPELLINGS.items()
}


def unit_factor(signal: str, unit: str | None) -> float | None:
    """What to multiply by to reach the signal's base unit, or None for a unit that is not known."""
    text = unicodedata.normalize("NFKC", unit or "").lower()
    text = re.sub(r"[\s^*()\[\]]", "", text.replace("\N{GREEK SMALL LETTER MU}", "u").replace("−", "-"))
    text = re.sub(r"(?<=[a-z])[-_](?=[a-z])", "", text).replace("metre", "meter")  # as in "milli-g"
    return _FACTORS[signal].get(text) or _FACTORS[signal].get(text.removesuffix("s"))


def unit_from_gravity(axes: Array) -> str | None:
    """The unit in which a wrist, with one row an axis, typically feels 1 g."""
    length = np.linalg.norm(axes, axis=0)
    length = length[np.isfinite(length)]
    typical = float(np.median(length)) if length.size else 0.0
    for unit, gravity in (("g", 1.0), ("m/s2", STANDARD_GRAVITY), ("mg", 1000.0)):
        if 0.7 < typical / gravity < 1.4:
            return unit
    return None
