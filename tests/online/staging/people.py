"""Runs the human stager without the measures that it does not need."""

import numpy as np
import pandas as pd

from tests.support.updates import START
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.registry import all_measures, build_estimators
from ultradian.online.settings import Settings
from ultradian.stream.packets import End, Layout, Samples

RATE_HZ = 128
EPOCH = 30 * RATE_HZ  # samples
ALONE = "human-stager"
JOINED = "human-stager+yasa-eeg"
_NEEDED = ("windows", "epochs", "stager", "hypnogram")


def new_pipeline(**settings):
    measures = [measure for measure in all_measures() if measure.name in _NEEDED]
    chosen = Settings.parse({"timezone": "UTC"} | settings, "test")
    return SubjectPipeline("s", chosen, lambda own, clock: build_estimators(own, clock, measures))


def packet(values, rate_hz=RATE_HZ, labels=("C3",), units=None, start=START):
    layout = Layout(float(rate_hz), labels, units or ("uV",) * len(labels), ("eeg", "eog", "emg")[: len(labels)])
    return Samples("eeg", start, layout, np.reshape(values, (len(values), -1)))


def session(values, pipeline=None, **options):
    """The updates of a whole session, as dictionaries."""
    pipeline = pipeline or new_pipeline()
    return [update.to_dict() for one in (packet(values, **options), End()) for update in pipeline.feed(one)]


def stage_table(updates):
    return pd.DataFrame([update for update in updates if update["kind"] == "stage"])


def staged(values, pipeline=None, **options):
    return stage_table(session(values, pipeline, **options))


def notices(updates):
    return [(u["t"], u["channel"], u["condition"]) for u in updates if u["kind"] == "quality" and u["message"]]


def with_eog_and_emg(eeg):
    """Columns for `ALL_LABELS`. The other two are made up, and only as large as real ones."""
    emg = np.random.default_rng(0).normal(0, 5, len(eeg))
    return np.column_stack((eeg, 1.5 * np.roll(eeg, 1000), emg))


ALL_LABELS = ("C3", "EOG", "EMG")
