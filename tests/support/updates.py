"""Making packets and comparing updates."""

import math
from collections import defaultdict

import numpy as np

from ultradian.online.pipeline import run_recording
from ultradian.online.settings import Settings
from ultradian.stream.packets import Layout, Samples

START = 1767654000.0  # 2026-01-05T23:00Z


def noise(seconds, rate_hz=128, channels=1, seed=0):
    return 20 * np.random.default_rng(seed).standard_normal((round(seconds * rate_hz), channels))


def eeg_packets(values, rate_hz=128, size=None, start=START, unit="uV"):
    size = size or round(rate_hz)
    layout = Layout(float(rate_hz), tuple(f"C{i}" for i in range(values.shape[1])), (unit,) * values.shape[1])
    return [Samples("eeg", start + i / rate_hz, layout, values[i : i + size]) for i in range(0, len(values), size)]


def eeg_messages(subject, values, rate_hz=128, size=None, start=START):
    """As the manual has them, made without our encoder."""
    size = size or rate_hz
    channels = [f"C{i}" for i in range(values.shape[1])]
    head = {"rate": rate_hz, "channels": channels, "unit": "uV"}
    return [
        (f"{subject}/eeg", head | {"t": start + i / rate_hz, "samples": values[i : i + size].tolist()})
        for i in range(0, len(values), size)
    ]


def analyse(packets, **settings):
    batches = run_recording("s", Settings.parse({"timezone": "UTC"} | settings, "test"), packets)
    return [update.to_dict() for batch in batches for update in batch]


def measurements(updates):
    return [update for update in updates if update["kind"] not in ("alert", "note")]


def alerts(updates):
    return [(update["name"], update["state"]) for update in of_kind(updates, "alert")]


def of_kind(updates, kind):
    return [update for update in updates if update["kind"] == kind]


def field(updates, kind, name):
    return [update[name] for update in of_kind(updates, kind)]


def _flat(update, ignore):
    flat = {}
    for key, value in update.items():
        if key not in ignore:
            parts = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else None
            flat |= {key: value} if parts is None else {(key, name): part for name, part in parts}
    return flat


def by_kind(updates, ignore=()):
    groups = defaultdict(list)
    for update in updates:
        key = (update["kind"], *(update.get(name) for name in ("signal", "channel", "source")))
        groups[key].append(_flat(update, ("seq", "subject", *ignore)))
    return groups


def assert_same(got, expected, tolerance=1e-6, ignore=()):
    """Kind by kind, since their interleaving may differ."""
    assert expected
    got = by_kind(got, ignore)
    expected = by_kind(expected, ignore)
    assert {key: len(rows) for key, rows in got.items()} == {key: len(rows) for key, rows in expected.items()}
    for key, rows in expected.items():
        for mine, theirs in zip(got[key], rows, strict=True):
            assert_close(mine, theirs, tolerance)


def assert_close(mine, theirs, tolerance):
    assert mine.keys() == theirs.keys()
    for name, value in theirs.items():
        numbers = isinstance(value, float) and isinstance(mine[name], int | float)
        same = math.isclose(mine[name], value, rel_tol=tolerance, abs_tol=1e-9) if numbers else mine[name] == value
        assert same, f"{name} differs: {mine} against {theirs}"
