"""CPU per hour of EEG: the pipeline, recomputing the trailing 10 min, and one pass of the filters.

python -m benchmarks.cpu
"""

import time
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import antropy
import msgspec
import numpy as np
from scipy import signal
from threadpoolctl import threadpool_limits

from ultradian.online.pipeline import run_recording
from ultradian.online.settings import Settings
from ultradian.simulators.subject import SimulatedSubject
from ultradian.stream.chunks import interleave, rechunk
from ultradian.stream.codec import Array
from ultradian.stream.packets import Data, Layout, Samples

START = 1767654000.0
BANDS = (((4, 7.5), 63), ((8, 13), 32), ((15, 25), 17))
NARROW = [signal.firwin(taps, band, pass_zero=False, fs=125) for band, taps in BANDS]
BROAD = signal.firwin(251, (1, 40), pass_zero=False, fs=125)
LAGS = np.arange(-31, 32)
HILBERT = np.pi * LAGS / 2 * np.sinc(LAGS / 2) ** 2 * np.hamming(63)


def cpu_s(job: Callable[[], object], repeats: int = 3) -> float:
    """The least of a few runs."""
    costs = []
    for _ in range(repeats):
        began = time.process_time()
        job()
        costs.append(time.process_time() - began)
    return min(costs)


def simulated(rate_hz: float, channels: int, seconds: int) -> tuple[Samples, list[Data]]:
    person = SimulatedSubject("human", START, seconds, rate_hz=rate_hz)
    lead = np.concatenate([packet.values[:, 0] for packet in person.signal("eeg")])
    values = np.column_stack([np.roll(lead, 997 * channel) for channel in range(channels)])
    layout = Layout(rate_hz, tuple(f"EEG{i}" for i in range(channels)), ("uV",) * channels)
    return Samples("eeg", START, layout, values), list(person.signal("stage"))


def live(eeg: Samples, stages: list[Data], chunk_s: float) -> None:
    """What `run` does with a given hypnogram, from cutting packets to JSON."""
    settings = Settings(stages="given", timezone="UTC")
    encoder = msgspec.json.Encoder()
    for updates in run_recording("s", settings, interleave([rechunk([eeg], chunk_s), iter(stages)])):
        encoder.encode_lines(updates)


def to_125_hz(x: Array, rate_hz: float) -> Array:
    ratio = Fraction(125, int(rate_hz))
    return signal.resample_poly(x, ratio.numerator, ratio.denominator, axis=-1)


def recompute(x: Array, rate_hz: float) -> None:
    """One step of the script that a user would write: all measures of the 10 min in `x`, one row a channel."""
    lead = signal.sosfilt(signal.butter(2, (0.25, 25), "bandpass", fs=rate_hz, output="sos"), x[0])
    hz, power = signal.welch(lead.reshape(-1, int(4 * rate_hz)), rate_hz, nperseg=int(2 * rate_hz))
    ratio = power[:, (hz >= 4) & (hz < 8)].sum(1) / power[:, (hz >= 0.5) & (hz < 4)].sum(1)
    np.diff(np.flatnonzero(np.diff(ratio > 1)))
    for channel in to_125_hz(x, rate_hz):
        for taps in NARROW:
            antropy.detrended_fluctuation(np.abs(signal.hilbert(signal.oaconvolve(channel, taps, "same"))))
        antropy.higuchi_fd(signal.oaconvolve(channel, BROAD, "same"), 8)
        signal.welch(channel, 125, "hamming", 1000)


def filters_only(x: Array, rate_hz: float) -> None:
    signal.sosfilt(signal.butter(2, (0.25, 25), "bandpass", fs=rate_hz, output="sos"), x)
    for channel in to_125_hz(x, rate_hz):
        for taps in NARROW:
            signal.oaconvolve(signal.oaconvolve(channel, taps, "same"), HILBERT, "same")
        signal.oaconvolve(channel, BROAD, "same")


def main() -> None:
    print("| Hz | Channels | Recomputing | Floor | 30 s chunks | 1 s | 0.05 s | Recomputing / 30 s | 30 s / floor |")
    print("|---" * 9 + "|")
    for channels, seconds in ((1, 7200), (64, 900)):
        for rate_hz in (128.0, 256.0, 1000.0):
            eeg, stages = simulated(rate_hz, channels, seconds)
            x = np.ascontiguousarray(eeg.values.T)
            per_hour = 3600 / seconds
            recompute(x[:1, : int(600 * rate_hz)], rate_hz)  # antropy compiles on its first call
            again = 120 * cpu_s(partial(recompute, x[:, : int(600 * rate_hz)], rate_hz), 5 if channels == 1 else 1)
            floor = per_hour * cpu_s(partial(filters_only, x, rate_hz), 3 if channels == 1 else 1)
            ours = [per_hour * cpu_s(partial(live, eeg, stages, s), n) for s, n in ((30, 3), (1, 2), (0.05, 1))]
            cells = [f"{value:.3g}" for value in (again, floor, *ours)]
            ratios = f"{again / ours[0]:.0f} | {ours[0] / floor:.1f}"
            print(f"| {rate_hz:g} | {channels} | {' | '.join(cells)} | {ratios} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
