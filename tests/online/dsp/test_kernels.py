"""The compiled loops against the libraries that they stand in for."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

from tests.support.updates import noise
from ultradian.online.bursts.laws import fit_weibull
from ultradian.online.dsp import design
from ultradian.online.dsp.bandpass import Bandpass
from ultradian.online.fractal.resampling import resample


@pytest.mark.parametrize("rate_hz", [100, 125, 128, 199.97, 256, 1000])
def test_resampling_equals_scipy(rate_hz):
    x = noise(5, rate_hz, 2).T
    ratio = Fraction(125 / rate_hz).limit_denominator(4000)
    expected = signal.resample_poly(x, ratio.numerator, ratio.denominator, axis=1)
    np.testing.assert_allclose(resample(x, rate_hz, 125, expected.shape[1]), expected, atol=1e-10)


@given(st.integers(1, 8), st.integers(1, 399), st.integers(1, 398))
def test_the_band_pass_equals_scipy_and_starts_afresh_after_a_missing_sample(order, cut, missing):
    x = noise(4, 100).T + 800
    sections = signal.butter(order, (0.25, 25), "bandpass", fs=100, output="sos")
    x[0, missing] = np.nan
    bandpass = Bandpass(order, (0.25, 25), 100)
    (found,) = np.hstack([bandpass.apply(x[:, :cut]), bandpass.apply(x[:, cut:])])
    sides = [
        signal.sosfilt(sections, y, zi=signal.sosfilt_zi(sections) * y[0])[0]
        for y in (x[0, :missing], x[0, missing + 1 :])
    ]
    np.testing.assert_allclose(found, np.r_[sides[0], np.nan, sides[1]], atol=1e-7)


@pytest.mark.parametrize("rate_hz", [52, 100, 128, 1000])
def test_filter_designs_equal_scipy(rate_hz):
    for order, band_hz in product(range(1, 9), [(0.25, 25), (0.5, 3), (4, 8)]):
        ours = design.butterworth_band(order, band_hz, rate_hz)
        theirs = signal.butter(order, band_hz, "bandpass", fs=rate_hz, output="sos")
        np.testing.assert_allclose(ours, theirs, 1e-9, 1e-30 + 1e-12 * np.abs(theirs[0, 0]))
        np.testing.assert_allclose(design.steady_state(ours), signal.sosfilt_zi(theirs), 1e-6, 1e-9)
        taps = 15 * order
        np.testing.assert_allclose(
            design.fir_band(taps, band_hz, rate_hz),
            signal.firwin(taps, band_hz, pass_zero=False, fs=rate_hz),
            atol=1e-14,
        )
    for name in ("hann", "hamming"):
        np.testing.assert_allclose(design.taper(name, rate_hz), signal.get_window(name, rate_hz), atol=1e-15)


@given(st.floats(0.3, 4), st.floats(1.5, 300), st.integers(50, 2000))
def test_the_weibull_fit_finds_what_a_general_optimiser_does(shape, scale, size):
    lengths, counts = np.unique(np.ceil(scale * np.random.default_rng(size).weibull(shape, size)), return_counts=True)

    def cost(point):
        edges = np.exp(-((np.array([lengths - 1, lengths]) / np.exp(point[1])) ** np.exp(point[0])))
        return -counts @ np.log(edges[0] - edges[1] + 1e-300)

    if len(lengths) >= 3:
        best = optimize.minimize(cost, np.log([shape, scale]), method="Nelder-Mead", options={"xatol": 1e-7}).x
        assert [estimate.value for estimate in fit_weibull(lengths, counts)] == pytest.approx(np.exp(best), rel=1e-4)
