"""What the subject page shows beside the updates: raw signal, spectrogram, propensity curve and burst lengths."""

import json
import math
from collections import Counter
from typing import Any

import msgspec
import numpy as np

from ultradian.errors import InputError
from ultradian.online.rem.models import published
from ultradian.online.settings import Settings
from ultradian.server.engine.subject import Subject
from ultradian.server.journal.records import Setup, decode_record
from ultradian.server.journal.store import Store
from ultradian.server.journal.stored_settings import read_settings
from ultradian.server.web.chart import SessionView
from ultradian.stream.channels import select
from ultradian.stream.packets import Samples
from ultradian.updates import Burst

_RAW_HZ = 100
_MOST_PACKETS = 20_000
_MOST_BURSTS = 20_000
_BURST = msgspec.json.Decoder(Burst)


def raw_signal(subject: Subject, store: Store, channel: str | None, whole_epoch: bool) -> dict[str, Any] | None:
    """The last 10 s of one EEG channel and the EMG, or the last whole epoch."""
    pipeline = subject.pipeline
    track = pipeline.timeline.state.tracks.get("eeg")
    epoch_s = pipeline.settings.stage_epoch_s
    if not track or not track.layout:
        return None
    layout = track.layout
    length_s = epoch_s if whole_epoch else 10.0
    end_s = track.position_s - track.origin_s
    end_s = math.floor(end_s / epoch_s + 1e-6) * epoch_s if whole_epoch else end_s
    rows = [
        layout.channels.index(channel) if channel in layout.channels else 0,
        *([len(layout.channels) - 1] * layout.has_emg),
    ]
    values = np.full((round(length_s * layout.rate_hz), len(rows)), np.nan)
    for stored in store.recent_inputs(subject.name, "eeg", _MOST_PACKETS):
        packet = decode_record(stored.record)
        assert isinstance(packet, Samples)
        first = round((packet.t - track.base - end_s + length_s) * layout.rate_hz)
        if first + len(packet.values) < -layout.rate_hz:
            break
        try:
            own = select(packet, pipeline.settings.eeg)
        except InputError:
            continue
        low = max(0, first)
        high = min(len(values), first + len(own.values))
        if low < high and own.layout.channels == layout.channels:
            values[low:high] = own.values[low - first : high - first, rows]
    step = max(1, int(layout.rate_hz // _RAW_HZ))
    traces = [
        {
            "channel": layout.channels[row],
            "unit": layout.units[row],
            "values": [float(f"{x:.5g}") for x in column[::step].tolist()],
        }
        for row, column in zip(rows, values.T, strict=True)
    ]
    return {
        "start": track.origin_s + end_s - length_s,
        "end": track.origin_s + end_s,
        "rate_hz": layout.rate_hz / step,
        "traces": traces,
    }


def spectrogram(view: SessionView, store: Store, start: float, end: float, points: int) -> dict[str, Any]:
    """Columns of levels in half decibels, in bins of 0.5 Hz from 0.5 Hz up."""
    low = view.seq_at("fractal", start)
    high = view.seq_at("fractal", end + 60)
    subject = view.session.subject
    found = store.spectra(subject, [low], points + 1)
    if len(found) > points and found[-1][0] < high:
        found = store.spectra(subject, np.linspace(low, high, points).astype(int).tolist(), 1)
    found = [row for row in found if row[0] < high]
    return {"t": [t for _, t, _ in found], "levels": [np.frombuffer(levels, "<i2").tolist() for *_, levels in found]}


def _curve(view: SessionView, settings: Settings) -> dict[str, Any] | None:
    last = view.last("propensity")
    now = json.loads(last.json) if last else {}
    if not now.get("rem_pre_s"):
        return None
    own = (settings.dark_model, settings.model, settings.model and settings.model.dark)
    models = (*own, published(settings.species, "light"), published(settings.species, "dark"))
    mixture = next(model for model in models if model and model.name == now["model"]).mixture(now["rem_pre_s"])
    nrem_s = np.linspace(0, max(9000 if settings.species == "human" else 1200, 1.1 * now["nrem_s"]), 151).tolist()
    return {
        "nrem_s": nrem_s,
        "p": [mixture.propensity(n, settings.propensity.horizon_s) for n in nrem_s],
        "threshold_s": mixture.threshold_s,
    }


def distributions(view: SessionView, store: Store) -> dict[str, Any]:
    """The propensity curve that now applies, and how many uncensored bursts had each duration."""
    setup = decode_record(view.session.setup)
    subject = view.session.subject
    assert isinstance(setup, Setup)
    after = max(view.session.first_seq, view.stop_seq - 5 * _MOST_BURSTS) - 1
    bursts = (
        _BURST.decode(u.json)
        for u in store.updates(subject, after, ["burst"], 2 * _MOST_BURSTS)
        if u.seq < view.stop_seq
    )
    tally = Counter((burst.rhythm, burst.duration_s) for burst in bursts if not burst.censored)
    lengths = {
        name: sorted((s, n) for (rhythm, s), n in tally.items() if rhythm == name) for name in ("theta", "delta")
    }
    return {"curve": _curve(view, read_settings(setup.settings)), "bursts": lengths}
