"""Which of a file's channels are read."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ultradian.errors import InputError, listed
from ultradian.stream.channels import eeg_roles, pick_eeg
from ultradian.stream.files.signal import Channel, ReadOptions
from ultradian.stream.packets import Layout

log = logging.getLogger(__name__)

_SLOWEST_EEG_HZ = 50.0


class Choice(NamedTuple):
    columns: list[int]
    layout: Layout


def choose_channels(path: Path, channels: Sequence[Channel], options: ReadOptions, roles: Sequence[str] = ()) -> Choice:
    """The EEG columns, all at one rate, and after them the EMG column."""
    wanted = options.eeg_channels
    labels = [c.label for c in channels]
    rates = [c.rate_hz for c in channels]
    try:
        columns, emg = pick_eeg(labels, wanted, options.emg_channel, roles)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if wanted in ((), ("all",)):
        columns = [i for i in columns if rates[i] > _SLOWEST_EEG_HZ] or columns
        others = [i for i in columns if rates[i] != rates[columns[0]]]
        if wanted and others:
            log.warning("%s: leaving out %s, at another rate than the lead.", path, listed(labels[i] for i in others))
        columns = [i for i in columns if i not in others] if wanted else columns[:1]
        if not wanted:
            log.info("%s: using the EEG channel %r.", path, labels[columns[0]])
    if len({rates[i] for i in columns}) > 1:
        found = ", ".join(f"{labels[i]} at {rates[i]:g} Hz" for i in columns)
        raise InputError(f"{path}: the channels differ in rate ({found}). Run each rate on its own.")
    too_slow = emg is not None and options.emg_channel is None and rates[emg] <= _SLOWEST_EEG_HZ
    has_emg = emg is not None and not too_slow
    columns += [emg] if emg is not None and has_emg else []
    chosen = tuple(labels[i] for i in columns)
    units = tuple(channels[i].unit for i in columns)
    return Choice(columns, Layout(rates[columns[0]], chosen, units, eeg_roles(len(columns), has_emg)))
