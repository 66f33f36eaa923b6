import contextlib
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.stream.mqtt.test_messages import ANYTHING
from ultradian import InputError
from ultradian.server.config import Config, ConfigFile, SubjectConfig


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "c.toml").write_text(text, encoding)
    return Config.load(tmp_path / "c.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_subject_takes_the_defaults_that_it_does_not_set(tmp_path, encoding):
    text = """
    data = "here"
    [defaults]
    lights = "07:00-19:00"
    no_data_after = "2min"
    eeg = { unit = "µV" }
    [subjects.cage3]
    species = "mouse"
    phase = "dark"
    eeg = { lsl = "Rig A", channels = ["EEG3"], emg = "EMG3" }
    """
    config = load(tmp_path, text, encoding)
    cage = config.subject("cage3")
    assert (cage.lights, cage.phase, cage.no_data_after, cage.eeg.unit, cage.eeg.emg) == (
        None,
        "dark",
        120,
        "µV",
        "EMG3",
    )
    assert (config.subject("other").lights, config.data) == ("07:00-19:00", tmp_path / "here")
    assert (config.settings("other", "rat").species, config.settings("cage3", "rat").species) == ("rat", "mouse")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[sever]", "Did you mean 'server'"),
        ("[subjects.a]\nspecis = 1", "subjects.a: unknown key 'specis'. Did you mean 'species'"),
        ("[defaults]\neeg = { chanels = [] }", "defaults.eeg.*'channels'"),
        ('[defaults]\nspecies = "cat"', "defaults.species.*'mouse'.*'cat'"),
        ('[defaults]\ntimezone = "Mars/Olympus"', "timezone.*not a time zone"),
        ('[defaults]\nlights = "7 to 19"', "07:00-19:00"),
        ('[defaults]\nno_data_after = "soon"', "not a duration"),
        ('[defaults]\neeg = { unit = "furlong" }', "V, mV"),
        ('[defaults]\nmodel = "absent.json"', "absent.json: cannot read"),
        ("[defaults.windows]\nlength_s = 60", "windows.length_s"),
        ('[mqtt]\nurl = "http://127.0.0.1"', "mqtt://HOST:PORT"),
        ("[server]\nport = 70000", "server.port"),
        ("[server\n", "line 1"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"c\.toml.*{cause}"):
        load(tmp_path, text)


def test_a_password_in_the_url_is_refused_and_not_repeated(tmp_path):
    with pytest.raises(InputError, match="ULTRADIAN_MQTT_PASSWORD") as refusal:
        load(tmp_path, '[mqtt]\nurl = "mqtt://me:hunter2@127.0.0.1"')
    assert "hunter2" not in str(refusal.value)


@settings(max_examples=300)
@given(
    st.dictionaries(st.sampled_from(list(ConfigFile.model_fields)), ANYTHING, max_size=1),
    st.dictionaries(st.sampled_from(list(SubjectConfig.model_fields)), ANYTHING, max_size=2),
)
def test_any_value_is_used_or_refused(top, defaults):
    with contextlib.suppress(InputError):
        assert Config({"defaults": defaults} | top).settings("a").stage_epoch_s > 0


def test_the_example_configuration_loads():
    example = Path(__file__).parents[2] / "examples/ultradian.toml"
    assert set(Config.load(example).file.subjects) == set(tomllib.loads(example.read_text())["subjects"])
