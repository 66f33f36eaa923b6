"""A report can be read, says what it leaves out, and outlives odd inputs and a broken analysis."""

import json
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import ultradian
from tests.support.updates import START, eeg_packets, noise
from ultradian.offline.analyses import bursts, effects, fractal, lids
from ultradian.offline.analyses.rem import section as rem
from ultradian.offline.analyses.sleep import section as sleep
from ultradian.offline.analyses.summary import summarise
from ultradian.offline.recorded import read_sessions
from ultradian.offline.report import markup, page, sections, writer
from ultradian.online.settings import Settings
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.chunks import interleave
from ultradian.stream.packets import Counts, Scored
from ultradian.stream.stage_names import STAGES


def summary_of(subject="s", group="", stages=(), counts=(), eeg=None, stages_from_s=0, **chosen):
    chosen = Settings(timezone="UTC", stages="given", **chosen)
    signals = [
        [Scored(START + stages_from_s + 30 * i, 30, stage) for i, stage in enumerate(stages)],
        [Counts(START + 300 * i, 300, count) for i, count in enumerate(counts)],
        [] if eeg is None else eeg_packets(eeg, 64, 6400),
    ]
    recorded = next(read_sessions(interleave([iter(signal) for signal in signals]), chosen))
    return summarise(subject, group, "", recorded, chosen)


def text_of(html):
    return unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", html, flags=re.DOTALL))


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are made, but not turned into pixels, which is most of a report's time."""
    monkeypatch.setattr(markup, "panel_pngs", lambda _: [b""])
    monkeypatch.setattr(markup, "png", lambda _: b"")
    monkeypatch.setattr(markup, "phone_png", lambda _: b"")


def test_a_wrist_with_a_hypnogram_of_four_epochs(data):
    counts = data / "wrist/ichi14/p002.csv"
    night = ultradian.analyze(activity=counts, hypnogram=pd.Series(["W", "N1", "N2", "N2"]), epoch_s=30)
    text = text_of(page.render(night._report))
    assert night.results["faults"] == []
    assert "Asleep for 1.5 min of 2 min" in text
    assert "The stages end at 01 Jan 00:02, but the signals go on" in text
    assert "covers too little of the activity" in text


RUNS = st.lists(st.tuples(st.sampled_from(STAGES), st.sampled_from([1, 1, 2, 9, 40])), max_size=9)
COUNTS = st.lists(st.tuples(st.sampled_from([0, 3, 40, 9000, None]), st.sampled_from([1, 2, 5, 45])), max_size=5)
EEG = st.tuples(st.sampled_from([0, 0, 1, 5, 45, 130]), st.sampled_from([1, 1, 0, np.nan]))


@settings(max_examples=12)
@given(RUNS, COUNTS, EEG, st.sampled_from([0, 7, 15_000]), st.sampled_from(["human", "mouse"]), st.booleans())
@example([("REM", 1)], [], (0, 1), 0, "human", False)
@example([("unscored", 3)], [(None, 5)], (45, 0), 0, "mouse", True)
@example([("REM", 1), ("W", 1)], [(0, 45)], (1, 1), 15_000, "human", True)
def test_short_and_odd_recordings_break_nothing(runs, count_runs, eeg, stages_from_s, species, has_lights):
    seconds, gain = eeg
    inputs = {
        "stages": [stage for stage, epochs in runs for _ in range(epochs)],
        "counts": [count for count, epochs in count_runs for _ in range(epochs)],
        "eeg": np.r_[noise(1, 64), gain * noise(seconds, 64)] if seconds else None,
    }
    if not (runs or count_runs or seconds):
        return
    lights = "07:00-23:10" if has_lights else None
    odd = summary_of("odd", "a", **inputs, stages_from_s=stages_from_s, species=species, lights=lights)
    other = summary_of("other", "b", ["W", "NREM"], species=species, lights=lights)
    with pytest.MonkeyPatch.context() as patch:
        for name, result in (("panel_pngs", [b""]), ("png", b""), ("phone_png", b"")):
            patch.setattr(markup, name, lambda _, result=result: result)
        report = sections.analyse([odd, other] if has_lights else [odd])
        text = text_of(page.render(report))
    assert report.faults == []
    assert not re.search(r"\b(nan|None|inf)\b", text)
    json.dumps(writer.results_of(report), allow_nan=False)
    assert "recordings" in writer.tables_of(report)


@pytest.mark.usefixtures("undrawn")
def test_a_broken_analysis_or_figure_is_named_and_costs_nothing_else(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(rem, "cycles_of", lambda *_: 1 / 0)
    monkeypatch.setattr(page.timelines, "draw_measures", lambda _: [][0])
    night = summary_of(stages=["N2"] * 9 + ["REM"], counts=[5] * 9)
    writer.write_report(tmp_path, sections.analyse([night]))
    results = json.loads((tmp_path / "results.json").read_text())
    assert list(results["groups"]["all"]) == ["recordings", "sleep", "lids"]
    assert [fault["cause"].split(":")[0] for fault in results["faults"]] == ["ZeroDivisionError", "IndexError"]
    for said in (text_of((tmp_path / "report.html").read_text(encoding="utf-8")), caplog.text):
        assert 'The section "REM cycles and propensity" is left out' in said
        assert 'The figure "Each measure over the recording." is left out' in said


@pytest.mark.usefixtures("undrawn")
def test_a_cohort_draws_every_recording_or_names_it(monkeypatch):
    drawn = []
    monkeypatch.setattr(markup, "png", lambda fig: drawn.append(fig) or b"")
    nights = [summary_of(f"p{i}", "ab"[i % 2], ["W"] * i + ["N2"] * 9) for i in range(10)]
    text = text_of(page.render(sections.analyse([*nights, summary_of("wrist", "a", counts=[5] * 9)])))
    rows = {label.get_text() for ax in drawn[0].axes for label in ax.get_yticklabels()}
    assert rows == {f"p{i}" for i in range(10)}
    assert "Not drawn, for lack of stages: wrist." in text
    assert "Left out of this section, for lack of activity: p0, p2, p4, p6, p8." in text
    assert "Left out of this section, for lack of activity: all of b." in text


@pytest.mark.usefixtures("undrawn")
def test_every_section_has_a_finding_and_every_heading_is_words():
    chosen = Settings(species="rat", lights="00:00-12:00", timezone="UTC", stages="given")
    (rat,) = read_sessions(SimulatedSubject("rat", START, 2 * 3600, rate_hz=64).packets(600), chosen)
    rng = np.random.default_rng(0)
    cycles = [stage for n in rng.integers(1, 20, 45) for stage in ["N2"] * n + ["REM"] * (n % 7 + 1)]
    person = summary_of(stages=cycles, counts=[9000] * 6 + [*rng.choice([0, 20, 200], 70)] + [9000] * 12)
    report = sections.analyse([summarise("r", "", "", rat, chosen), person])
    found = [report.comparison, *(one for own in report.sections.values() for one in own[1:])]
    assert {one.title for one in found} >= {part.TITLE for part in (sleep, rem, bursts, fractal, lids)}
    assert all(re.fullmatch(r"[A-Z].*\.", one.finding) for one in found)
    tables = "".join(
        markup.result_table(one, name, False) for one in found for name in one.results.keys() - one.off_page
    )
    headings = re.findall(r"<(?:th|h4)>(.*?)</", tables)
    assert len(headings) > 100
    assert "_" not in text_of(tables)
    assert [text for text in headings if re.search(r"_|^[a-z][a-z0-9.]{2,}$", text)] == []
    assert not re.search(r"<tr><td>[^<]*</td>(<td>–</td>)+</tr>", tables)


def test_effect_sizes_against_known_values():
    # Borenstein et al. 2009, chapter 4: means 103 and 100, SDs 5.5 and 4.5, 50 in each, give g 0.5924 and error 0.2028.
    unit = stats.zscore(np.arange(50), ddof=1)
    found = effects.hedges_g(100 + 4.5 * unit, 103 + 5.5 * unit)
    assert found["hedges_g"] == pytest.approx(0.5924, abs=1e-4)
    assert found["hedges_g_high"] - found["hedges_g"] == pytest.approx(1.984 * 0.2028, rel=0.01)
    assert np.isnan(effects.hedges_g(np.ones(3), np.ones(3))["hedges_g"])
    groups = [np.array([1.0, 2]), np.array([3.0, 4]), np.array([5.0, 6])]
    assert effects.epsilon_squared(groups) == pytest.approx(16 / 17.5)  # sums of squares of the ranks
    paired = effects.paired_difference(np.array([1.0, 2, 3]))
    assert (paired["cohens_dz"], paired["difference_high"]) == pytest.approx((2, 2 + 4.303 / 3**0.5), abs=1e-3)
