"""The batch reference of each built-in measure, under that measure's name."""

import pandas as pd

from ultradian.offline.reference import Rows
from ultradian.offline.reference.batch import BatchSession
from ultradian.offline.reference.forecast import eeg_trends
from ultradian.offline.reference.fractal import fractal as fractal_rows
from ultradian.offline.reference.rem import rem as rem_rows
from ultradian.offline.reference.windows import quality as quality_rows


def _of_kind(rows: Rows, *kinds: str) -> Rows:
    return [row for row in rows if row["kind"] in kinds]


def windows(_own: object, session: BatchSession) -> Rows:
    eeg = session.recorded.eeg
    return quality_rows(eeg, session.conditions, session.settings.windows.length_s) if eeg else []


def ratio(_own: object, session: BatchSession) -> Rows:
    return session.ratio_rows


def bursts(_own: object, session: BatchSession) -> Rows:
    return _of_kind(session.burst_rows, "burst")


def burst_stats(_own: object, session: BatchSession) -> Rows:
    return _of_kind(session.burst_rows, "burst_stats")


def fractal(_own: object, session: BatchSession) -> Rows:
    eeg = session.recorded.eeg
    return fractal_rows(eeg, session.conditions == "ok", session.settings) if eeg else []


def given_counts(_own: object, session: BatchSession) -> Rows:
    return [row for row in _of_kind(session.wrist_rows, "activity") if row["source"] == "counts"]


def accel_counts(_own: object, session: BatchSession) -> Rows:
    return [row for row in _of_kind(session.wrist_rows, "activity") if row["source"] == "accel"]


def lids(_own: object, session: BatchSession) -> Rows:
    return _of_kind(session.wrist_rows, "lids", "quality")


def sleep_bouts(_own: object, session: BatchSession) -> Rows:
    return _of_kind(session.wrist_rows, "sleep_bout")


def lids_fit(_own: object, session: BatchSession) -> Rows:
    return _of_kind(session.wrist_rows, "lids_fit")


def hypnogram(_own: object, session: BatchSession) -> Rows:
    staged = session.staged
    if staged is None:
        return []
    columns = {
        "kind": "stage",
        "t": staged.epochs.ends_s,
        "stage": staged.epochs.stages,
        "duration_s": staged.epochs.durations_s,
        "source": "model" if session.is_scored_by_model else "given",
        "confidence": staged.confidence,
        "warming_up": staged.warming_up,
        "probabilities": staged.probabilities,
        "model": pd.Series(staged.models, dtype=object),
    }
    return pd.DataFrame(columns).to_dict("records")


def propensity(_own: object, session: BatchSession) -> Rows:
    staged = session.staged
    if staged is None:
        return []
    eeg = session.recorded.eeg
    trends = eeg_trends(eeg, session.conditions[0], session.settings) if eeg and session.is_scored_by_model else None
    return rem_rows(staged.epochs, session.recorded.start, session.settings, trends)
