"""The live estimators recover what the simulators were told."""

from functools import cache
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from tests.support.updates import START, analyse, eeg_packets, field, of_kind
from ultradian.online.rem.models import published
from ultradian.simulators.bursts import impose_bursts
from ultradian.simulators.eeg import EegTruth
from ultradian.simulators.physiology import PERSON, RODENT
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.chunks import rechunk

RATE_HZ = 128


@cache
def held_eeg(species, stage):
    """Ten minutes of one stage."""
    (packet,) = SimulatedSubject(species, START, 600, 1, rate_hz=RATE_HZ, held_stage=stage).signal("eeg")
    return packet.values[:, 0]


def band_passed(eeg, band_hz):
    return signal.sosfiltfilt(signal.butter(3, band_hz, "bandpass", fs=RATE_HZ, output="sos"), eeg)


def eeg_updates(subject):
    return analyse(rechunk(subject.signal("eeg"), 600), species=subject.species, stages="given")


@pytest.mark.parametrize(("species", "truth"), [("rat", EegTruth()), ("mouse", EegTruth(2.9, 0.9, 16))])
def test_burst_laws(species, truth):
    last = of_kind(eeg_updates(SimulatedSubject(species, START, 8 * 3600, 1, rate_hz=64, truth=truth)), "burst_stats")[
        -1
    ]
    assert last["alpha"] == pytest.approx(truth.theta_exponent, abs=0.15)
    assert last["weibull_shape"] == pytest.approx(truth.delta_shape, abs=0.06)
    assert last["weibull_scale_s"] == pytest.approx(truth.delta_scale_s, rel=0.15)
    assert last["coupling"] < -0.2


def test_each_window_has_the_rhythm_that_was_planned():
    eeg = held_eeg("rat", "REM").copy()
    is_theta = np.random.default_rng(0).random(len(eeg) // (4 * RATE_HZ)) < 0.5
    impose_bursts(eeg.reshape(len(is_theta), -1), is_theta)
    states = field(analyse(eeg_packets(eeg[:, None], size=len(eeg)), species="rat", stages="given"), "ratio", "state")
    assert states == np.where(is_theta, "theta", "delta").tolist()


@pytest.mark.parametrize("exponent", [0.6, 0.75, 0.9])
def test_envelope_exponent(exponent):
    subject = SimulatedSubject("human", START, 7200, 1, truth=EegTruth(envelope_exponent=exponent), held_stage="W")
    found = pd.DataFrame(field(eeg_updates(subject), "fractal", "dfa")[19::20]).mean()
    assert [found.alpha, found.beta] == pytest.approx([exponent] * 2, abs=0.05)


@pytest.mark.parametrize("period_min", [70, 110, 150])
def test_wrist_period(period_min):
    subject = SimulatedSubject("human", START, 9 * 3600, 1, wrist_period_min=period_min)
    (fit,) = [fit for fit in of_kind(analyse(subject.signal("accel")), "lids_fit") if fit["final"]]
    assert fit["period_min"] == pytest.approx(period_min, abs=5)
    assert fit["p_shuffle"] < 0.05


@pytest.mark.parametrize(
    ("species", "phase", "epoch_s"), [("mouse", "dark", 4), ("rat", "light", 4), ("human", "light", 30)]
)
def test_cycles_follow_the_published_mixtures(species, phase, epoch_s):
    subject = SimulatedSubject(species, START, 50_000 * epoch_s, 1, phase)
    cycles = of_kind(analyse(subject.signal("stage"), species=species, phase=phase), "rem_cycle")
    rng = np.random.default_rng(0)
    levels = []
    for cycle in cycles:
        if cycle["wake_s"] < 3 * 3600 and (species != "human" or cycle["nrem_s"] > 30):
            mixture = published(species, phase).mixture(cycle["rem_pre_s"])
            levels.append(rng.uniform(*(np.exp(mixture.log_survival(cycle["nrem_s"] - s)) for s in (0, epoch_s))))
    assert len(levels) > 80
    assert stats.kstest(levels, "uniform").pvalue > 0.01


def test_eeg_and_emg_depend_on_the_stage():
    subject = SimulatedSubject("mouse", START, 3600, 1)
    epochs = next(subject.signal("eeg")).values.reshape(900, -1, 2).std(1)
    by_stage = (
        pd.DataFrame(epochs, columns=["eeg", "emg"]).groupby(np.array(list(islice(subject.stages(), 900)))).mean()
    )
    assert by_stage.emg.W > 2 * by_stage.emg.NREM > 2 * by_stage.emg.REM
    assert by_stage.eeg.NREM > 1.5 * by_stage.eeg.W


@pytest.mark.parametrize(
    ("species", "stage"), [("human", stage) for stage in PERSON] + [("mouse", stage) for stage in RODENT]
)
def test_the_background_has_the_set_level_in_microvolts(species, stage):
    """Between 28 and 45 Hz there is nothing else."""
    hz, density = signal.welch(held_eeg(species, stage), RATE_HZ, nperseg=RATE_HZ)
    above_rhythms = (hz >= 28) & (hz <= 45)
    background = (PERSON if species == "human" else RODENT)[stage].background
    assert density[above_rhythms] == pytest.approx(background.density(hz[above_rhythms]), rel=0.25)


@pytest.mark.parametrize(
    ("species", "stage", "low_hz", "high_hz"),
    [("human", "W", 8, 12), ("human", "N3", 0.5, 2), ("mouse", "NREM", 1, 4), ("mouse", "REM", 6, 9)],
)
def test_the_spectrum_peaks_at_the_stages_own_rhythm(species, stage, low_hz, high_hz):
    hz, density = signal.welch(held_eeg(species, stage), RATE_HZ, nperseg=2 * RATE_HZ)
    assert low_hz <= hz[density.argmax()] <= high_hz


def test_spindles_mark_n2():
    def per_min(stage):
        envelope = np.abs(signal.hilbert(band_passed(held_eeg("human", stage), (11, 16))))
        spindles, _ = signal.find_peaks(envelope, height=15, width=RATE_HZ / 2)
        return len(spindles) / 10

    assert 2 < per_min("N2") < 6
    assert per_min("REM") == 0


def test_slow_waves_of_75_microvolts_fill_over_a_fifth_of_n3_alone():
    def share(stage):
        slow = band_passed(held_eeg("human", stage), (0.5, 2))
        waves = np.split(slow, np.flatnonzero((slow[:-1] > 0) & (slow[1:] <= 0)))
        return sum(len(wave) for wave in waves if len(wave) and np.ptp(wave) > 75) / len(slow)

    assert share("N3") > 0.2 > share("N2") > share("REM") == 0  # in N2 they are K-complexes


@pytest.mark.parametrize("rate_hz", [51, 199.97])
def test_any_rate_gives_its_number_of_samples(rate_hz):
    (packet,) = SimulatedSubject("mouse", START, 3600, rate_hz=rate_hz).signal("eeg")
    assert packet.values.shape == (round(3600 * rate_hz), 2)
