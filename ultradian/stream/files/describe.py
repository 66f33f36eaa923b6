"""What a file was recognised as, in words."""

import os
import shlex
import subprocess
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from ultradian.errors import quoted
from ultradian.stream.files.formats import FLAGS, read_file
from ultradian.stream.files.recording import warn_of_unused_start
from ultradian.stream.files.scoring.hypnogram import UnknownStagesError
from ultradian.stream.files.signal import Channel, FileSignal, ReadOptions
from ultradian.stream.packets import Counts, Layout, Scored
from ultradian.stream.stage_names import code_key
from ultradian.stream.timing.zones import local_time


@dataclass
class _Tally:
    first_s: float = 0.0
    end_s: float | None = None
    gaps: int = 0
    counts: float = 0.0
    epochs: Counter[float] = field(default_factory=Counter)
    stages: Counter[str] = field(default_factory=Counter)


def _tally(content: FileSignal) -> _Tally:
    tally = _Tally()
    for packet in content.packets():
        if tally.end_s is None:
            tally.first_s = packet.t
        else:
            tally.gaps += packet.t > tally.end_s + 0.2
        tally.end_s = packet.t + packet.duration_s
        if isinstance(packet, Counts):
            tally.epochs[packet.duration_s] += 1
            tally.counts += packet.count or 0
        elif isinstance(packet, Scored):
            tally.epochs[packet.duration_s] += 1
            tally.stages[packet.stage] += 1
    return tally


def _channels(content: FileSignal) -> list[Channel]:
    if content.available or not (layout := content.layout):
        return list(content.available)
    return [Channel(label, layout.rate_hz, unit) for label, unit in zip(layout.channels, layout.units, strict=True)]


def _describe_channel(channel: Channel) -> str:
    unit = quoted(channel.unit) if channel.unit else "unit unknown"
    facts = f"{quoted(channel.label)}, {channel.rate_hz:g} Hz, {unit}"
    return f"{facts}. {channel.verdict}" if channel.verdict else facts


def _channel_flags(layout: Layout, options: ReadOptions) -> list[str]:
    """Name what was chosen. Beside a named lead, one of several EOG or EMG channels would not be guessed."""
    flags = [] if options.eeg_channels else ["--eeg-channel", layout.channels[0]]
    if layout.eog_column is not None and not options.eog_channel:
        flags += ["--eog-channel", layout.channels[layout.eog_column]]
    if layout.has_emg and not options.emg_channel:
        flags += ["--emg-channel", layout.channels[-1]]
    return flags


def describe_file(path: Path, options: ReadOptions, flags: list[str]) -> str:
    """`flags` are those that were needed to read it, for the command at the end."""
    advice = []
    try:
        content = read_file(path, None, options)
    except UnknownStagesError as error:  # it is described with each code standing for itself
        own = {code_key(label): f"code {quoted(label)}" for label in error.labels}
        content = read_file(path, None, replace(options, stage_codes={**options.stage_codes, **own}))
        flags = [
            *flags,
            "--stage-codes",
            error.stated or ",".join(f"{code_key(label)}=STAGE" for label in error.labels),
        ]
        advice = [] if error.stated else [("Codes", "Put W, N1, N2, N3, NREM, REM or unscored for each STAGE below.")]
    warn_of_unused_start(path, content)
    tally = _tally(content)
    length_s = (tally.end_s or 0) - tally.first_s
    start = "not stated"
    if content.start is not None:
        start = local_time(content.start + tally.first_s, options.zone).isoformat()
    rows = [
        ("Format", content.format),
        ("Start", start),
        ("Length", f"{round(length_s, 3):.12g} s ({length_s / 3600:.2f} h), {tally.gaps} gap{'s' * (tally.gaps != 1)}"),
        *content.notes,
    ]
    rows += [("Channel", _describe_channel(channel)) for channel in _channels(content)]
    if tally.epochs:
        rows.append(("Epochs", f"{tally.epochs.total()} of {tally.epochs.most_common(1)[0][0]:g} s"))
    if tally.stages:
        rows.append(("Stages", ", ".join(f"{name}: {n}" for name, n in tally.stages.most_common())))
    elif tally.epochs:
        rows.append(("Counts", f"{tally.counts:.0f} in all"))
    if content.layout and content.signal == "eeg":
        flags = [*flags, *_channel_flags(content.layout, options)]
    is_rodent = tally.stages and tally.epochs.most_common(1)[0][0] < 20
    if is_rodent and "--species" not in flags:
        flags = [*flags, "--species", "mouse"]
    join_for_shell = subprocess.list2cmdline if os.name == "nt" else shlex.join
    rows += [*advice, ("Run", join_for_shell(["ultradian", "run", FLAGS[content.signal], str(path), *flags]))]
    return "\n".join(f"{name + ':':<9}{text}" for name, text in rows)
