"""The batch references' steps, taken over a long signal a piece at a time, so that it need not fit in memory.

Each function names the reference whose result it gives.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
lazy from scipy.signal import butter, sosfilt

from ultradian.offline.hypnograms import spans
from ultradian.offline.recorded import Recorded, Signal
from ultradian.offline.reference import paper_forms, windows, wrist
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array

PIECE_SAMPLES = 1 << 19
_FILTER_REACH_S = 4.0  # more than half the length of the zero-phase filter


class _Piece(NamedTuple):
    """Whole steps of one channel. `edges` are their first samples in this piece, and the sample after the last."""

    raw: Array
    filtered: Array
    edges: Array


def _causal_pieces(
    signal: Signal, channel: int, step_s: float, order: int, band_hz: tuple[float, float]
) -> Iterator[_Piece]:
    """As `windows.causal_bandpass`, to the bit: the filter's state goes on from one piece to the next."""
    sections = butter(order, band_hz, "bandpass", fs=signal.rate_hz, output="sos")
    all_edges = signal.edges(step_s)
    steps = max(1, int(PIECE_SAMPLES / (step_s * signal.rate_hz)))
    at_rest = np.zeros((len(sections), 2))
    state = at_rest
    level = 0.0
    is_unbroken = False
    for first in range(0, len(all_edges) - 1, steps):
        edges = all_edges[first : first + steps + 1]
        raw = signal.values[channel, edges[0] : edges[-1]]
        filtered = np.full(len(raw), np.nan)
        for start, stop in spans(np.isfinite(raw)):
            if start or not is_unbroken:
                state = at_rest
                level = raw[start]
            filtered[start:stop], state = sosfilt(sections, raw[start:stop] - level, zi=state)
        is_unbroken = bool(np.isfinite(raw[-1]))
        yield _Piece(raw, filtered, edges - edges[0])


def _window_pieces(eeg: Signal, channel: int, settings: Settings) -> Iterator[_Piece]:
    band = settings.windows
    return _causal_pieces(eeg, channel, band.length_s, band.filter_order, band.band_hz)


def conditions(eeg: Signal, channel: int, settings: Settings) -> Array:
    """As `windows.judge`: the condition of each of the channel's windows."""
    pieces = _window_pieces(eeg, channel, settings)
    described = [windows.describe(*piece, eeg, channel, settings) for piece in pieces]
    if not described:
        return np.array([], object)
    whole = windows.Described(*(np.concatenate(parts) for parts in zip(*described, strict=True)))
    return windows.judge_by_the_past(whole, settings)


def delta_power(eeg: Signal, settings: Settings) -> Array:
    """As in `windows.ratio`: that of each of the lead's windows, of which there must be one."""
    parts = []
    for piece in _window_pieces(eeg, 0, settings):
        filtered = windows.cut(piece.filtered, piece.edges, settings.windows.length_s, eeg.rate_hz)
        parts.append(windows.window_powers(filtered, eeg.rate_hz, settings)[0])
    return np.concatenate(parts)


def zero_phase_powers(eeg: Signal, lengths_s: Collection[float], settings: Settings) -> dict[float, Array]:
    """As `windows.band_powers` of `paper_forms.zero_phase`, for each length of window.

    Windows with no missing sample agree to rounding error. Each piece has its own mean taken off, and Welch's method
    takes off what the filter leaves of that.
    """
    edges = {length_s: eeg.edges(length_s) for length_s in lengths_s}
    parts: dict[float, list[Array]] = {length_s: [] for length_s in lengths_s}
    margin = round((max(lengths_s) + _FILTER_REACH_S) * eeg.rate_hz)
    for first in range(0, eeg.values.shape[1], PIECE_SAMPLES):
        stop = first + PIECE_SAMPLES
        offset = max(0, first - margin)
        filtered = paper_forms.zero_phase(Signal(0.0, eeg.layout, eeg.values[:1, offset : stop + margin]))
        for length_s, own in edges.items():
            first_window, stop_window = np.searchsorted(own, [first, stop])
            cut = windows.cut(filtered, own[first_window : stop_window + 1] - offset, length_s, eeg.rate_hz)
            parts[length_s].append(windows.window_powers(cut, eeg.rate_hz, settings))
    return {length_s: np.concatenate(own, axis=1) for length_s, own in parts.items()}


def activity(recorded: Recorded, settings: Settings) -> Array | None:
    """As `wrist.activity_of`: rows of end, duration and count."""
    source = wrist.activity_of(recorded, settings, _counts_from_acceleration)
    return source[1] if source else None


def _counts_from_acceleration(accel: Signal, settings: Settings) -> Array:
    own = settings.activity
    axes = [_causal_pieces(accel, axis, own.epoch_s, own.filter_order, own.band_hz) for axis in range(3)]
    counts: list[float] = []
    for pieces in zip(*axes, strict=True):
        counts += wrist.counts_of_filtered([piece.filtered for piece in pieces], pieces[0].edges, settings)
    return wrist.count_rows(counts, accel.origin_s, settings)
