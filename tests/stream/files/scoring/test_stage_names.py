"""The names of stages, and those that are not guessed."""

import pytest

from ultradian.stream.stage_names import find_stage, looks_like_stage, parse_stage


@pytest.mark.parametrize(
    ("stage", "names"),
    [
        ("W", "SLEEP-S0,sleep_wake,Stage - W,Wach,Éveil,Vigilia,Wake|0,Wake X,WK"),
        ("N2", "Stage 2 sleep|2,Stadium 2,Stade 2,Fase II,NREM2,NonREM2,Stage: N2"),
        ("N3", "SLEEP-S4,Sleep stage 3/4,Deep sleep,Tiefschlaf,AsleepDeep"),
        ("REM", "Sleep stage R,Sommeil paradoxal,S. Paradoxal,SP,REM sleep|5,REM-Schlaf"),
        ("unscored", "Stage - No Stage,SLEEP-UNSCORED,SLEEP-MT,Sleep stage ?,Artefakt"),
    ],
)
def test_one_vocabulary_serves_files_and_streams(stage, names):
    assert {parse_stage(name) for name in names.split(",")} == {stage}


def test_what_is_no_stage_or_could_be_several_is_not_guessed():
    for name in ("2", "Sleep spindle", "Sleep onset", "Lights off", "no", "SLEEP-SPINDLE"):
        assert (find_stage(name), looks_like_stage(name)) == (None, False), name
    for name in ("Stage 5", "SLEEP-S6", "Light sleep", "Sleep", "Sleep stage transitional"):
        assert (find_stage(name), looks_like_stage(name)) == (None, True), name
