import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.processes import run_files
from tests.support.updates import START, eeg_packets, noise, of_kind
from ultradian import InputError
from ultradian.online.pipeline import run_recording
from ultradian.online.settings import Settings
from ultradian.server.config import Config
from ultradian.stream.packets import Counts, Scored


def changes(packets, **rule):
    rules = Config({"alerts": [{"name": "r"} | rule]}).rules("s")
    updates = (u for batch in run_recording("s", Settings(stages="given"), packets, rules=rules) for u in batch)
    return [(u.t, u.state) for u in updates if u.kind == "alert" and u.name == "r"]


def minutes(*counts):
    return [Counts(START + 60 * i, 60, count) for i, count in enumerate(counts)]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1, 2, 3, 6, 7, 8]),
        ({"for": "2min"}, [5, 6]),
        ({"hysteresis": 3}, [1, 6, 7, 8]),
        ({"cooldown": "2min"}, [1, 2, 4, 6]),
        ({"subjects": ["another"]}, []),
    ],
)
def test_for_hysteresis_and_cooldown(options, expected):
    found = changes(minutes(11, 9, 11, 11, 11, 2, 11, None), when="activity.counts > 10", **options)
    assert found == [(60 * minute, ["firing", "resolved"][i % 2]) for i, minute in enumerate(expected)]


def test_a_rule_can_join_kinds():
    packets = [Scored(START, 60, "W"), *minutes(0, 50), Scored(START + 60, 90, "REM")]
    assert changes(packets, when="stage.stage == REM and not activity.counts < 10")[0] == (90, "firing")


def test_a_bad_lead_holds_back_rules_on_its_signal():
    x = noise(400)
    x[100 * 128 : 300 * 128] = 0
    assert changes(eeg_packets(x), when="ratio.ratio == null", **{"for": "30s"})[0] == (136, "firing")
    assert changes(eeg_packets(x), when="ratio.ratio == null", **{"for": "90s"}) == []


@pytest.mark.parametrize(
    ("when", "cause"),
    [
        ("propensity.q > 1", "no field 'q'"),
        ("propensty.p > 1", "Did you mean 'propensity'"),
        ("fractal.dfa > 1", "dfa.beta"),
        ("fractal.power.delta > 1 and fractal.dfa.delta > 1", "no field 'dfa.delta'"),
        ("stage.stage == 'Rem '", "can never be"),
        ("stage.stage > 1", "can never be"),
        ("ratio.ratio > 'x'", "holds a number"),
        ("__import__('os').getpid() > 1", "not a kind"),
        ("ratio.ratio > 1 + 1", "can never be"),
        ("ratio.ratio", "Write a comparison"),
        ("(" * 300, "Write a comparison"),
    ],
)
def test_a_bad_rule_fails_at_the_start(when, cause):
    with pytest.raises(InputError, match=f"alerts.0.*{cause}"):
        Config({"alerts": [{"name": "r", "when": when}]})


WORDS = [
    "activity.counts",
    "stage.stage",
    "fractal.dfa.beta",
    ">",
    "==",
    "!=",
    "not",
    "and",
    "-",
    "1",
    "null",
    "REM",
    "'a'",
    "(",
    ")",
    "[]",
    "\0",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(WORDS), max_size=7))
def test_any_rule_runs_or_is_refused(words):
    with contextlib.suppress(InputError):
        assert len(changes(minutes(0, 5, None), when=" ".join(words))) % 2 == 0


def test_run_shows_what_would_have_fired(data, tmp_path):
    (tmp_path / "c.toml").write_text('[[alerts]]\nname = "rem-likely"\nwhen = "propensity.p > 0.05"\nfor = "60s"\n')
    fired = of_kind(
        run_files("--hypnogram", data / "night/human.hypnogram.csv", "--config", tmp_path / "c.toml"), "alert"
    )
    assert [(alert["name"], alert["state"]) for alert in fired[:2]] == [
        ("rem-likely", "firing"),
        ("rem-likely", "resolved"),
    ]
