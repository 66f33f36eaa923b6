import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.server.test_three_nights import night_flags
from tests.support.processes import ultradian
from tests.support.updates import START
from ultradian.offline.analyses.section import sign_flip
from ultradian.offline.analyses.summary import summarise
from ultradian.offline.recorded import read_sessions
from ultradian.offline.report import sections
from ultradian.online.settings import Settings
from ultradian.simulators.subject import SimulatedSubject

RNG = np.random.default_rng


def results_of(folder):
    return json.loads((folder / "results.json").read_text())


@pytest.mark.usefixtures("new_interpreters")
def test_one_night_gives_the_same_bytes_twice(data, tmp_path):
    for name in "ab":
        ultradian("analyze", *night_flags(data, "mouse"), "--out", tmp_path / name)
    assert (tmp_path / "a/results.json").read_bytes() == (tmp_path / "b/results.json").read_bytes()
    page = (tmp_path / "a/report.html").read_text()
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    assert results_of(tmp_path / "a")["groups"]["all"]["bursts"]["pooled"]["theta_share"] == pytest.approx(
        0.59, abs=0.03
    )
    assert pd.read_csv(tmp_path / "a/fractal_windows.csv").t.tolist() == [600, 1200]


def test_a_cohort_with_groups_odd_names_and_a_bad_recording(data, tmp_path):
    rows = [f"p{i},{'$old^' if i % 2 else '<b>young'},{data}/hypnograms/sleepedf/SC40{i}1.csv,\n" for i in range(10)]
    rows += [
        f"=cmd(),$old^,{data}/night/wrist.hypnogram.csv,{data}/wrist/ichi14/p002.csv\n",
        "gone,$old^,absent.csv,\n",
    ]
    (tmp_path / "c.csv").write_text("subject,group,hypnogram,activity\n" + "".join(rows))
    assert "absent.csv" in ultradian("analyze", "--cohort", tmp_path / "c.csv", "--out", tmp_path).stderr
    results = results_of(tmp_path)
    assert [failure["subject"] for failure in results["failures"]] == ["gone"]
    assert "<b>young" not in (tmp_path / "report.html").read_text()
    assert "'=cmd()" in (tmp_path / "sleep_summary.csv").read_text()
    shares = [[row["rem_share"] for row in group["rem"]["sleep_summary"]] for group in results["groups"].values()]
    (test,) = [row for row in results["comparison"]["group_tests"] if row["measure"] == "rem.rem_share"]
    assert test["p"] == pytest.approx(stats.mannwhitneyu(*shares).pvalue)
    assert results["groups"]["$old^"]["lids"]["lids_against_depth"][0]["rho"] > 0.3


def test_a_stored_session(broker, serve, tmp_path):
    service = serve(broker.config)
    ultradian("replay", "--to", broker.url, "--subject", "m", "--species", "mouse", "--duration", 700, "--speed", 0)
    ultradian("analyze", "--data", service.data, "--out", tmp_path / "out")
    live = [u["duration_s"] for u in service.updates("m", kind="burst")]
    assert pd.read_csv(tmp_path / "out/bursts.csv").duration_s.tolist() == live


def test_the_burst_analyses_recover_a_simulated_rat():
    chosen = Settings(species="rat", lights="00:00-01:00", timezone="UTC", stages="given")
    (recorded,) = read_sessions(SimulatedSubject("rat", START, 4 * 3600, rate_hz=64).signal("eeg"), chosen)
    found = sections.analyse([summarise("r", "", "", recorded, chosen)]).sections["all"][1].results
    assert (found["pooled"]["alpha"], found["log_binned"]["alpha"]) == pytest.approx((2.44, 2.44), abs=0.3)
    assert (found["pooled"]["weibull_shape"], found["log_binned"]["weibull_shape"]) == pytest.approx(
        (0.64, 0.64), abs=0.12
    )
    assert found["coupling"]["rho"] < -5 * found["coupling"]["surrogate_sd"]
    assert found["rank_pairing"]["rho"] == pytest.approx(found["coupling"]["rho"], abs=0.12)
    assert found["shuffled"]["weibull_shape"] == pytest.approx(1, abs=0.1)
    assert [row["good_windows"] for row in found["bursts_light_and_dark"]] == [900, 2700]


def test_the_sign_flip_test_against_scipy():
    rng = RNG(0)
    d = rng.normal(0.6, 1, 12)
    assert sign_flip(d)["p"] == pytest.approx(
        stats.permutation_test([d], np.mean, permutation_type="samples").pvalue, abs=0.02
    )
