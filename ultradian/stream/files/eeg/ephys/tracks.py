"""Recordings in which each channel is a series of stamped blocks of its own, at a rate of its own."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ultradian.errors import InputError
from ultradian.stream.channels import unique_labels
from ultradian.stream.codec import Array
from ultradian.stream.files.eeg.choosing.choice import at_length, choose_channels
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.packets import MAX_RATE_HZ, Samples

_PIECE_VALUES = 1 << 16
_PEEK_S = 8.0


class Block(NamedTuple):
    """Samples of one channel with no hole among them, in its unit."""

    onset_s: float
    values: Array


class Track(NamedTuple):
    """A channel, and a function that streams its blocks from the one with a given number."""

    channel: Channel
    block_count: int
    blocks_from: Callable[[int], Iterator[Block]]


def _gathered(blocks: Iterable[Block], rate_hz: float, length: float) -> Iterator[Block]:
    """Blocks that follow each other without a hole, joined until they have `length` samples."""
    run: list[Block] = []
    count = 0
    due_s = -math.inf
    for block in blocks:
        missing = (block.onset_s - due_s) * rate_hz
        if missing < -0.5:
            raise ValueError(f"its time goes back after {due_s:g} s")
        if run and (missing > 0.5 or count >= length):
            yield Block(run[0].onset_s, np.concatenate([own.values for own in run]))
            run = []
            count = 0
        run.append(block)
        count += len(block.values)
        due_s = block.onset_s + len(block.values) / rate_hz
    if count:
        yield Block(run[0].onset_s, np.concatenate([own.values for own in run]))


class _Follower:
    """Gives a track's samples for one stretch of time after another."""

    def __init__(self, track: Track) -> None:
        self._rate_hz = track.channel.rate_hz
        self._blocks = track.blocks_from(0)
        self._block = next(self._blocks, None)
        self._skew_s: float | None = None

    def take(self, onset_s: float, duration_s: float) -> Array:
        """NaN where the track has no sample."""
        values = np.full(max(1, round(duration_s * self._rate_hz)), np.nan)
        if self._skew_s is None and self._block is not None:
            # One converter samples the channels in turn, so their stamps differ by a fraction of a sample.
            apart_s = self._block.onset_s - onset_s
            self._skew_s = apart_s if abs(apart_s * self._rate_hz) < 1 else 0.0
        onset_s += self._skew_s or 0.0
        while self._block is not None:
            own = self._block.values
            first = round((self._block.onset_s - onset_s) * self._rate_hz)
            start = max(first, 0)
            stop = min(first + len(own), len(values))
            if start < stop:
                values[start:stop] = own[start - first : stop - first]
            if first + len(own) >= len(values):
                break
            self._block = next(self._blocks, None)
        return values


def from_tracks(
    path: Path, name: str, tracks: Sequence[Track], start: float | None, options: ReadOptions
) -> FileSignal:
    """The lead's holes become gaps, and a hole in another channel becomes NaN."""
    if not tracks:
        raise InputError(f"{path}: this {name} recording has no continuous signal.")
    labels = unique_labels([track.channel.label for track in tracks])
    channels = []
    for track, label in zip(tracks, labels, strict=True):
        fault = "" if 0 < track.channel.rate_hz <= 16 * MAX_RATE_HZ else "has an impossible rate"
        channels.append(track.channel._replace(label=label, fault=fault))

    def peek(index: int) -> Array:
        track = tracks[index]
        length = min(_PEEK_S * track.channel.rate_hz, _PIECE_VALUES)
        for first in (track.block_count // 2, 0):  # a file that is cut short may end before its middle
            for piece in islice(_gathered(track.blocks_from(first), track.channel.rate_hz, length), 1):
                return piece.values
        return np.empty(0)

    columns, layout, available = choose_channels(path, channels, options, peek)
    lead, *others = (tracks[column] for column in columns)
    samples_per_lead_sample = sum(track.channel.rate_hz for track in (lead, *others)) / layout.rate_hz

    def packets() -> Iterator[Samples]:
        followers = [_Follower(track) for track in others]
        for piece in _gathered(lead.blocks_from(0), layout.rate_hz, _PIECE_VALUES / samples_per_lead_sample):
            length = len(piece.values)
            rows = [piece.values]
            for follower, role in zip(followers, layout.roles[1:], strict=True):
                rows.append(at_length(follower.take(piece.onset_s, length / layout.rate_hz), length, role))
            yield Samples("eeg", piece.onset_s, layout, np.column_stack(rows))

    return FileSignal(name, "eeg", start, packets, layout, available=available)
