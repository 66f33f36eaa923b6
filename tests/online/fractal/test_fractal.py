import numpy as np
import pytest
from scipy import signal

from tests.support import batch
from tests.support.updates import analyse, assert_same, eeg_packets, field, noise, of_kind
from ultradian.online.fractal import higuchi


def test_higuchi_of_white_noise_and_of_a_random_walk():
    import antropy

    white = noise(600, 125)[:, 0]
    for x, expected in ((white, 2.0), (np.cumsum(white), 1.5)):
        (found,) = higuchi.dimension(higuchi.difference_sums(x[None], 8))
        assert found == pytest.approx(expected, abs=0.01)
        assert found == pytest.approx(antropy.higuchi_fd(x.copy(), 8), abs=1e-4)


def test_envelope_dfa_of_white_noise():
    last = of_kind(analyse(eeg_packets(noise(600, 125, channels=24), 125, size=3750)), "fractal")[-24:]
    assert {update["t"] for update in last} == {600}
    exponents = np.array([list(update["dfa"].values()) for update in last])
    assert exponents.mean(0) == pytest.approx([0.52, 0.51, 0.50], abs=0.02)
    assert exponents.std(0) == pytest.approx([0.03] * 3, abs=0.015)
    assert last[0]["hfd_global"] == pytest.approx(np.mean([update["hfd"] for update in last]))


def test_check_values_on_the_human_night(human_eeg):
    updates = analyse(eeg_packets(human_eeg[: 7900 * 128, None], size=3840), keep_artefacts=True, stages="given")
    found = {u["t"]: [*u["dfa"].values(), u["hfd"]] for u in of_kind(updates, "fractal")}
    assert found[600] == pytest.approx([0.930, 0.975, 0.943, 1.700], abs=0.005)
    assert found[7800] == pytest.approx([0.672, 0.706, 0.678, 1.462], abs=0.005)


def test_every_clean_window_of_the_night_equals_batch(human_eeg, human_updates):
    clean = [u for u in of_kind(human_updates, "fractal") if u["t"] % 600 == 0 and u["coverage"] == 1]
    assert len(clean) >= 20
    expected = batch.fractal(human_eeg, 128, [u["t"] for u in clean])
    for update in clean:
        plain = expected[update["t"]]
        assert update["hfd"] == pytest.approx(plain["hfd"], abs=0.001)
        assert update["dfa"] == pytest.approx(plain["dfa"], abs=0.005)
        assert update["power"] == pytest.approx(plain["power"], rel=0.001)


def test_delta_has_a_power_and_no_dfa():
    """A tone's power is half its squared amplitude, and the density spreads that over the band's bins."""
    amplitude_uv = 100
    tone = amplitude_uv * np.sin(2 * np.pi * 2 * np.arange(330 * 128) / 128)[:, None]
    packets = eeg_packets(5000 + tone + noise(330) / 100, size=3840)
    for settings, width_hz in (({}, 3.625), ({"delta_hz": (1, 3)}, 2.125)):
        first, *_, last = of_kind(analyse(packets, stages="given", fractal=settings), "fractal")
        assert first["power"]["delta"] is None
        assert last["power"]["delta"] == pytest.approx(amplitude_uv**2 / 2 / width_hz, rel=0.005)
        assert list(last["dfa"]) == ["theta", "alpha", "beta"]


@pytest.mark.parametrize("size", [13, 1000, 128 * 4000])
def test_chunks_of_real_eeg_change_nothing(human_eeg, human_updates, size):
    updates = analyse(eeg_packets(human_eeg[: 1900 * 128, None], size=size), stages="given")
    assert_same([u for u in updates if u["t"] <= 1800], [u for u in human_updates if u["t"] <= 1800], 1e-9)


def test_values_begin_with_300_clean_seconds():
    x = noise(420)
    x[40 * 128] = np.nan
    updates = of_kind(analyse(eeg_packets(x)), "fractal")
    assert [u["t"] for u in updates] == list(range(30, 450, 30))
    assert [u["t"] for u in updates if u["hfd"] and u["dfa"]["beta"] and u["power"]["beta"]] == [330, 360, 390, 420]
    assert [u["t"] for u in updates if u["hfd_30s"] is None] == [60]
    assert updates[-1]["coverage"] == pytest.approx(416 / 600)


@pytest.mark.parametrize(("up", "down"), [(2, 1), (125, 16), (31_997, 16_000)])
def test_the_sample_rate_does_not_matter(up, down):
    x = signal.sosfilt(signal.butter(8, 40, fs=128, output="sos"), noise(610), axis=0)
    base, other = (
        of_kind(analyse(eeg_packets(y, rate_hz)), "fractal")[-1]
        for y, rate_hz in ((x, 128), (signal.resample_poly(x, up, down), 128 * up / down))
    )
    assert (other["hfd"], other["dfa"]) == (
        pytest.approx(base["hfd"], abs=0.002),
        pytest.approx(base["dfa"], abs=0.005),
    )


def test_a_bad_channel_leaves_the_others_alone():
    x = noise(400, channels=3)
    broken = x.copy()
    broken[100 * 128 : 300 * 128, 1] = 0
    got, expected = (of_kind(analyse(eeg_packets(y)), "fractal") for y in (broken, x))
    assert_same(got[2::3], expected[2::3], ignore=["hfd_global"])
    assert got[-2]["hfd"] is None


def test_the_common_average_reference_removes_what_channels_share():
    x = noise(400, channels=4)
    shared = 3 * signal.lfilter([0.3], [1, -0.9], noise(400, seed=9), axis=0)
    got = analyse(eeg_packets(x + shared), eeg={"reference": "average"})
    expected = analyse(eeg_packets(x - x.mean(1, keepdims=True)))
    assert_same(of_kind(got, "fractal"), of_kind(expected, "fractal"))
    assert field(got, "fractal", "channel")[:4] == ["C0", "C1", "C2", "C3"]
