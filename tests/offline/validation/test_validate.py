import json
from datetime import datetime, timedelta, timezone
from functools import cache
from itertools import groupby

import edfio
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.conftest import program
from tests.online import test_contract
from tests.server.test_three_nights import night_flags
from tests.support.processes import ultradian
from tests.support.updates import START, analyse, eeg_packets, field, noise, of_kind
from ultradian.cli.main import app
from ultradian.offline.recorded import read_sessions
from ultradian.offline.reference import paper_forms
from ultradian.offline.reference.session import keeps_time, reference_updates
from ultradian.offline.validation.parity import UNCOMPARED_UPDATES, parity
from ultradian.online.fractal import dfa, higuchi
from ultradian.online.rem import mixtures
from ultradian.online.settings import Settings
from ultradian.simulators import mqtt_player
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.packets import Counts, Samples, Scored
from ultradian.updates import CLASSES


def assert_parity(packets, **chosen):
    chosen = {"timezone": "UTC"} | chosen
    (recorded,) = read_sessions(packets, Settings(**chosen))
    result = parity(analyse(packets, **chosen), reference_updates(recorded, Settings(**chosen)))
    assert result["passed"], {
        kind: {**entry, "fields": None} for kind, entry in result["kinds"].items() if entry["mismatches"]
    }


@pytest.mark.parametrize(("species", "stages"), [("mouse", "given"), ("mouse", "model"), ("human", "model")])
def test_twins_agree_through_holes_and_artefacts(species, stages):
    packets = [packet for packet in test_contract.packets(30) if packet.signal != "counts"]
    assert_parity(packets, **test_contract.QUICK | {"species": species, "stages": stages})


def test_twins_agree_on_several_channels_at_an_odd_rate():
    x = noise(701, 199.97, 3) + np.array([0, 800, -30])
    x[40_000:42_000, 1] = 800
    x[90_000:90_003, 2] = np.nan
    x[100_000:101_000, 0] = 5000
    assert_parity(eeg_packets(x, 199.97, 1000), eeg={"reference": "average"}, stages="given")


RUNS = st.lists(st.tuples(st.integers(0, 5), st.integers(1, 14)), min_size=1, max_size=25)


@settings(max_examples=25)
@given(RUNS)
def test_twins_agree_on_any_counts(runs):
    rng = np.random.default_rng(0)
    levels = [[0, 0, 3, 60, 9000, None][level] for level, length in runs for _ in range(length)]
    packets = [Counts(START + 600 * i, 600, n and float(rng.integers(1, 2 * n))) for i, n in enumerate(levels)]
    assert_parity(packets, lids_fit={"shuffles": 9, "min_bout_s": 7200})


@given(RUNS, st.sampled_from(["human", "mouse", "rat"]))
def test_twins_agree_on_any_hypnogram(runs, species):
    names = [
        ["W", "N1", "N2", "N3", "REM", "unscored"][stage]
        for stage, length in runs
        for _ in range(length**2 * 2 if stage == 0 else length)
    ]
    assert_parity(
        [Scored(START + 30 * i, 30, name) for i, name in enumerate(names)], species=species, lights="23:30-07:00"
    )


def test_twins_agree_on_a_stager_that_meets_another_animal():
    (eeg,) = SimulatedSubject("mouse", START, 3600, seed=2).signal("eeg")
    values = eeg.values.copy()
    values[len(values) * 2 // 3 :] *= [0.02, 50]
    packets = [replace(eeg, values=values)]
    warming_up = field(analyse(packets, species="mouse"), "stage", "warming_up")
    assert [is_new for is_new, _ in groupby(warming_up)][:3] == [True, False, True]
    assert_parity(packets, species="mouse")


def test_twins_agree_on_the_model_and_the_time_as_lights_and_clocks_change():
    clocks_go_back = 1792890000.0  # 2026-10-25T01:00Z
    names = ["W", "NREM", "NREM", "REM", "REM", "NREM"] * 40
    packets = [Scored(clocks_go_back - 3600 + 30 * i, 30, name) for i, name in enumerate(names)]
    chosen = {"species": "rat", "timezone": "Europe/Berlin", "lights": "02:31-14:00"}
    live = analyse(packets, **chosen)
    assert set(field(live, "propensity", "model")) == {"rat-light", "rat-dark"}
    assert {update["time"][-6:] for update in live} == {"+02:00", "+01:00"}
    assert_parity(packets, **chosen)


@cache
def both_sides():
    """The live and the reference updates of a session that has every kind of measure."""
    packets = [packet for packet in test_contract.packets(30) if packet.signal != "counts"]
    chosen = test_contract.QUICK | {"timezone": "UTC"}
    (recorded,) = read_sessions(packets, Settings(**chosen))
    return analyse(packets, **chosen), reference_updates(recorded, Settings(**chosen))


def wrong_values(name, value):
    """Values that are just too far from `value`."""
    if name == "time":
        moment = datetime.fromisoformat(value)
        elsewhere = moment.astimezone(timezone(timedelta(hours=1)))
        return [(moment + timedelta(milliseconds=1)).isoformat(), elsewhere.isoformat(), ""]
    if isinstance(value, dict):
        return [value | {key: wrong} for key in value for wrong in wrong_values(key, value[key])]
    if isinstance(value, list):
        return [[value[0] * 1.001, value[1]], [value[0], value[1] * 1.001], None]
    if isinstance(value, bool):
        return [not value, None]
    if isinstance(value, str):
        return [f"{value}x", None]
    return [1.0] if value is None else [value * 1.002 + 0.002, None]


@pytest.mark.parametrize("kind", [kind for kind in CLASSES if kind not in UNCOMPARED_UPDATES])
def test_a_wrong_value_in_any_field_is_a_mismatch(kind):
    live, references = (of_kind(side, kind) for side in both_sides())
    assert parity(live, references)["passed"]
    for name in set(CLASSES[kind].__struct_fields__) - {"seq", "subject"}:
        place = max(range(len(live)), key=lambda i: (live[i][name] is not None, i))
        assert live[place][name] is not None or not name.endswith("_ci")
        changed = [live[place] | {name: wrong} for wrong in wrong_values(name, live[place][name])]
        without = {key: value for key, value in live[place].items() if key != name}
        for update in changed if name == "t" else [*changed, without]:
            assert not parity([*live[:place], update, *live[place + 1 :]], references)["passed"], (name, update)


def test_a_field_or_kind_that_has_no_twin_is_a_mismatch():
    live, references = (of_kind(side, "lids") for side in both_sides())
    first = parity([update | {"sigma": None} for update in live], references)["kinds"]["lids"]["first_mismatch"]
    assert (first["field"], first["twin"]) == ("sigma", "(no such field)")
    assert not parity([*live, {"kind": "sigma", "t": 4.0, "message": "New"}], references)["passed"]


def test_a_clock_that_drifts_or_steps_back_is_told_from_a_steady_one():
    packets = eeg_packets(noise(600))
    assert keeps_time([*packets[:100], *packets[130:]], Settings())
    assert not keeps_time([replace(p, t=START + 1.002 * (p.t - START)) for p in packets], Settings())
    assert not keeps_time([*packets[:300], *(replace(p, t=p.t - 3600) for p in packets[300:])], Settings())


@pytest.mark.usefixtures("new_interpreters")
def test_what_is_not_compared_is_reported(tmp_path, broker):
    x = noise(200)[:, 0]
    x[128 * 40 : 128 * 130] = 0
    edfio.Edf([edfio.EdfSignal(x, 128, label="C3")]).write(tmp_path / "no-unit.edf")
    done = ultradian("validate", "--eeg", tmp_path / "no-unit.edf", "--via", broker.url, "--out", tmp_path)
    left_out = json.loads((tmp_path / "validation.json").read_text())["parity"]["not_compared"]
    assert list(left_out["fields"]) == ["seq", "subject"]
    assert {(row["kind"], row["name"]) for row in left_out["updates"]} == {
        ("notice", "unknown_unit"),
        ("alert", "bad-lead"),
    }
    assert "The unit is unknown" in done.stdout.partition("Not compared:")[2]


def test_the_papers_bouts_equal_the_reference(data):
    for name in ("control_1", "example_01"):
        bins = pd.read_csv(data / f"wrist/reference/{name}.bins.csv")
        found = [i for first, stop in paper_forms.sleep_bouts(bins.counts, Settings()) for i in range(first, stop)]
        assert found == np.flatnonzero(bins.sleep).tolist()


@pytest.mark.parametrize(("name", "via"), [("mouse", "lsl"), ("mouse", "mqtt"), ("human", "lsl"), ("wrist", "mqtt")])
def test_the_three_nights_pass(data, tmp_path, name, via):
    """The service's own test of these nights sends each long one over the other transport."""
    program("mosquitto")
    assert "Passed." in ultradian("validate", *night_flags(data, name), "--via", via, "--out", tmp_path).stdout
    report = json.loads((tmp_path / "validation.json").read_text())
    assert report["parity"]["kinds"]["lids" if name == "wrist" else "fractal"]["live"] >= 45
    assert abs(report["fidelity"]["lids" if name == "wrist" else "dfa_alpha"]["bias"]) < 0.01


def test_a_night_without_its_hypnogram_passes_with_the_stager(data, tmp_path, broker):
    ultradian(
        "validate", "--eeg", data / "night/mouse.edf", "--species", "mouse", "--via", broker.url, "--out", tmp_path
    )
    stages = json.loads((tmp_path / "validation.json").read_text())["parity"]["kinds"]["stage"]
    assert "confidence" in stages["fields"]


def scaled(function, factor):
    return lambda *arguments, **options: function(*arguments, **options) * factor


def altered(format_payload):
    def format_altered(packet, *rest):
        if isinstance(packet, Samples) and 500 <= packet.t % 3600 < 507:
            packet = replace(packet, values=packet.values + (np.arange(len(packet.values)) == 300)[:, None])
        return format_payload(packet, *rest)

    return format_altered


@pytest.mark.parametrize(
    ("owner", "name", "spoil", "kind"),
    [
        (mqtt_player, "format_payload", altered, "ratio"),
        (higuchi, "dimension", lambda f: scaled(f, 1.001), "fractal"),
        (dfa.RunningDfa, "advance", lambda f: scaled(f, 1.001), "fractal"),
        (mixtures.Mixture, "propensity", lambda f: scaled(f, 1.0001), "propensity"),
    ],
)
def test_it_fails_on_one_altered_sample_or_a_small_error(data, tmp_path, broker, monkeypatch, owner, name, spoil, kind):
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    flags = [*night_flags(data, "mouse"), "--via", "mqtt", "--broker", broker.url, "--out", tmp_path]
    assert app(["validate", *map(str, flags)], standalone_mode=False) == 1
    assert json.loads((tmp_path / "validation.json").read_text())["parity"]["kinds"][kind]["mismatches"]
