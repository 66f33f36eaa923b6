"""What the subject page shows beside the updates: spectrogram, propensity curve and burst durations."""

import json
from collections import Counter
from typing import Any

import msgspec
import numpy as np

from ultradian.online.rem.models import PropensityModel, published
from ultradian.online.settings import Settings
from ultradian.server.journal.store import Store
from ultradian.server.views.session import SessionView
from ultradian.updates import Burst

_SPECTRA_PAST_END_S = 60.0  # so that the picture reaches the chart's edge
_CURVE_POINTS = 151
_HUMAN_CURVE_S = 9000  # of NREM, at the least
_RODENT_CURVE_S = 1200
_CURVE_MARGIN = 1.1  # it goes this far beyond the NREM so far
_BURSTS_AMONG_LAST_UPDATES = 100_000
_MOST_BURSTS = 40_000
_BURST = msgspec.json.Decoder(Burst)


def spectrogram(view: SessionView, store: Store, start: float, end: float, points: int) -> dict[str, Any]:
    """At most about `points` columns of levels in half decibels, in bins of 0.5 Hz from 0.5 Hz up."""
    subject = view.session.subject
    first_seq = view.seq_at("fractal", start)
    stop_seq = view.seq_at("fractal", end + _SPECTRA_PAST_END_S)
    spectra = store.spectra(subject, [first_seq], points + 1)
    if len(spectra) > points:
        last_seq, _t, _levels = spectra[-1]
        if last_seq < stop_seq:
            evenly_spaced = np.linspace(first_seq, stop_seq, points).astype(int).tolist()
            spectra = store.spectra(subject, evenly_spaced, 1)
    times = []
    columns = []
    for seq, t, levels in spectra:
        if seq < stop_seq:
            times.append(t)
            columns.append(np.frombuffer(levels, "<i2").tolist())
    return {"t": times, "levels": columns}


def distributions(view: SessionView, store: Store) -> dict[str, Any]:
    """The propensity curve that now applies, and how many uncensored bursts had each duration."""
    return {"curve": _propensity_curve(view, view.settings), "bursts": _burst_durations(view, store)}


def _propensity_curve(view: SessionView, settings: Settings) -> dict[str, Any] | None:
    """The propensity for REM against the NREM since the last REM bout. None until there has been such a bout."""
    last = view.last("propensity")
    present = json.loads(last.json) if last else {}
    if not present.get("rem_pre_s"):
        return None
    mixture = _model_named(present["model"], settings).mixture(present["rem_pre_s"])
    usual_s = _HUMAN_CURVE_S if settings.species == "human" else _RODENT_CURVE_S
    longest_s = max(usual_s, _CURVE_MARGIN * present["nrem_s"])
    nrem_s = np.linspace(0, longest_s, _CURVE_POINTS).tolist()
    return {
        "nrem_s": nrem_s,
        "p": [mixture.propensity(duration_s, settings.propensity.horizon_s) for duration_s in nrem_s],
        "threshold_s": mixture.threshold_s,
    }


def _model_named(name: str, settings: Settings) -> PropensityModel:
    """The subject's own model of that name, or else the published one."""
    candidates = (
        settings.dark_model,
        settings.model,
        settings.model.dark if settings.model else None,
        published(settings.species, "light"),
        published(settings.species, "dark"),
    )
    return next(model for model in candidates if model and model.name == name)


def _burst_durations(view: SessionView, store: Store) -> dict[str, list[tuple[float, int]]]:
    """For each rhythm, (duration in seconds, number of recent uncensored bursts), the shortest first."""
    first_seq = max(view.session.first_seq, view.stop_seq - _BURSTS_AMONG_LAST_UPDATES)
    counts: dict[str, Counter[float]] = {"theta": Counter(), "delta": Counter()}
    for stored in store.updates(view.session.subject, first_seq - 1, ["burst"], _MOST_BURSTS):
        if stored.seq >= view.stop_seq:
            break
        burst = _BURST.decode(stored.json)
        if not burst.censored:
            counts[burst.rhythm][burst.duration_s] += 1
    return {rhythm: sorted(own.items()) for rhythm, own in counts.items()}
