import json
from dataclasses import replace

import edfio
import lightgbm
import numpy as np
import pandas as pd
import pytest
import pywt
from scipy import signal
from sklearn.metrics import cohen_kappa_score

from tests.support.processes import run_files, ultradian
from tests.support.updates import START, analyse, eeg_packets, field, noise, of_kind
from ultradian import InputError, Pipeline
from ultradian.offline.recorded import Signal
from ultradian.offline.reference import staging
from ultradian.offline.reference.batch import conditions_of
from ultradian.offline.restage import restage
from ultradian.offline.training.nights import read_sleep_edf_features
from ultradian.offline.training.stager import train_stager
from ultradian.online.model_files import shipped
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.settings import Settings
from ultradian.online.staging.human.measures import describe, measure
from ultradian.online.staging.trees import Trees
from ultradian.stream.packets import Layout, Scored


def truth(data, name):
    return pd.read_csv(data / f"night/{name}.hypnogram.csv").stage


def test_our_trees_predict_what_lightgbm_does():
    for lines in (shipped("human-stager")["first"], shipped("human-stager")["second"]):
        trees = Trees(lines)
        rows = np.random.default_rng(0).normal(0, 1, (200, trees.features))
        assert trees.predict(rows) == pytest.approx(lightgbm.Booster(model_str="\n".join(lines) + "\n").predict(rows))


@pytest.mark.parametrize(
    ("key", "damage"),
    [("threshold", " 1"), ("leaf_value", "x"), ("num_leaves", "0"), ("left_child", "9999"), ("split_feature", "999")],
)
def test_damaged_trees_are_refused(key, damage):
    lines = list(shipped("human-stager")["first"])
    number = next(number for number, line in enumerate(lines) if line.startswith(f"{key}="))
    lines[number] += damage
    with pytest.raises(ValueError):
        Trees(lines)


def test_a_tree_may_be_a_single_leaf():
    rows = np.random.default_rng(0).normal(0, 1, (200, 2))
    settings = {"objective": "multiclass", "num_class": 3, "verbose": -1, "num_threads": 1}
    booster = lightgbm.train(settings, lightgbm.Dataset(rows, 2 * (rows[:, 0] > 0)), 3)  # one class never occurs
    lines = booster.model_to_string().splitlines()
    assert "num_leaves=1" in lines
    assert Trees(lines).predict(rows) == pytest.approx(booster.predict(rows))


@pytest.mark.parametrize(("yasa_is_right", "weight"), [(True, 0.6), (False, None)])
def test_train_joins_yasa_only_if_that_helps(data, yasa_is_right, weight):
    night = next(read_sleep_edf_features(data / "staging/sleepedf_features")).part(slice(300))
    from_yasa = 0.02 + 0.9 * np.eye(5)[night.stages if yasa_is_right else night.stages - 1]
    content, _ = train_stager("human", [replace(night, from_yasa=from_yasa)], adapt=True)
    assert content.get("yasa_weight") == weight


def test_restaging_a_mouse_scores_its_warm_up_again(data):
    values = np.array([channel.data for channel in edfio.read_edf(data / "night/mouse.edf").signals])
    eeg = Signal(0.0, Layout(200.0, ("EEG", "EMG"), ("uV", "uV"), ("eeg", "emg")), values)
    settings = Settings(species="mouse")
    conditions = conditions_of(eeg, settings)[0]
    live = staging.score(eeg, conditions, settings)
    restaged = restage(eeg, conditions, settings).stages
    assert not ((restaged != live.epochs.stages) & ~live.warming_up).any()
    assert (restaged != live.epochs.stages).any()
    assert cohen_kappa_score(truth(data, "mouse"), restaged) >= 0.85


def test_an_epoch_is_measured_as_the_training_tables_were(data):
    x = np.load(data / "staging/daytime_wake/SC4001E0.npz")["eeg"][:3000] * 1.0
    x = signal.detrend(x)
    levels = pywt.wavedec(x, "db4", level=5)
    hz, _, transform = signal.stft(x, 100, nperseg=200, noverlap=100)
    power = (np.abs(transform) ** 2).mean(1)
    shares = [
        power[(hz >= a) & (hz <= b)].sum() / power.sum() for a, b in ((0.5, 4), (4, 8), (8, 13), (13, 30), (30, 45))
    ]
    entropies = [-(p := c**2 / (c**2).sum()) @ np.log(p + 1e-12) for c in levels[1:]]
    (expected,) = describe(np.array([[c.var() for c in levels]]), np.array([shares]), np.array([entropies]))
    assert measure(x) == pytest.approx(expected, abs=0.08)


def test_bad_and_missing_epochs_are_unscored(human_eeg):
    x = human_eeg[7200 * 128 : 7500 * 128, None].copy()
    x[30 * 128 : 60 * 128] = 0
    x[119 * 128] = np.nan
    x[150 * 128 : 180 * 128] += 400 * np.sin(np.arange(3840) * 2 * np.pi * 50 / 128)[:, None]
    packets = eeg_packets(x)
    stages = of_kind(analyse(packets[:215] + packets[218:]), "stage")
    assert [(s["t"], s["confidence"]) for s in stages if s["stage"] == "unscored"] == [
        (t, None) for t in (60, 120, 180, 240)
    ]
    assert len(stages) == 10


@pytest.mark.parametrize(
    ("mode", "sources"), [("auto", {"model": 20, "given": 20}), ("given", {"given": 30}), ("model", {"model": 40})]
)
def test_whose_stages_are_published_and_how_they_agree(data, human_eeg, mode, sources):
    eeg = eeg_packets(human_eeg[3000 * 128 : 4200 * 128, None], size=3840)
    scored = truth(data, "human")[110:140]
    given = [Scored(START + 300 + 30 * i, 30, stage) for i, stage in enumerate(scored)]
    pipeline = SubjectPipeline("s", Settings(stages=mode))
    updates = [update.to_dict() for packet in (*eeg[:20], *given, *eeg[20:]) for update in pipeline.feed(packet)]
    assert pd.Series(field(updates, "stage", "source")).value_counts().to_dict() == sources
    assert field(updates, "propensity", "t") == list(range(330 if mode == "given" else 30, 1230, 30))
    expected = {"kappa": cohen_kappa_score(scored, field(analyse(eeg), "stage", "stage")[10:]), "epochs": 30}
    assert pipeline.estimators["hypnogram"].agreement() == (None if mode == "given" else pytest.approx(expected))


@pytest.mark.parametrize("name", ["human", "mouse"])
def test_train_adapts_a_stager_that_run_then_uses(data, tmp_path, name):
    edf = data / f"night/{name}.edf"
    hypnogram = data / f"night/{name}.hypnogram.csv"
    out = tmp_path / "ours.json"
    (tmp_path / "cohort.csv").write_text(f"Subject;EEG;Hypnogram\na;{edf};{hypnogram}\nb;{edf};{hypnogram}\n")
    printed = ultradian("train", "--cohort", tmp_path / "cohort.csv", "--species", name, "--out", out).stdout
    assert "2 folds by subject" in printed
    assert "REM" in printed
    found = field(run_files("--eeg", edf, "--species", name, "--stager", out), "stage", "stage")
    assert cohen_kappa_score(truth(data, name), found) == pytest.approx(
        json.loads(out.read_text())["held_out"]["kappa"], abs=0.03
    )
    with pytest.raises(InputError, match="is for species"):
        Pipeline(species="rat" if name == "human" else "human", stager=out)
    out.write_text(json.dumps({"format": 1, "kind": "stager", "species": name}))
    with pytest.raises(InputError, match="damaged"):
        Pipeline(species=name, stager=out)


def test_only_a_packet_that_ends_a_window_or_an_epoch_leaves_work_waiting():
    pipeline = SubjectPipeline("s", Settings(timezone="UTC"))
    waiting_at_s = []
    for second, packet in enumerate(eeg_packets(noise(32)), 1):
        list(pipeline.begin(packet))
        if not pipeline.is_settled:
            waiting_at_s.append(second)
        list(pipeline.settle())
    assert waiting_at_s == [4, 8, 12, 16, 20, 24, 28, 30, 32]
