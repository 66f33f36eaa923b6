"""How often the species check errs, from many starting points: python -m benchmarks.species DATA [HIGH_PASS_HZ]

Each recording is run with its species set right, and set wrong.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import edfio
import numpy as np
from scipy import signal

from ultradian.online.eeg.quality import QualitySettings
from ultradian.online.eeg.species import SpeciesCheck
from ultradian.online.eeg.windows import WindowCutter, Windows, WindowSettings
from ultradian.online.species_signs import DECIDING_LEAD, VOTE_S
from ultradian.stream.events import EegBlock
from ultradian.stream.packets import Layout, Species

PEOPLE = ("night/human", "staging/wake_n3/*", "staging/short/*", "formats/eeg/short_psg", "formats/eeg/test_subsecond")
PEOPLE += ("formats/eeg/rest_eyes_closed",)  # the other files of formats/eeg are shorter than any verdict takes
RODENTS = ("night/mouse", "staging/rodents/*", "formats/eeg/eight_mice")
START_EVERY_S = {"person": 120, "rodent": 30}
NOT_EEG = ("EMG", "EOG", "ECG", "Resp", "Temp", "Event")


def leads(data: Path, patterns: tuple[str, ...]) -> Iterator[tuple[str, np.ndarray, float]]:
    """Each EEG channel's name, samples and rate."""
    for path in sorted(path for pattern in patterns for path in data.glob(f"{pattern}.edf")):
        channels = [one for one in edfio.read_edf(path).signals if not any(word in one.label for word in NOT_EEG)]
        for channel in channels:
            name = f"{path.stem} {channel.label}" if len(channels) > 1 else path.stem
            yield name, channel.data, channel.sampling_frequency


def people(data: Path) -> Iterator[tuple[str, np.ndarray, float]]:
    yield from leads(data, PEOPLE)
    for path in sorted(data.glob("staging/daytime_wake/*.npz")):
        stored = np.load(path)
        yield path.stem, stored["eeg"].ravel() * stored["uv_per_count"], float(stored["fs"])


def warned_at_s(eeg: np.ndarray, rate_hz: float, species: tuple[Species, ...]) -> list[float | None]:
    """When a session that begins with these samples is warned, if it is set to each of the species."""
    cutter = WindowCutter(WindowSettings(), QualitySettings(), keep_artefacts=False)
    checks = [SpeciesCheck(one) for one in species]
    times: list[float | None] = [None] * len(checks)
    layout = Layout(rate_hz, ("EEG",), ("uV",))
    size = round(VOTE_S * rate_hz)
    for first in range(0, len(eeg), size):
        block = EegBlock(origin_s=0.0, layout=layout, first=first, values=eeg[None, first : first + size])
        for windows in [event for event in cutter.update(block) if isinstance(event, Windows)]:
            for number, check in enumerate(checks):
                for warning in check.update(windows):
                    times[number] = warning.t
        if all(check.state.is_done for check in checks):
            break
    return times


def main(data: Path, high_pass_hz: float) -> None:
    groups = (("person", people(data), ("human", "mouse")), ("rodent", leads(data, RODENTS), ("mouse", "human")))
    for look, recordings, right_and_wrong in groups:
        starts = []
        for name, recorded, rate_hz in recordings:
            eeg = recorded
            if high_pass_hz:
                eeg = signal.sosfilt(signal.butter(2, high_pass_hz, "highpass", fs=rate_hz, output="sos"), eeg - eeg[0])
            shortest = round(DECIDING_LEAD["rodent"] * VOTE_S * rate_hz)
            for first in range(0, len(eeg) - shortest + 1, round(START_EVERY_S[look] * rate_hz)):
                left_s = (len(eeg) - first) / rate_hz
                starts.append((name, left_s, *warned_at_s(eeg[first:], rate_hz, right_and_wrong)))
        report(look, starts, DECIDING_LEAD[look] * VOTE_S)


def report(title: str, starts: list[tuple], soonest_s: float) -> None:
    """A start counts towards misses if it leaves the time that the quickest right verdict takes."""
    false = [name for name, _, if_right, _ in starts if if_right]
    possible = [(name, left_s, if_wrong) for name, left_s, _, if_wrong in starts if left_s >= soonest_s]
    missed = [(name, left_s) for name, left_s, if_wrong in possible if not if_wrong]
    delays_min = [if_wrong / 60 for _, _, if_wrong in possible if if_wrong] or [np.nan]
    print(f"{title}: {len({name for name, *_ in starts})} leads")
    print(f"  set right: {len(false)} false warnings in {len(starts)} starts {sorted(set(false))}")
    print(f"  set wrong: {len(missed)} missed in {len(possible)} starts {sorted({name for name, _ in missed})}")
    print(f"    of those, {sum(left_s > 2 * soonest_s for _, left_s in missed)} had over twice the time needed")
    print(f"    warned after {np.median(delays_min):.0f} min (median), {max(delays_min):.0f} min at most")


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]) if len(sys.argv) > 2 else 0.0)
