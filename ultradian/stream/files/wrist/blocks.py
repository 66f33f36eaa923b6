"""What the raw files of wrist devices share: blocks of samples, each stamped by the device's own clock."""

import logging
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.codec import Array
from ultradian.stream.files.signal import FileSignal, ReadOptions
from ultradian.stream.files.stamped import placed_packets
from ultradian.stream.files.stamps import DRIFT, PieceCutter, gathered, longest_step
from ultradian.stream.files.wrist.acceleration import axes_layout, shown_unit, without_idle_zeros
from ultradian.stream.packets import Samples
from ultradian.stream.timing.zones import unix_time

log = logging.getLogger(__name__)

CLOCK_ZERO = datetime(1970, 1, 1)
_FASTEST_HZ = 3200.0
_BLOCKS_FOR_THE_RATE = 2000
_MOST_RATE_ERROR = 0.1  # a step between blocks that is further off is a hole
_BATCH_VALUES = 30_000


class Block(NamedTuple):
    """`clock_s` is the first sample's time on the device's clock, which knows no zone, from `CLOCK_ZERO`."""

    clock_s: float
    values_g: Array


class Damage:
    """Warns once for a file, however often it is read."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._has_warned = False

    def note(self, what: str) -> None:
        if not self._has_warned:
            log.warning("%s: %s is damaged or cut short. It is left out, as any others are.", self._path, what)
        self._has_warned = True


def signed_12_bits(packed: bytes) -> Array:
    """Big-endian numbers of 12 bits with nothing between them."""
    nibbles = np.frombuffer(packed, np.uint8)[:, None] >> np.array([4, 0], np.uint8) & 15
    whole = nibbles.ravel()[: nibbles.size // 3 * 3].reshape(-1, 3) @ np.array([256, 16, 1])
    return np.where(whole >= 2048, whole - 4096, whole)


def _true_rate_hz(blocks: Iterable[Block], set_hz: float) -> float:
    """A sensor's own oscillator may be some percent off the rate that it was set to."""
    samples = 0
    total_s = 0.0
    for block, following in pairwise(islice(blocks, _BLOCKS_FOR_THE_RATE)):
        step_s = following.clock_s - block.clock_s
        if abs(step_s * set_hz / len(block.values_g) - 1) < _MOST_RATE_ERROR:
            samples += len(block.values_g)
            total_s += step_s
    rate_hz = samples / total_s if total_s else set_hz
    return set_hz if abs(rate_hz / set_hz - 1) <= DRIFT / 2 else round(rate_hz, 3)


def _batches(blocks: Iterable[Block], first_s: float, rate_hz: float) -> Iterator[tuple[Array, Array]]:
    pieces = ((clock_s - first_s + np.arange(len(values_g)) / rate_hz, values_g) for clock_s, values_g in blocks)
    return gathered(pieces, _BATCH_VALUES)


def from_blocks(
    path: Path, name: str, blocks: Callable[[], Iterator[Block]], set_hz: float, options: ReadOptions
) -> FileSignal:
    """The clock is read in the user's zone at the start, and then runs on, as it does through daylight saving."""
    if not 1 <= set_hz <= _FASTEST_HZ:
        raise InputError(f"{path}: it states a rate of {set_hz:g} Hz, which no {name} device has. Copy it again.")
    first = next(blocks(), None)
    if first is None:
        raise InputError(f"{path}: this {name} file has no samples in it.")
    rate_hz = _true_rate_hz(blocks(), set_hz)
    layout = axes_layout(rate_hz)
    if shown_unit((block.values_g for block in blocks()), rate_hz) != "g":
        log.warning("%s: its first samples do not show 1 g. Check the device's calibration.", path)

    def refuse(at_s: float, by_s: float) -> NoReturn:
        raise InputError(
            f"{path}: {at_s:g} s into it, the device's clock goes back by {by_s:g} s. Export each part as CSV."
        )

    def packets() -> Iterator[Samples]:
        cutter = PieceCutter(path, rate_hz, longest_step(1 / rate_hz), refuse)
        return placed_packets(
            path, "accel", layout, cutter.cut(_batches(blocks(), first.clock_s, rate_hz)), 1 / rate_hz
        )

    start = unix_time(CLOCK_ZERO + timedelta(seconds=first.clock_s), options.zone)
    notes = () if rate_hz == set_hz else (("Rate", f"Set to {set_hz:g} Hz. Its clock shows {rate_hz:g} Hz"),)
    return FileSignal(name, "accel", start, without_idle_zeros(path, packets), layout, notes=notes)
