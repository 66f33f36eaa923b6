"""Which of a file's channels are read: by stated type, then by label, then by content."""

import logging
import re
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ultradian.errors import InputError, listed, quoted
from ultradian.stream.channels import Picked, pick_eeg
from ultradian.stream.codec import Array
from ultradian.stream.files.eeg.choosing.bids import with_bids_types
from ultradian.stream.files.eeg.choosing.content import FLAT, unlike_eeg, warn_of_amplitude
from ultradian.stream.files.signal import Channel, ReadOptions
from ultradian.stream.labels import VAGUE_RANKS, Judgement, Rank, is_other_sensor, judge_channels, with_roles
from ultradian.stream.packets import Layout

log = logging.getLogger(__name__)

Peek = Callable[[int], Array]  # some seconds of the channel with this index, in its own unit

PEEK_S = 4.0
PEEK_PLACES = 4
_SLOWEST_EEG_HZ = 50.0  # EEG and EMG must be faster, and EOG as fast
_OTHER_UNIT = re.compile(r"%|bpm|m?g|deg|degc|°?c|lu?x|db|hz|m?s|k?ohm|mmhg|cmh2o|mbar|l/s|l/min", re.IGNORECASE)


class Choice(NamedTuple):
    """The chosen channels' indices and layout, and every channel with the reason why it was taken or left."""

    columns: list[int]
    layout: Layout
    available: tuple[Channel, ...]


def peek_spans(count: int, rate_hz: float, longest: int) -> list[tuple[int, int]]:
    """Where to peek among `count` samples: the first and the stop of a few spans, each of at most `longest`."""
    length = int(np.clip(PEEK_S * rate_hz, 1, longest))
    return [(first, min(first + length, count)) for first in range(0, count, max(length, count // PEEK_PLACES))]


def choose_channels(
    path: Path, channels: Sequence[Channel], options: ReadOptions, peek: Peek, roles: Sequence[str] = ()
) -> Choice:
    """The EEG, all at one rate, and after it any EOG and EMG. `roles` are those that our own export has noted."""
    peek = cache(peek)
    channels = with_bids_types(path, channels)
    labels = [channel.label for channel in channels]
    wanted = options.eeg_channels
    is_named = wanted not in ((), ("all",))
    by_label = with_roles(labels, roles) if roles else judge_channels(labels, [channel.type for channel in channels])
    judged = _by_header(channels, by_label)
    if not is_named and not roles:
        _by_content(path, labels, judged, peek, checks_all=bool(wanted))
    try:
        picked = pick_eeg(labels, judged, wanted, options.eog_channel, options.emg_channel)
    except InputError as error:
        is_undecided = not is_named and "looks like EEG" in str(error)
        raise _ask(path, labels, judged) if is_undecided else InputError(f"{path}: {error}") from None
    if not is_named:
        _check_vague_lead(path, labels, judged, picked)
        picked = picked._replace(eeg=_at_rate_of_lead(path, channels, picked.eeg) if wanted else picked.eeg[:1])
    _check_readable(path, channels, picked)
    _tell(path, channels, by_label, judged, picked, options)
    lead = channels[picked.eeg[0]]
    warn_of_amplitude(path, lead, peek(picked.eeg[0]), options.eeg_unit)
    chosen = [channels[i] for i in picked.columns]
    layout = Layout(lead.rate_hz, tuple(c.label for c in chosen), tuple(c.unit for c in chosen), picked.roles)
    verdicts = (_verdict(i, judgement, picked, options) for i, judgement in enumerate(judged))
    available = tuple(channel._replace(verdict=verdict) for channel, verdict in zip(channels, verdicts, strict=True))
    return Choice(picked.columns, layout, available)


def _unfit(reason: str) -> Judgement:
    return Judgement("other", Rank.UNFIT, reason)


def _by_header(channels: Sequence[Channel], by_label: Sequence[Judgement]) -> list[Judgement]:
    """Set aside what is broken, too slow, or in the unit of something else."""
    pairs = list(zip(channels, by_label, strict=True))
    has_fast_eeg = any(judgement.role == "eeg" and channel.rate_hz > _SLOWEST_EEG_HZ for channel, judgement in pairs)
    judged = []
    for channel, judgement in pairs:
        is_too_slow = {
            "eeg": has_fast_eeg and channel.rate_hz <= _SLOWEST_EEG_HZ,  # otherwise the pipeline says what it needs
            "eog": channel.rate_hz < _SLOWEST_EEG_HZ,
            "emg": channel.rate_hz <= _SLOWEST_EEG_HZ,
        }
        if channel.fault:
            judged.append(_unfit(f"unreadable, for it {channel.fault}"))
        elif is_too_slow.get(judgement.role):
            judged.append(_unfit(f"{judgement.reason}, but too slow"))
        elif judgement.role == "eeg" and _OTHER_UNIT.fullmatch(channel.unit or ""):
            judged.append(_unfit(f"measured in {quoted(channel.unit)}"))
        else:
            judged.append(judgement)
    return judged


def _by_content(path: Path, labels: Sequence[str], judged: list[Judgement], peek: Peek, checks_all: bool) -> None:
    """Amends `judged`. Counters and the like are set aside, and a flat channel gives way to a live one of its kind."""
    candidates = [i for i, judgement in enumerate(judged) if judgement.role == "eeg" and judgement.rank < Rank.UNFIT]
    flat: list[int] = []
    live = None
    for index in sorted(candidates, key=lambda i: judged[i].rank):
        is_vague = judged[index].rank in VAGUE_RANKS
        if live is not None and not (is_vague and (checks_all or judged[live].rank == Rank.UNKNOWN)):
            continue
        likeness = unlike_eeg(peek(index))
        if likeness == FLAT and (live is None or judged[index].rank != Rank.UNKNOWN):
            flat += [index] if live is None else []
        elif likeness and is_vague:
            judged[index] = _unfit(likeness)
        elif live is None:
            live = index
    if live is not None and flat and judged[live].rank <= max(judged[flat[0]].rank, Rank.PLACED):
        log.warning("%s: passing over %s, flat where it was sampled.", path, listed(labels[i] for i in flat))
        for index in flat:
            judged[index] = Judgement("eeg", Rank.UNFIT, FLAT)


def _ask(path: Path, labels: Sequence[str], judged: Sequence[Judgement]) -> InputError:
    found = [f"{quoted(label)} is {judgement.reason}" for label, judgement in zip(labels, judged, strict=True)]
    more = f", and {len(found) - 24} more follow" if len(found) > 24 else ""
    return InputError(
        f"{path}: no channel clearly looks like EEG: {', '.join(found[:24])}{more}. "
        "If one of them is EEG, name it with --eeg-channel."
    )


def _check_vague_lead(path: Path, labels: Sequence[str], judged: Sequence[Judgement], picked: Picked) -> None:
    """A label that says nothing is taken only where nothing else could be meant."""
    lead = picked.eeg[0]
    if judged[lead].rank != Rank.UNKNOWN:
        return
    rivals = [i for i in picked.eeg[1:] if judged[i].rank == Rank.UNKNOWN]
    if rivals or any(map(is_other_sensor, judged)):
        raise _ask(path, labels, judged)
    log.warning("%s: nothing says that %r is EEG. It is taken since no other channel can be.", path, labels[lead])


def _at_rate_of_lead(path: Path, channels: Sequence[Channel], columns: list[int]) -> list[int]:
    others = [i for i in columns if channels[i].rate_hz != channels[columns[0]].rate_hz]
    if others:
        log.warning(
            "%s: leaving out %s, at another rate than the lead.", path, listed(channels[i].label for i in others)
        )
    return [i for i in columns if i not in others]


def _check_readable(path: Path, channels: Sequence[Channel], picked: Picked) -> None:
    for channel in (channels[i] for i in picked.columns if channels[i].fault):
        raise InputError(f"{path}: the channel {quoted(channel.label)} is damaged: it {channel.fault}. Choose another.")
    if len({channels[i].rate_hz for i in picked.eeg}) > 1:
        found = ", ".join(f"{channels[i].label} at {channels[i].rate_hz:g} Hz" for i in picked.eeg)
        raise InputError(f"{path}: the channels differ in rate ({found}). Run each rate on its own.")


def _tell(
    path: Path,
    channels: Sequence[Channel],
    by_label: Sequence[Judgement],
    judged: Sequence[Judgement],
    picked: Picked,
    options: ReadOptions,
) -> None:
    """Say what was decided for the user."""
    for channel, judgement in zip(channels, by_label, strict=True):
        if channel.fault and judgement.role != "other":
            log.warning("%s: leaving out the channel %r, which %s.", path, channel.label, channel.fault)
    if not options.eeg_channels:
        log.info("%s: using the EEG channel %r.", path, channels[picked.eeg[0]].label)
    for role, column, name in (("eog", picked.eog, options.eog_channel), ("emg", picked.emg, options.emg_channel)):
        if name:
            continue
        fitting = [i for i, judgement in enumerate(judged) if judgement.role == role and i not in picked.columns]
        if column is not None:
            log.info("%s: using the %s channel %r.", path, role.upper(), channels[column].label)
        elif fitting:
            names = listed(channels[i].label for i in fitting)
            log.info("%s: using no %s. To use one of %s, give --%s-channel.", path, role.upper(), names, role)


def _verdict(index: int, judgement: Judgement, picked: Picked, options: ReadOptions) -> str:
    if index == picked.eog:
        use, is_named = "The EOG", bool(options.eog_channel)
    elif index == picked.emg:
        use, is_named = "The EMG", bool(options.emg_channel)
    elif index in picked.eeg:
        use = "The lead" if index == picked.eeg[0] else "EEG"
        is_named = options.eeg_channels not in ((), ("all",))
    else:
        return f"Not used: it is {judgement.reason}"
    return f"{use}: it is {'named in the settings' if is_named else judgement.reason}"


def at_length(values: Array, length: int, role: str) -> Array:
    """An EOG or EMG at the rate of the EEG, which has `length` samples in the same time.

    Of an EMG only the power is used, which picking samples keeps and filtering would not. An EOG keeps its shape.
    """
    if len(values) == length:
        return values
    firsts = np.arange(length) * len(values) // length
    if role == "emg":
        return values[firsts]
    if len(values) > length:
        return np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))
    return np.interp(np.arange(length) * len(values) / length, np.arange(len(values)), values)
