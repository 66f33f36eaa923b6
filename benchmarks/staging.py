"""The stagers' accuracy and cost, with YASA beside them if it is installed: python benchmarks/staging.py DATA"""

import sys
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
from scipy import signal

from ultradian import Pipeline
from ultradian.offline.agreement import by_stage, calibration_error, kappa
from ultradian.offline.training import rodent
from ultradian.offline.training.nights import Night, read_band_powers, stage_numbers
from ultradian.offline.training.rem_errors import rem_errors
from ultradian.offline.training.stager import Scoring
from ultradian.online.model_files import shipped
from ultradian.online.staging.decision import Decision
from ultradian.online.staging.human import stager as human
from ultradian.updates import Stage


def score(x: np.ndarray, rate_hz: float, stages: tuple[str, ...], **options: object) -> tuple[np.ndarray, np.ndarray]:
    pipeline = Pipeline(species="human" if "N1" in stages else "mouse")
    found = [u for u in pipeline.feed_eeg(x, rate_hz, **options) if isinstance(u, Stage)]
    return stage_numbers((u.stage for u in found), stages), np.array([u.confidence or 0 for u in found])


def report(name: str, truth: np.ndarray, found: np.ndarray, confidence: np.ndarray, stages: tuple[str, ...]) -> None:
    """An epoch left unscored counts as wrong."""
    rem = by_stage(truth, found, stages)["REM"]
    error = calibration_error(confidence, truth == found)
    print(
        f"{name}: kappa {kappa(truth, found):.3f}, REM recall {rem['recall']:.2f}, precision {rem['precision']:.2f}, "
        f"calibration error {error:.3f}, unscored {np.mean(found < 0):.1%}"
    )


def cost_ms(x: np.ndarray, rate_hz: int, epoch_s: int, species: str, **options: object) -> float:
    """What staging adds to the pipeline for each epoch."""
    spent = []
    for stages in ("model", "given"):
        pipeline = Pipeline(species=species, stages=stages)
        began = time.process_time()
        for first in range(0, len(x), rate_hz * epoch_s):
            pipeline.feed_eeg(x[first : first + rate_hz * epoch_s], rate_hz, **options)
        spent.append(time.process_time() - began)
    return 1000 * (spent[0] - spent[1]) / (len(x) / rate_hz / epoch_s)


def yasa_beside(x: np.ndarray, truth: np.ndarray, ours_ms: float) -> None:
    import mne
    import yasa

    def stage(epochs: int) -> np.ndarray:
        raw = mne.io.RawArray(x[None, : epochs * 3840] * 1e-6, mne.create_info(["EEG"], 128, "eeg"), verbose="error")
        with warnings.catch_warnings(action="ignore"):
            names = yasa.SleepStaging(raw, "EEG").predict().hypno
        return stage_numbers(({"WAKE": "W"}.get(name, name) for name in names), human.STAGES)

    print(f"YASA {yasa.__version__}, whole night: kappa {kappa(truth, stage(len(truth))):.3f}")
    began = time.process_time()
    for epochs in range(82, len(truth), 164):
        stage(epochs)
    theirs_ms = 1000 * (time.process_time() - began) / 5
    print(f"YASA rerun on the night so far: {theirs_ms:.0f} ms an epoch, {theirs_ms / ours_ms:.0f} times ours")


def people(data: Path) -> None:
    x = edfio.read_edf(data / "night/human.edf").signals[0].data
    truth = stage_numbers(pd.read_csv(data / "night/human.hypnogram.csv").stage, human.STAGES)
    found, confidence = score(x, 128, human.STAGES)
    report("human.edf", truth, found, confidence, human.STAGES)
    print(rem_errors("human", [(truth, found)], human.STAGES))
    changed = {"× 0.1": (x / 10, 128), "× 10": (x * 10, 128), "+ 800": (x + 800, 128)}
    changed |= {f"at {hz} Hz": (signal.resample_poly(x, hz, 128), hz) for hz in (100, 250, 500)}
    for name, (y, rate_hz) in changed.items():
        print(f"  {name}: kappa moves by {kappa(truth, score(y, rate_hz, human.STAGES)[0]) - kappa(truth, found):+.3f}")
    tables = map(np.load, sorted((data / "staging/daytime_wake").glob("*.npz")))
    awake = np.concatenate([score(z["eeg"] * z["uv_per_count"], 100, human.STAGES)[0] for z in tables])
    print(f"daytime wake, {len(awake)} epochs: {np.mean(awake == 4):.1%} REM, {np.mean(awake > 0):.1%} sleep")
    ours_ms = cost_ms(x, 128, 30, "human")
    print(f"human cost: {ours_ms:.2f} ms an epoch")
    if find_spec("yasa"):
        yasa_beside(x, truth, ours_ms)


def mice(data: Path) -> None:
    content = shipped("rodent-stager")
    day = read_band_powers(data / "staging/mouse_band_powers.csv.gz")
    decision = Decision(**content["decision"])
    half = len(day.stages) // 2
    for leads, mask in (("EEG and EMG", np.zeros(6)), ("EEG alone", np.r_[np.zeros(5), np.nan])):
        night = Night("", day.measures + mask, day.stages)
        scoring = Scoring.of(night, rodent.probabilities(content, [night])[0], decision)
        confidence = np.array([decision.calibrated(p) for p in scoring.probability])
        for name, first in (("24 h", 0), ("last 12 h", half)):
            report(f"{name}, {leads}", scoring.truth[first:], scoring.found[first:], confidence[first:], rodent.STAGES)
        print(rem_errors("mouse", [(scoring.truth, scoring.found)], rodent.STAGES))
    x = np.column_stack([s.data for s in edfio.read_edf(data / "night/mouse.edf").signals])
    truth = stage_numbers(pd.read_csv(data / "night/mouse.hypnogram.csv").stage, rodent.STAGES)
    report("mouse.edf, EEG and EMG", truth, *score(x, 200, rodent.STAGES, channels=["EEG", "EMG"]), rodent.STAGES)
    report("mouse.edf, EEG alone", truth, *score(x[:, 0], 200, rodent.STAGES), rodent.STAGES)
    print(f"mouse cost: {cost_ms(x, 200, 4, 'mouse', channels=['EEG', 'EMG']):.2f} ms an epoch")


if __name__ == "__main__":
    mice(Path(sys.argv[1]))
    people(Path(sys.argv[1]))
