"""The human stager on other laboratories' recordings, with YASA beside it: python benchmarks/staging.py DATA

An epoch left unscored counts as wrong.
"""

import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import edfio
import mne
import numpy as np
import pandas as pd
import yasa
from scipy import signal

from ultradian.offline.agreement import calibration_error, kappa
from ultradian.offline.recorded import Signal
from ultradian.offline.reference import staging
from ultradian.offline.reference.batch import conditions_of
from ultradian.offline.restage import restage
from ultradian.online.model_files import shipped
from ultradian.online.pipeline import run_recording
from ultradian.online.registry import all_measures, build_estimators
from ultradian.online.settings import Settings
from ultradian.online.staging.decision import Guess
from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.loading import build_stager
from ultradian.stream.packets import Layout, Samples
from ultradian.updates import Quality, Stage

RATE_HZ = 128
EPOCH_SAMPLES = 30 * RATE_HZ
RESTART_EPOCHS = 60
STAGING = [measure for measure in all_measures() if measure.name in ("windows", "epochs", "stager", "hypnogram")]


class Recording(NamedTuple):
    eeg: np.ndarray
    stages: np.ndarray
    rate_hz: int = RATE_HZ


def read(path: Path) -> Recording:
    stages = pd.read_csv(path.with_suffix(".hypnogram.csv")).stage.to_numpy()
    return Recording(edfio.read_edf(path).signals[0].data, stages)


def recordings(data: Path) -> dict[str, list[Recording]]:
    night = read(data / "night/human.edf")
    starts = range(0, len(night.stages), RESTART_EPOCHS)
    epochs = night.eeg.reshape(-1, EPOCH_SAMPLES)
    daytime = [np.load(path) for path in sorted((data / "staging/daytime_wake").glob("*.npz"))]
    return {
        "night": [night],
        "restarted": [
            Recording(epochs[n:][:RESTART_EPOCHS].ravel(), night.stages[n:][:RESTART_EPOCHS]) for n in starts
        ],
        "wake_n3": [read(path) for path in sorted((data / "staging/wake_n3").glob("*.edf"))],
        "nrem_65min": [read(data / "staging/short/nrem_65min.edf")],
        "rem_5min": [read(data / "staging/short/rem_5min.edf")],
        "daytime": [Recording(z["eeg"] * z["uv_per_count"], np.full(len(z["eeg"]) // 3000, "W"), 100) for z in daytime],
    }


def updates(recording: Recording, unit: str | None = "uV", **settings: Any) -> list[Any]:
    packet = Samples("eeg", 0.0, Layout(float(recording.rate_hz), ("EEG",), (unit,)), recording.eeg[:, None])
    batches = run_recording("", Settings(**settings), [packet], partial(build_estimators, measures=STAGING))
    return [update for batch in batches for update in batch]


def live(recording: Recording, **options: Any) -> pd.DataFrame:
    return pd.DataFrame([update.to_dict() for update in updates(recording, **options) if isinstance(update, Stage)])


def restaged(recording: Recording) -> pd.DataFrame:
    eeg = Signal(0.0, Layout(float(recording.rate_hz), ("EEG",), ("uV",)), recording.eeg[None])
    return pd.DataFrame({"stage": restage(eeg, conditions_of(eeg, Settings())[0], Settings()).stages})


def by_yasa(recording: Recording) -> pd.DataFrame:
    info = mne.create_info(["EEG"], recording.rate_hz, "eeg")
    with warnings.catch_warnings(action="ignore"):
        names = yasa.SleepStaging(mne.io.RawArray(recording.eeg[None] * 1e-6, info), "EEG").predict().hypno
    return pd.DataFrame({"stage": ["W" if name == "WAKE" else name for name in names]})


def report(name: str, group: list[Recording], method: Callable[[Recording], pd.DataFrame]) -> None:
    tables = [method(recording).assign(truth=recording.stages) for recording in group]
    table = pd.concat(tables)
    is_right = (table.stage == table.truth).to_numpy()
    recalls = " ".join(
        f"{stage} {share:.3f}" for stage, share in table.assign(r=is_right).groupby("truth").r.mean().items()
    )
    false_rem = ((table.stage == "REM") & ~is_right).sum()
    line = f"  {name:11} kappa {kappa(table.truth, table.stage):.3f}, recall {recalls}, false REM {false_rem}"
    if "confidence" in table:
        confidence = table.confidence.fillna(0).to_numpy(float)
        error = calibration_error(confidence, is_right)
        line += (
            f", confidence {confidence.mean():.2f} for accuracy {is_right.mean():.2f}, calibration error {error:.3f}"
        )
    if name == "wake_n3":
        worst = {stage: min((one.stage[one.truth == stage] == stage).mean() for one in tables) for stage in ("W", "N3")}
        worst_kappa = min(kappa(one.truth, one.stage) for one in tables)
        line += f". Worst person: kappa {worst_kappa:.2f}, W {worst['W']:.2f}, N3 {worst['N3']:.2f}"
    print(line, flush=True)


def accuracy(groups: dict[str, list[Recording]]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        main_model = Path(folder, "main.json")
        content = {key: part for key, part in shipped("human-stager").items() if key not in ("start", "yasa_weight")}
        main_model.write_text(json.dumps(content))
        methods = {
            "Live": live,
            "Live, in an unknown unit": partial(live, unit=None),
            "The main model alone, as in release 7514226": partial(live, stager=main_model),
            "Restaged": restaged,
            f"YASA {yasa.__version__}, which sees each whole recording": by_yasa,
        }
        for title, method in methods.items():
            print(title)
            for name, group in groups.items():
                report(name, group, method)


def robustness(night: Recording) -> None:
    print("The night, changed")
    changed = {f"gain {gain}": night._replace(eeg=night.eeg * gain) for gain in (0.1, 0.5, 3, 10)}
    for cutoff_hz in (35, 25):
        low_pass = signal.butter(8, cutoff_hz, fs=RATE_HZ, output="sos")
        changed[f"low-pass at {cutoff_hz} Hz"] = night._replace(eeg=signal.sosfilt(low_pass, night.eeg))
    for rate_hz in (64, 500):
        changed[f"at {rate_hz} Hz"] = Recording(
            signal.resample_poly(night.eeg, rate_hz, RATE_HZ), night.stages, rate_hz
        )
    for name, recording in changed.items():
        found = updates(recording)
        stages = np.array([update.stage for update in found if isinstance(update, Stage)])
        told = [update.condition for update in found if isinstance(update, Quality) and update.message]
        print(f"  {name:18} kappa {kappa(night.stages, stages):.3f}, told {told}", flush=True)


def restaged_mouse(data: Path) -> None:
    edf = edfio.read_edf(data / "night/mouse.edf")
    truth = pd.read_csv(data / "night/mouse.hypnogram.csv").stage.to_numpy()
    settings = Settings(species="mouse")
    for roles in (("eeg", "emg"), ("eeg",)):
        values = np.array([channel.data for channel in edf.signals[: len(roles)]])
        eeg = Signal(0.0, Layout(200.0, roles, ("uV",) * len(roles), roles), values)
        conditions = conditions_of(eeg, settings)[0]
        as_live = kappa(truth, staging.score(eeg, conditions, settings).epochs.stages)
        with_hindsight = kappa(truth, restage(eeg, conditions, settings).stages)
        print(f"A mouse, from {' and '.join(roles)}: kappa {as_live:.3f} live, {with_hindsight:.3f} restaged")


def cost(night: Recording) -> None:
    """The stager's CPU time for an epoch, beside that of running YASA again on the night so far."""
    half = len(night.stages) // 2
    began = time.process_time()
    by_yasa(Recording(night.eeg[: half * EPOCH_SAMPLES], night.stages[:half]))
    yasa_ms = 1000 * (time.process_time() - began)
    epochs = night.eeg.reshape(-1, EPOCH_SAMPLES)
    for roles in (("eeg",), ("eeg", "eog", "emg")):
        layout = Layout(float(RATE_HZ), roles, ("uV",) * len(roles), roles)
        stager = build_stager("human", None)
        spent_ms = []
        for number, eeg in enumerate(epochs, 1):
            began = time.process_time()
            *_, guess = stager.update(EegEpoch(30.0 * number, 30.0, layout, eeg, emg=eeg, eog=eeg))
            spent_ms.append(1000 * (time.process_time() - began))
        assert isinstance(guess, Guess)
        median_ms, slow_ms = np.percentile(spent_ms, [50, 99])
        print(f"{guess.model}: {median_ms:.2f} ms an epoch, 99th percentile {slow_ms:.2f} ms")
        print(f"  YASA on half the night takes {yasa_ms / median_ms:.0f} times as long")


if __name__ == "__main__":
    mne.set_log_level("error")
    found = recordings(Path(sys.argv[1]))
    accuracy(found)
    robustness(found["night"][0])
    restaged_mouse(Path(sys.argv[1]))
    cost(found["night"][0])
