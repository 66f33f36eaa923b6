from functools import cache

import edfio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from tests.support.updates import START, eeg_packets, noise
from ultradian.offline.recorded import read_sessions
from ultradian.offline.reference.batch import BatchSession
from ultradian.offline.reference.species import species_check
from ultradian.online.eeg.species import SpeciesCheck
from ultradian.online.eeg.windows import WindowCutter
from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.settings import Settings
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.packets import End


def windows_and_check(chosen, _clock):
    return {"windows": WindowCutter(chosen.windows, chosen.quality, False), "species": SpeciesCheck(chosen.species)}


def warnings(packets, species, restores=False):
    """The time and message of each. The batch reference must find the same."""
    chosen = Settings.parse({"species": species, "timezone": "UTC"}, "test")
    pipeline = SubjectPipeline("s", chosen, windows_and_check)
    updates = []
    for packet in [*packets, End()]:
        updates += pipeline.feed(packet)
        if restores:
            saved = pipeline.save()
            pipeline = SubjectPipeline("s", chosen, windows_and_check)
            pipeline.restore(saved)
    found = [(u.t, u.message) for u in updates if u.kind == "quality" and u.condition == "wrong_species"]
    (recorded,) = read_sessions(packets, chosen)
    assert found == [(row["t"], row["message"]) for row in species_check(None, BatchSession(recorded, chosen))]
    return found


@cache
def simulated(species):
    (packet,) = SimulatedSubject(species, START, 1200, seed=1).signal("eeg")
    return packet.values[:, :1]


def recorded_packets(path, from_s=0, length_s=900):
    lead = edfio.read_edf(path).signals[0]
    rate_hz = lead.sampling_frequency
    samples = lead.get_data_slice(from_s, from_s + length_s)
    return eeg_packets(samples[:, None], rate_hz, size=round(60 * rate_hz))


@pytest.mark.parametrize(
    ("name", "length_s", "by_s"),
    [("night/mouse", 1300, 180), ("staging/rodents/shen_mouse", 600, 180), ("staging/rodents/misleep_mouse", 600, 480)],
)
def test_a_real_mouse_taken_for_a_person_is_told_once_and_early(data, name, length_s, by_s):
    packets = recorded_packets(data / f"{name}.edf", length_s=length_s)
    ((t, message),) = warnings(packets, "human")
    assert t <= by_s
    assert "like a rodent's" in message
    assert "--species" in message
    assert warnings(packets, "mouse") == warnings(packets, "rat") == []


@pytest.mark.parametrize("from_s", [0, 7200, 14400])
def test_a_real_person_taken_for_a_mouse_is_told(data, from_s):
    packets = recorded_packets(data / "night/human.edf", from_s, 1800)
    ((_, message),) = warnings(packets, "mouse")
    assert "--species human" in message
    assert warnings(packets, "human") == []


def test_a_drowsy_person_with_slow_alpha_is_no_rodent(data):
    """Of the people at hand, this one comes nearest."""
    for from_s in range(0, 9000, 600):
        assert warnings(recorded_packets(data / "staging/wake_n3/ucddb015.edf", from_s), "human") == []


@settings(max_examples=6)
@given(st.floats(-1, 6), st.integers(500, 100_000), st.sampled_from([("mouse", "human"), ("human", "rat")]))
def test_gain_offset_packets_and_restarts_change_nothing(log_gain, size, real_and_set):
    real, species = real_and_set
    expected = warnings(eeg_packets(simulated(real), size=3840), species)
    assert len(expected) == 1
    changed = -(10**log_gain) * (simulated(real) + 4000)
    assert warnings(eeg_packets(changed, size=size), species, restores=True) == expected


@pytest.mark.parametrize("rate_hz", [64, 199.97, 1000])
def test_any_rate_will_do(rate_hz):
    resampled = signal.resample(simulated("mouse")[: 600 * 128], round(600 * rate_hz))
    assert len(warnings(eeg_packets(resampled, rate_hz, size=6000), "human")) == 1


def test_bad_windows_do_not_vote():
    ((t, _),) = warnings(eeg_packets(simulated("mouse"), size=3840), "human")
    after_a_flat_lead = np.concatenate((np.zeros((600 * 128, 1)), simulated("mouse")))
    assert [t for t, _ in warnings(eeg_packets(after_a_flat_lead, size=3840), "human")] == [t + 600]


@pytest.mark.parametrize("species", ["human", "mouse"])
def test_noise_is_no_species_and_the_check_gives_up_after_an_hour(species):
    other = simulated("mouse" if species == "human" else "human")
    assert warnings(eeg_packets(np.concatenate((noise(3600), other)), size=38400), species) == []
