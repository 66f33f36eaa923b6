"""All references on one session."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ultradian.offline.recorded import Recorded, Signal
from ultradian.offline.reference import Rows, bursts, fractal, rem, stages, windows, wrist
from ultradian.online.settings import Settings
from ultradian.stream.channels import select
from ultradian.stream.codec import Array
from ultradian.stream.packets import Data, Samples


def conditions_of(eeg: Signal, s: Settings) -> Array:
    """(channel, window)"""
    return np.array([windows.judge(eeg, channel, s) for channel in range(len(eeg.eeg))])


def reference_updates(recorded: Recorded, s: Settings) -> Rows:
    rows = list(recorded.gaps)
    source = "given"
    staged = None
    if given := recorded.stages:
        staged = stages.Staged(given, np.full(len(given.stages), np.nan), np.zeros(len(given.stages), bool))
    if eeg := recorded.eeg:
        conditions = conditions_of(eeg, s)
        ratios = windows.ratio(eeg, conditions[0] == "ok", s)
        rows += (
            ratios + windows.quality(eeg, conditions, s.windows.length_s) + fractal.fractal(eeg, conditions == "ok", s)
        )
        rows += bursts.burst_rows(np.array([row["ratio"] for row in ratios]), eeg.origin_s, s)
        if s.stages == "model" or (s.stages == "auto" and not given):
            source = "model"
            staged = stages.score(eeg, conditions[0], s)
    if staged and len(staged.epochs.stages):
        rows += _stage_rows(staged, source)
        rows += rem.rem(staged.epochs, recorded.start, s)
    if activity := wrist.activity_of(recorded, s):
        rows += wrist.wrist(*activity, recorded.start, s)
    return _dated(rows, recorded.start, s)


def _stage_rows(staged: stages.Staged, source: str) -> Rows:
    columns = {
        "kind": "stage",
        "t": staged.epochs.ends_s,
        "stage": staged.epochs.stages,
        "duration_s": staged.epochs.durations_s,
        "source": source,
        "confidence": staged.confidence,
        "warming_up": staged.warming_up,
    }
    return pd.DataFrame(columns).to_dict("records")


def _dated(rows: Rows, start: float, s: Settings) -> Rows:
    """With `session` and `time`, for a subject's first session and a clock that `keeps_time`."""
    zone = ZoneInfo(s.timezone)
    began = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=start)
    session = f"{began.astimezone(zone):%Y%m%dT%H%M%S}"
    return [
        row | {"session": session, "time": (began + timedelta(seconds=float(row["t"]))).astimezone(zone).isoformat()}
        for row in rows
    ]


def keeps_time(packets: Iterable[Data], s: Settings) -> bool:
    """False if the stamps drift or step away from the count of samples. `time` then follows them, and not `t`."""
    timeline = s.new_timeline()
    for packet in packets:
        if isinstance(packet, Samples):
            packet = select(packet, s.eeg if packet.signal == "eeg" else s.accel)
        for signal, _ in timeline.push(packet):
            start = timeline.state.start
            now_s = timeline.latest_s()
            if signal and start is not None and timeline.unix_time(signal, now_s) != start + now_s:
                return False
    return True
