"""A laboratory's own measure: the example as an installed package, and the contract that any measure keeps."""

import dataclasses
import importlib.util
import json
import os
import shutil
import time
import tomllib
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.conftest import program
from tests.support.processes import ServiceProcess, ultradian, wait_until
from tests.support.updates import alerts, eeg_messages, field, noise
from ultradian.measure_check import check_measure
from ultradian.measures import Chart, Estimator, Line, Windows
from ultradian.online import built_in
from ultradian.online.plug_ins import find_fault
from ultradian.updates import Ratio, Update

EXAMPLE = Path(__file__).parents[1] / "examples/sigma_power"
_spec = importlib.util.spec_from_file_location("sigma_power", EXAMPLE / "sigma_power.py")
example = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(example)

SECONDS = np.arange(120 * 128) / 128
SPINDLE_UV = 30
X = noise(120) / 20 + SPINDLE_UV * (np.sin(2 * np.pi * 13 * SECONDS) * (SECONDS >= 40))[:, None]


def installed(folder, source=None):
    """The environment in which the example is installed, by the files that pip would write."""
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    ((group, entries),) = project["entry-points"].items()
    info = folder / "ultradian_sigma_power-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {project['name']}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in entries.items()))
    shutil.copy(EXAMPLE / "sigma_power.py", folder)
    if source:
        (folder / "sigma_power.py").write_text(source)
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}


def test_an_installed_measure_reaches_everything_and_its_store_outlives_it(broker, page, tmp_path):
    env = installed(tmp_path / "site")
    plain = f'{broker.config}[defaults]\nkeep_artefacts = true\nno_data_after = "1h"\n[limits]\nmin_free_mb = 0\n'
    own = '[subjects.a.sigma]\nband_hz = [12, 14]\n[[alerts]]\nname = "spindles"\nwhen = "sigma.power > 100"\n'
    messages = eeg_messages("a", X, start=round(time.time()) - 120)
    service = ServiceProcess(tmp_path / "service", plain + own, env=env).start()
    try:
        with service.websocket("subject=a&kind=sigma") as socket:
            broker.publish(messages[:80])
            heard = [json.loads(socket.recv(60)) for _ in range(20)]
        assert field(heard, "sigma", "power")[10:] == pytest.approx([SPINDLE_UV**2 / 2] * 10, rel=0.02)
        assert max(field(heard, "sigma", "power")[:10]) < 1
        assert alerts(service.updates("a")) == [("spindles", "firing")]
        page.goto(f"{service.url}/#/subject/a")
        expect(page.locator("#panel-sigma[data-points='20'] canvas")).to_be_visible()
        expect(page.locator("#panel-sigma h2")).to_have_text("Sigma power")
        page.goto("about:blank")
        service.stop()

        gone = ServiceProcess(tmp_path / "service", plain + own)
        assert "'sigma'" in ultradian("serve", gone.folder / "config.toml", status=2).stderr
        gone.configure(plain)
        service = gone.start()
        broker.publish(messages[80:])
        wait_until(lambda: len(service.updates("a", kind="ratio")) == 30, "the session to go on")
        updates = service.updates("a")
        assert [update for update in updates if update["kind"] == "sigma"] == heard
        assert alerts(updates) == [("spindles", "firing"), ("spindles", "resolved")]
        assert len({update["session"] for update in updates}) == 1
    finally:
        service.stop()
    ultradian("export", "--data", service.data, "--out", tmp_path / "tables")
    assert pd.read_csv(tmp_path / "tables/sigma.csv").power.tolist() == pytest.approx(field(heard, "sigma", "power"))


def test_validate_compares_an_installed_measure_with_its_reference(tmp_path):
    (tmp_path / "eeg.csv").write_text("C3\n" + "\n".join(map(str, X[:, 0])))
    flags = ["--eeg", tmp_path / "eeg.csv", "--rate", 128, "--unit", "uV", "--via", "mqtt", "--out", tmp_path]
    program("mosquitto")
    ultradian("validate", *flags, env=os.environ | installed(tmp_path / "site"))
    sigma = json.loads((tmp_path / "validation.json").read_text())["parity"]["kinds"]["sigma"]
    assert (sigma["live"], sigma["twin"], sigma["mismatches"]) == (30, 30, 0)


def test_a_measure_that_cannot_be_loaded_is_named(tmp_path):
    env = os.environ | installed(tmp_path, "import a_missing_module")
    error = ultradian("serve", "--data", tmp_path / "data", status=2, env=env).stderr
    assert "a_missing_module" in error
    assert "uninstall ultradian-sigma-power" in error


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"name": "../x"}, "lower-case"),
        ({"updates": (Ratio,)}, "'ratio' is taken"),
        ({"updates": ()}, "subclasses of Update"),
        ({"charts": (Chart("x", (Line("powre", ""),)),)}, "its update lacks"),
    ],
)
def test_a_measure_that_does_not_fit_is_refused(changes, fault):
    assert find_fault(example.SIGMA, []) is None
    assert fault in find_fault(dataclasses.replace(example.SIGMA, **changes), [])


class Levels(msgspec.Struct):
    seen: list[float] = []


def faulty(name, level):
    """A measure whose update is `level(estimator, samples, windows)`, which can misbehave in any way."""
    update = msgspec.defstruct(name.title(), [("level", float | None)], bases=(Update,), kw_only=True, tag=name)

    class Faulty(Estimator):
        reads = (Windows,)

        def __init__(self):
            self.state = Levels()
            self.count = 0

        def update(self, windows):
            for end_s, samples in windows.of_lead():
                yield update(t=end_s, level=level(self, samples, windows))

    return dataclasses.replace(example.SIGMA, name=name, updates=(update,), estimator=lambda *_: Faulty(), charts=())


def holds_the_last_value(estimator, samples, _windows):
    if samples is not None:
        estimator.state.seen = [float(samples.std())]
    return estimator.state.seen[0]


def smooths_across_the_gap(estimator, samples, _windows):
    if samples is None:
        return None
    estimator.state.seen = [*estimator.state.seen[-2:], samples.std()]  # NumPy's own numbers must do
    return np.mean(estimator.state.seen)


def counts_outside_its_state(estimator, _samples, _windows):
    estimator.count += 1
    return estimator.count


def hoards(estimator, _samples, _windows):
    estimator.state.seen.append(0.5)
    return 0.0


def sees_the_packets(_estimator, _samples, windows):
    return windows.first


def test_check_measure_passes_the_example_and_finds_each_kind_of_fault():
    expected = {
        holds_the_last_value: "leaks through gaps",
        smooths_across_the_gap: "leaks through gaps",
        counts_outside_its_state: "not all is kept in `state`",
        hoards: "keeps growing",
        sees_the_packets: "with packets of",
    }
    with pytest.raises(AssertionError) as failure:
        check_measure(example.SIGMA, *(faulty(level.__name__, level) for level in expected))
    faults = str(failure.value).splitlines()
    assert [fault for fault in faults if "sigma" in fault] == []
    for level, words in expected.items():
        own = [fault for fault in faults if level.__name__ in fault and "batch reference" not in fault]
        assert own
        assert all(words in fault for fault in own), own
        assert any(level.__name__ in fault and "batch reference" in fault for fault in faults)


def test_the_built_in_measures_keep_the_same_contract():
    """tests/online/test_contract.py has given counts and the stagers, whose state grows for the first hours."""
    left_out = (built_in.GIVEN_COUNTS, built_in.EPOCHS, built_in.STAGER, built_in.EEG_TRENDS)
    check_measure(
        *(measure for measure in built_in.BUILT_IN_MEASURES if measure not in left_out),
        rate_hz=100,
        species="mouse",
        lids={"bin_s": 60},
        lids_fit={"min_bout_s": 480, "periods_min": (3, 18), "period_step_min": 0.5, "shuffles": 49},
        burst_stats={"min_bursts": 20, "recent_bursts": 50},
        sleep_bouts={"trend_s": 1800},
        propensity={"recent_bouts": 20},
    )
