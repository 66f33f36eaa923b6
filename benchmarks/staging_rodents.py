"""The rodent stager's accuracy and cost, beside MiSleep and Somnus if they are installed. It takes about 3 min of CPU.

python benchmarks/staging_rodents.py DATA          # everything
python benchmarks/staging_rodents.py DATA cost     # the cost alone
"""

import logging
import sys
import time
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import KFold, cross_val_predict

from ultradian import Pipeline
from ultradian.offline.agreement import by_stage, calibration_error, kappa
from ultradian.offline.training import rodent_data
from ultradian.offline.training.nights import stage_numbers
from ultradian.offline.training.rem_errors import rem_errors
from ultradian.offline.training.rodent import Animal, stage
from ultradian.offline.training.rodent_data import Recording, Run, fit_without, with_and_without_emg
from ultradian.online.dsp.sample_buffer import runs as runs_of
from ultradian.online.estimator import Chore
from ultradian.online.model_files import shipped
from ultradian.online.staging.epochs import EegEpoch
from ultradian.online.staging.loading import build_stager
from ultradian.online.staging.rodent.features import BANDS_HZ, EEG, EMG, RISE_EPOCHS, emg_rise
from ultradian.online.staging.rodent.prior import NREM, REM, STAGES, WAKE, RodentPrior
from ultradian.stream.packets import Layout
from ultradian.updates import Stage

LEADS = {True: "EEG and EMG", False: "EEG alone"}
LEAST_EPOCHS = 15  # of both wake and NREM, for a kappa to mean something
BRIEF_WAKE_EPOCHS = 4
COST_RUNS = 7
RAW_FILES = ("chen_mouse_a", "chen_mouse_b", "shen_mouse", "misleep_mouse", "genzel_rat_rem_only")
CENTRES_HZ = np.sqrt(np.prod(list(BANDS_HZ.values()), axis=1))
RIGS = {  # what each adds to the log power of the bands
    "as recorded": 0 * CENTRES_HZ,
    "high-pass at 2 Hz": -np.log1p((2 / CENTRES_HZ) ** 4),
    "low-pass at 20 Hz": -np.log1p((CENTRES_HZ / 20) ** 4),
    "tilted by f^0.4": 0.4 * np.log(CENTRES_HZ),
    "tilted by f^-0.4": -0.4 * np.log(CENTRES_HZ),
}


def show(title: str, rows: Sequence[dict[str, object]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    print(f"\n{title}\n{table.round(2).to_string(index=False)}", flush=True)
    return table


def fair_kappa(truth: np.ndarray, found: np.ndarray) -> float:
    """NaN if the scorer found hardly any wake or hardly any NREM."""
    has_both = min(np.sum(truth == WAKE), np.sum(truth == NREM)) >= LEAST_EPOCHS
    return kappa(truth, found) if has_both else np.nan


def errors(truth: np.ndarray, found: np.ndarray) -> dict[str, float]:
    rem = by_stage(truth, found, STAGES)["REM"]
    asleep = float(np.mean(found[truth == WAKE] > WAKE))
    awake = float(np.mean(found[truth == NREM] == WAKE))
    return {
        "wake as sleep": asleep,
        "NREM as wake": awake,
        "REM recall": rem["recall"],
        "REM precision": rem["precision"],
    }


def joined(runs: Sequence[Run]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([run.truth for run in runs]), np.concatenate([run.found.stages for run in runs])


def by_own_labels(animal: Animal, measures: np.ndarray) -> np.ndarray:
    """What these measures allow: the stages by a linear discriminant that learns from the rest of the same recording.

    Each tenth is left out in turn. It sees each epoch's measures, and their means over about 16 s and 1 min before.
    """
    bands = measures[:, EEG] if animal.view is None else np.nan_to_num(measures[:, EEG]) @ animal.view.T
    emg = pd.Series(measures[:, EMG])
    rise = emg_rise(emg.to_numpy(), emg.rolling(RISE_EPOCHS, min_periods=1).min().to_numpy())
    table = pd.DataFrame(np.column_stack((bands, emg, rise))).dropna(axis="columns")
    features = np.column_stack((table, table.ewm(span=4).mean(), table.ewm(span=15).mean()))
    return cross_val_predict(LinearDiscriminantAnalysis(), features, animal.stages, cv=KFold(10))


def missed_wake(runs: Sequence[Run]) -> None:
    """Which wake is called sleep: brief bouts, the start of longer ones, or their remainder."""
    tables = []
    for run in runs:
        part = np.full(len(run.truth), "lasting", object)
        for start, stop in runs_of(run.truth == WAKE):
            if start > 0:
                part[start : min(stop, start + BRIEF_WAKE_EPOCHS)] = (
                    "brief" if stop - start <= BRIEF_WAKE_EPOCHS else "onset"
                )
        table = pd.DataFrame({"leads": LEADS[run.has_emg], "part": part, "called sleep": run.found.stages > WAKE})
        tables.append(table[run.truth == WAKE])
    shares = pd.concat(tables).groupby(["leads", "part"])["called sleep"].agg(["size", "mean"])
    print(f"\nWake that is called sleep\n{shares.round(2).to_string()}")


def left_out(recordings: Sequence[Recording], transitions: np.ndarray, runs: Sequence[Run]) -> None:
    rows = []
    for recording in (recording for recording in recordings if recording.is_scored):
        animal = recording.animal
        model = RodentPrior(fit_without(recording.laboratory, recordings, transitions), animal.view)
        for has_emg, measures in with_and_without_emg(animal.measures):
            whole = stage(model, measures)
            own = [run for run in runs if run.recording is recording and run.has_emg == has_emg]
            kappas = [fair_kappa(run.truth, run.found.stages) for run in own]
            warm = ~whole.warming_up
            rows.append(
                {
                    "leads": LEADS[has_emg],
                    "recording": f"{recording.laboratory} {recording.name}",
                    "kappa": kappa(animal.stages, whole.stages),
                    "after 10 min": fair_kappa(animal.stages[150:], whole.stages[150:]),
                    "once warm": fair_kappa(animal.stages[warm], whole.stages[warm]),
                    "own labels": fair_kappa(animal.stages[warm], by_own_labels(animal, measures)[warm]),
                    "warm-up min": whole.warming_up.sum() / 15,
                    "starts: median": np.nanmedian(kappas),
                    "starts: worst": np.nanmin(kappas),
                    **errors(*joined(own)),
                }
            )
    table = show("Each laboratory left out", sorted(rows, key=lambda row: row["leads"], reverse=True))
    print(table.drop(columns="recording").groupby("leads").agg("median").round(2).to_string())
    for has_emg, leads in LEADS.items():
        pooled = errors(*joined([run for run in runs if run.has_emg == has_emg]))
        print(f"All runs, {leads}:", {name: round(value, 2) for name, value in pooled.items()})


def confidence(runs: Sequence[Run]) -> None:
    rows = []
    for laboratory in sorted({run.recording.laboratory for run in runs}):
        curve = rodent_data.confidence_curve([run for run in runs if run.recording.laboratory != laboratory])
        own = [run for run in runs if run.recording.laboratory == laboratory]
        stated = np.interp(np.concatenate([run.probability for run in own]), *np.transpose(curve))
        right = np.equal(*joined(own))
        error = calibration_error(stated, right)
        rows.append({"laboratory": laboratory, "confidence": stated.mean(), "right": right.mean(), "error": error})
    show("Confidence, by a curve from the other laboratories", rows)


def awake(recordings: Sequence[Recording], transitions: np.ndarray) -> None:
    """Raw recordings of wake alone, from a cold start, as other rigs would have changed them."""
    by_laboratory = {recording.laboratory: recording.animal for recording in recordings}
    stretches = {"MiSleep": by_laboratory["MiSleep"].measures, "Chen": by_laboratory["Chen"].measures[208:]}
    models = {name: RodentPrior(fit_without(name, recordings, transitions)) for name in stretches}
    rows = []
    for rig in (*RIGS, "EMG is only noise"):
        row: dict[str, object] = {"rig": rig}
        for name, recorded in stretches.items():
            changed = recorded.copy()
            if rig in RIGS:
                changed[:, EEG] += RIGS[rig]
            else:
                changed[:, EMG] = np.random.default_rng(0).normal(0, 0.08, len(changed))
            for has_emg, measures in with_and_without_emg(changed):
                row[f"{name}, {LEADS[has_emg]}"] = np.mean(stage(models[name], measures).stages > WAKE)
        rows.append(row)
    show("The share of wake that is called sleep, with the laboratory left out", rows)


def read(path: Path) -> tuple[np.ndarray, float]:
    signals = edfio.read_edf(path).signals
    return np.column_stack([signal.data for signal in signals]), signals[0].sampling_frequency


def live(x: np.ndarray, rate_hz: float) -> tuple[np.ndarray, float]:
    """The shipped stager's stages, and its mean confidence."""
    updates = Pipeline(species="mouse").feed_eeg(x, rate_hz, channels=["EEG", "EMG"][: x.shape[1]])
    found = [update for update in updates if isinstance(update, Stage)]
    return stage_numbers((u.stage for u in found), STAGES), float(np.mean([u.confidence or 0 for u in found]))


def misleep(x: np.ndarray, rate_hz: float) -> np.ndarray:
    """Its LightGBM stager for a parietal lead, which sees the whole file. It gives 1 NREM, 2 REM or 3 W each second."""
    from misleep.analysis.auto_stage import auto_stage_gbm

    logging.getLogger("misleep").setLevel(logging.WARNING)
    by_second = auto_stage_gbm(x[:, 0], x[:, 1] if x.shape[1] > 1 else None, [], rate_hz, "P")
    return np.array([-1, NREM, REM, WAKE])[by_second][2::4]


def somnus(path: Path) -> np.ndarray:
    """Its shipped model, which sees the whole file and needs an EMG."""
    from somnus import load_model
    from somnus.data.datasets import featurize
    from somnus.predict import predict

    entry = {"recording": path.stem, "edf": str(path), "dataset": "user", "group": "user", "subject": path.stem}
    with mne.use_log_level("error"):
        names, _ = predict(load_model(), featurize(entry, eeg_chan=[1], emg_chan=2))
    return np.array([("Wake", "NREM", "REM").index(name) for name in names])


def raw_files(data: Path) -> None:
    """Through the whole pipeline, where an unscored epoch counts as wrong."""
    truth = stage_numbers(pd.read_csv(data / "night/mouse.hypnogram.csv").stage, STAGES)
    rows = []
    for path in (data / "night/mouse.edf", *(data / f"staging/rodents/{name}.edf" for name in RAW_FILES)):
        x, rate_hz = read(path)
        for leads in range(x.shape[1], 0, -1):
            ours, mean_confidence = live(x[:, :leads], rate_hz)
            stagers = {"ours": ours}
            if find_spec("misleep"):
                stagers["MiSleep"] = misleep(x[:, :leads], rate_hz)[: len(ours)]
            if find_spec("somnus") and leads > 1:
                stagers["Somnus"] = somnus(path)[: len(ours)]
            for name, found in stagers.items():
                row = {"file": path.stem, "leads": LEADS[leads > 1], "stager": name}
                row |= {stage_name: np.mean(found == number) for number, stage_name in enumerate(STAGES)}
                row |= {"confidence": mean_confidence} if name == "ours" else {}
                row |= {"kappa": kappa(truth, found), **errors(truth, found)} if path.stem == "mouse" else {}
                rows.append(row)
    show("The shipped stager on raw files", rows)


def day(recordings: Sequence[Recording]) -> None:
    (animal,) = (recording.animal for recording in recordings if recording.laboratory == "Katsageorgiou")
    model = RodentPrior(shipped("rodent-stager"), animal.view)
    rows = []
    for has_emg, measures in with_and_without_emg(animal.measures):
        found = stage(model, measures).stages
        print(f"24 h, {LEADS[has_emg]}: kappa {kappa(animal.stages, found):.3f}")
        bouts = rem_errors("mouse", [(animal.stages, found)], STAGES)
        rows.append({"leads": LEADS[has_emg], **errors(animal.stages, found), **bouts})
    print(pd.DataFrame(rows).round(3).T.to_string(header=False))


def cost(data: Path) -> None:
    """The stager's CPU time for each epoch of a cold start, with its learning. Each is the least of several runs."""
    x, rate_hz = read(data / "night/mouse.edf")
    layout = Layout(rate_hz, ("EEG", "EMG"), ("uV", "uV"))
    leads = np.tile(x.T, 3).reshape(2, -1, round(4 * rate_hz))
    spent_ms = np.empty((COST_RUNS, leads.shape[1]))
    for run in range(COST_RUNS):
        stager = build_stager("mouse", None)
        for number, (eeg, emg) in enumerate(zip(*leads, strict=True)):
            epoch = EegEpoch(4.0 * (number + 1), 4.0, layout, eeg, emg)
            began = time.thread_time()
            for result in stager.update(epoch):
                if isinstance(result, Chore):
                    result.do()
            spent_ms[run, number] = 1000 * (time.thread_time() - began)
    first, *later = spent_ms.min(axis=0)
    median, slow, slowest = np.percentile(later, [50, 99, 100])
    print(f"\nCost of an epoch: median {median:.2f} ms, 99th percentile {slow:.2f} ms, at most {slowest:.2f} ms")
    print(f"The first epoch of a calibration: {first:.2f} ms")


def main(data: Path) -> None:
    recordings = rodent_data.read_recordings(data)
    transitions = RodentPrior(shipped("rodent-stager")).fitted_transitions
    runs = list(rodent_data.left_out_runs(recordings, transitions))
    left_out(recordings, transitions, runs)
    missed_wake(runs)
    confidence(runs)
    awake(recordings, transitions)
    raw_files(data)
    day(recordings)
    cost(data)


if __name__ == "__main__":
    (cost if sys.argv[2:] == ["cost"] else main)(Path(sys.argv[1]))
