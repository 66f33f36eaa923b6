"""What is remembered of a sampled signal's past, so that the same samples are known again in packets of any size."""

import bisect
import math
import struct
import zlib
from typing import NamedTuple

import msgspec
import numpy as np

from ultradian.stream.codec import Array

PROBE_ROWS = 8
TAIL_ROWS = 32
_STAMP_ROUNDING_S = 1e-5
_FINEST_S = 2.0  # between recent probes
_COARSEST_S = 512.0  # until that would take more than `_MOST_COARSE` probes
_MOST_COARSE = 4096
_PROBES_PER_AGE = 256  # probes of age A lie about A / 256 apart
_THIN_EVERY = 256  # probes
_CONTEXT_REACHES = 5  # how much wider than a search the rows are that show whether a signal repeats itself
_PROBE = struct.Struct("<dI")
_PROBE_DTYPE = np.dtype([("stamp", "<f8"), ("checksum", "<u4")])


def checksum(rows: Array) -> int:
    return zlib.crc32(rows.tobytes())


class SampleHistory(msgspec.Struct):
    """The samples used under one setting of the sender's clock. All times are that clock's stamps.

    A probe is the checksum of the few samples before a stamp. Probes are thinned with age, so their number is bounded.
    """

    first: float
    end: float
    packed: bytearray = msgspec.field(default_factory=bytearray)  # the probes, in order
    tail: Array | None = None  # the samples before `end`
    next_probe: float = 0.0  # the stamp at which the next is due
    thin_at: int = _THIN_EVERY  # the number of probes at which they are next thinned
    longest_packet_s: float = 0.0

    def add(self, stamp: float, values: Array, rate_hz: float) -> None:
        """Remember samples that follow the last ones directly, unless `interrupt` came between."""
        self.end = stamp + len(values) / rate_hz
        is_first = self.tail is None
        if self.tail is None or len(values) >= TAIL_ROWS:
            rows = values
            self.tail = rows[-TAIL_ROWS:].copy()
        else:
            rows = np.concatenate((self.tail, values))
            self.tail = rows[-TAIL_ROWS:]
        if is_first:
            self.next_probe = stamp
        if self.end < self.next_probe or len(rows) < PROBE_ROWS:
            return
        due = len(rows) - math.floor((self.end - self.next_probe) * rate_hz)
        for stop in range(max(PROBE_ROWS, due), len(rows) + 1, math.ceil(_FINEST_S * rate_hz)):
            self._keep(self.end - (len(rows) - stop) / rate_hz, rows[stop - PROBE_ROWS : stop])
        if len(self.packed) >= self.thin_at * _PROBE.size:
            self._thin()

    def interrupt(self) -> None:
        """A hole follows."""
        if self.tail is not None and len(self.tail) >= PROBE_ROWS:
            self._keep(self.end, self.tail[-PROBE_ROWS:])
        self.tail = None

    def has_probes_by(self, stamp: float) -> bool:
        return bool(self.packed) and _PROBE.unpack_from(self.packed)[0] <= stamp

    def probes_between(self, after: float, until: float) -> list[tuple[float, int]]:
        """The stamp and checksum of each."""
        offsets = range(0, len(self.packed), _PROBE.size)
        first = bisect.bisect_right(offsets, after, key=self._stamp_at)
        stop = bisect.bisect_right(offsets, until, key=self._stamp_at)
        return [_PROBE.unpack_from(self.packed, offset) for offset in offsets[first:stop]]

    def _stamp_at(self, offset: int) -> float:
        return _PROBE.unpack_from(self.packed, offset)[0]

    def _keep(self, stamp: float, rows: Array) -> None:
        self.packed += _PROBE.pack(stamp, checksum(rows))
        self.next_probe = stamp + _FINEST_S

    def _thin(self) -> None:
        """Keep the first probe of each interval, where intervals grow with age."""
        probes = np.frombuffer(self.packed, _PROBE_DTYPE)
        stamps = probes["stamp"]
        coarsest_s = max(_COARSEST_S, 2 * (self.end - self.first) / _MOST_COARSE)
        wanted_s = np.clip((self.end - stamps) / _PROBES_PER_AGE, _FINEST_S, coarsest_s)
        spacing_s = 2 ** np.floor(np.log2(wanted_s[1:]))  # powers of two nest, so later thinning opens no wider space
        opens_interval = (stamps[1:] - self.first) // spacing_s > (stamps[:-1] - self.first) // spacing_s
        self.packed = bytearray(probes[np.r_[True, opens_interval]].tobytes())
        self.thin_at = len(self.packed) // _PROBE.size + _THIN_EVERY


class Match(NamedTuple):
    """Known samples end before row `stop`. Unless `is_distinct`, the signal is flat or periodic and proves little."""

    stop: int
    is_distinct: bool


def find_probe(rows: Array, wanted: int, expected: int, reach: int) -> Match | None:
    """Where the samples with a checksum end, at most `reach` rows from where their stamps put them."""
    stops = range(max(PROBE_ROWS, expected - reach), min(len(rows), expected + reach) + 1)
    for stop in sorted(stops, key=lambda stop: abs(stop - expected)):
        if checksum(rows[stop - PROBE_ROWS : stop]) == wanted:
            is_distinct = not _recurs(rows, stop)
            return Match(stop, is_distinct) if is_distinct or stop == expected else None
    return None


def _recurs(rows: Array, stop: int) -> bool:
    """Whether the probe that ends at `stop` is flat, or is found elsewhere in `rows` too."""
    bits = np.ascontiguousarray(rows, np.float64).view(np.int64)  # so that NaN equals NaN
    probe = bits[stop - PROBE_ROWS : stop]
    starts = np.flatnonzero(bits[: len(bits) - PROBE_ROWS + 1, 0] == probe[0, 0])
    for offset, row in enumerate(probe):
        starts = starts[(bits[starts + offset] == row).all(1)]
    return len(starts) > 1 or is_flat(probe)


def is_flat(rows: Array) -> bool:
    """Judged by the first rows alone."""
    head = rows[:TAIL_ROWS]
    return head[1:].tobytes() == head[:-1].tobytes()


def overlaps_by(earlier: Array, later: Array, count: int) -> bool:
    """Whether `later` begins `count` rows before the end of `earlier`, with the same values where both have some."""
    low = max(0, count - min(len(earlier), TAIL_ROWS))
    high = min(count, len(later))
    shift = len(earlier) - count
    return low < high and later[low:high].tobytes() == earlier[low + shift : high + shift].tobytes()


def is_whole_rows(seconds: float, rate_hz: float) -> bool:
    """Whether two stamps this far apart lie on one grid, as those with jitter do not."""
    return abs(math.remainder(seconds, 1 / rate_hz)) < _STAMP_ROUNDING_S


def shared_rows(earlier: Array, later: Array, expected: int, reach: int) -> Match | None:
    """How many of the first rows of `later` repeat the end of `earlier`. By their stamps it is `expected`."""
    if min(expected, len(earlier)) < PROBE_ROWS and expected <= len(later) and overlaps_by(earlier, later, expected):
        return Match(expected, not is_flat(earlier[-PROBE_ROWS:]))
    low = max(0, expected - _CONTEXT_REACHES * reach - PROBE_ROWS)
    high = max(0, expected + _CONTEXT_REACHES * reach)
    found = find_probe(later[low:high], checksum(earlier[-PROBE_ROWS:]), expected - low, reach)
    return Match(found.stop + low, found.is_distinct) if found else None
