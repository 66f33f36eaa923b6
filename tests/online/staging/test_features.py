import numpy as np
import pytest
import pywt
from scipy import signal

from tests.support.updates import noise
from ultradian.online.staging.human.measures import ENTROPIES, MEASURES, POWERS, WAVELET_LEVELS, measure


def tone(frequency_hz, duration_s, rate_hz):
    return np.sin(2 * np.pi * frequency_hz * np.arange(duration_s * rate_hz) / rate_hz)


def test_each_wavelet_measure_is_that_of_the_level_it_names():
    taper = np.sin(np.pi * np.arange(3000) / 2999) ** 4
    eeg = signal.detrend(taper * signal.resample(noise(30, 80)[:, 0], 3000))
    found = dict(zip(MEASURES, measure(eeg), strict=True))
    levels = dict(zip(WAVELET_LEVELS, pywt.wavedec(eeg, "db4", "symmetric", 5), strict=True))
    for name, level in levels.items():
        assert found[name] == pytest.approx(np.log(level.var()), abs=1e-5)
    for name in ENTROPIES:
        level = levels[name.split()[0]]
        shares = level**2 / (level @ level)
        assert found[name] == pytest.approx(-shares @ np.log(shares + 1e-12), abs=1e-5)


@pytest.mark.parametrize(
    ("band", "frequency_hz"), [("delta", 2), ("theta", 6), ("alpha", 10), ("beta", 20), ("gamma", 40)]
)
def test_a_tone_is_strongest_in_the_human_band_that_names_it(band, frequency_hz):
    found = dict(zip(MEASURES, measure(tone(frequency_hz, 30, 128)), strict=True))
    assert max(set(POWERS) - set(WAVELET_LEVELS), key=found.get) == band
