"""What a channel's values show: whether they can be EEG at all, and whether they can be in the stated unit."""

import logging
import math
from pathlib import Path

import numpy as np

from ultradian.errors import quoted
from ultradian.stream.codec import Array
from ultradian.stream.files.signal import Channel
from ultradian.stream.units import unit_factor

log = logging.getLogger(__name__)

FLAT = "flat"
_LARGEST_VALUE = 1e30
_FEWEST_SAMPLES = 50  # to tell a counter or a flag from a signal
_MOST_FLAG_LEVELS = 4
_RISING_SHARE = 0.9  # of a counter's changes. The others are its wraps
_FEWEST_CHANGES = 0.15  # a sample. A band power that is repeated in each row changes less often
# The standard deviation within a second. Scalp EEG has 5 to 100 uV, and a rodent's depth electrode up to 1000.
_POSSIBLE_UV = (0.5, 3000.0)
_TYPICAL_UV = 30.0


def unlike_eeg(values: Array) -> str | None:
    """What the values are, if they cannot be EEG."""
    values = values[np.abs(values) < _LARGEST_VALUE]
    steps = np.diff(values)
    changes = steps[steps != 0]
    if not len(changes):
        return FLAT
    if len(values) < _FEWEST_SAMPLES:
        return None
    if len(np.unique(values)) <= _MOST_FLAG_LEVELS:
        return "a flag, by its values"
    if np.mean(changes > 0) >= _RISING_SHARE:
        return "a counter or a time, by its values"
    return "a value that seldom changes" if len(changes) < _FEWEST_CHANGES * len(steps) else None


def _amplitude(values: Array, rate_hz: float) -> float | None:
    """The median standard deviation of the seconds that are not flat."""
    values = values[np.abs(values) < _LARGEST_VALUE]
    length = int(min(rate_hz, len(values)))
    if length < 2:
        return None
    seconds = values[: len(values) // length * length].reshape(-1, length)
    deviations = seconds[np.ptp(seconds, axis=1) > 0].std(axis=1)
    return float(np.median(deviations)) or None if len(deviations) else None


def warn_of_amplitude(path: Path, lead: Channel, values: Array, given_unit: str | None) -> None:
    """Headers often state V or mV for numbers in microvolts. The unit is never changed on a guess."""
    unit = given_unit or lead.unit
    factor = unit_factor("eeg", unit)
    amplitude = _amplitude(values, lead.rate_hz)
    if factor is None or amplitude is None or _POSSIBLE_UV[0] <= amplitude * factor <= _POSSIBLE_UV[1]:
        return
    in_uv = {name: amplitude * (unit_factor("eeg", name) or 1.0) for name in ("V", "mV", "uV", "nV")}
    likely = min(in_uv, key=lambda name: abs(math.log(in_uv[name] / _TYPICAL_UV)))
    if _POSSIBLE_UV[0] <= in_uv[likely] <= _POSSIBLE_UV[1]:
        remedy = f"If the true unit is {likely}, give --unit {likely}"
    else:
        remedy = "No --unit would mend that, so check the channel and the export"
    log.warning(
        "%s: read in %s, the channel %s varies by %.3g uV, which cannot be EEG. %s.",
        *(path, quoted(unit), quoted(lead.label), amplitude * factor, remedy),
    )
