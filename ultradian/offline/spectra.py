"""The mean EEG spectrum of each stage. It is summed as the samples pass, so weeks of them need not fit in memory."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import msgspec
import numpy as np
from scipy import signal

from ultradian.errors import InputError
from ultradian.offline.hypnograms import Epochs, spans
from ultradian.offline.recorded import Signal
from ultradian.online.settings import Settings
from ultradian.stream.channels import select
from ultradian.stream.codec import Array
from ultradian.stream.events import EegBlock, first_sample_at
from ultradian.stream.packets import Data, End, Layout, Samples, check_packet

FREQUENCIES_HZ = np.arange(1, 61) / 2
BRIEF_WAKE = "Brief wake"
BRIEF_WAKE_S = 60.0
BANDS_HZ = {"delta": (0.5, 4.0), "theta": (4.0, 8.0), "alpha": (8.0, 13.0), "beta": (13.0, 30.0)}

_SEGMENT_S = 2.0
_WINDOWS_AT_ONCE = 500
_EXCERPT_S = 1200.0


class Spectrum(msgspec.Struct):
    """The summed power density, at `FREQUENCIES_HZ`, of the clean windows in one stage and light phase."""

    channel: str
    unit: str | None
    stage: str
    phase: str
    windows: int
    summed: Array


class Excerpt(msgspec.Struct):
    """A short spectrogram of the lead: a row for each window from number `first` on, at `FREQUENCIES_HZ`."""

    first: int
    density: Array


def stage_spectra(
    stretches: Iterable[EegBlock], window_s: float, classify: Callable[[Array], tuple[Array, Array]]
) -> list[Spectrum]:
    """Welch spectra of the lead channel's windows.

    `classify` takes the windows' starts, and gives each one's stage and phase. A window whose stage is "" is left out.
    """
    spectra: dict[tuple[object, ...], Spectrum] = {}
    for starts_s, samples, layout in _windows(stretches, window_s):
        rate_hz = layout.rate_hz
        lead = (layout.channels[0], layout.units[0])
        stages, phases = classify(starts_s)
        kept = (stages != "") & np.isfinite(samples).all(1)
        for stage, phase in sorted(set(zip(stages[kept].tolist(), phases[kept].tolist(), strict=True))):
            hz, own = _welch(samples[kept & (stages == stage) & (phases == phase)], rate_hz)
            empty = Spectrum(*lead, stage, phase, 0, np.zeros(len(FREQUENCIES_HZ)))
            spectrum = spectra.setdefault((*lead, stage, phase), empty)
            spectrum.windows += len(own)
            spectrum.summed += np.interp(FREQUENCIES_HZ, hz, own.sum(0), right=np.nan)
    return list(spectra.values())


def band_powers(eeg: Signal, window_s: float, is_clean: Array) -> dict[str, Array]:
    """The lead's power in each of its windows, by band. It is NaN in a bad window, and above the Nyquist frequency."""
    powers = {band: np.full(len(is_clean), np.nan) for band in BANDS_HZ}
    segment = round(min(_SEGMENT_S, window_s) * eeg.rate_hz)
    for starts_s, samples, _ in _windows(blocks_of_signal(eeg), window_s):
        numbers = np.rint((starts_s - eeg.origin_s) / window_s).astype(int)
        kept = np.append(is_clean, False)[numbers.clip(max=len(is_clean))]
        hz, density = signal.welch(samples, eeg.rate_hz, "hann", min(segment, samples.shape[1]))
        for band, (low_hz, high_hz) in BANDS_HZ.items():
            if high_hz <= eeg.rate_hz / 2:
                powers[band][numbers[kept]] = density[kept][:, (hz >= low_hz) & (hz < high_hz)].sum(1) * hz[1]
    return powers


def _welch(samples: Array, rate_hz: float) -> tuple[Array, Array]:
    return signal.welch(samples, rate_hz, "hann", min(round(_SEGMENT_S * rate_hz), samples.shape[1]))


def is_brief_wake(epochs: Epochs, t: Array) -> Array:
    """Whether each time lies in a wake bout that has sleep on both sides and lasts under `BRIEF_WAKE_S`."""
    is_asleep = np.r_[False, ~epochs.awake, False]
    is_brief = np.zeros(len(epochs.stages) + 1, bool)
    for first, stop in spans(epochs.stages == "W"):
        is_brief[first:stop] = is_asleep[first] and is_asleep[stop + 1] and epochs.total_s(first, stop) < BRIEF_WAKE_S
    return is_brief[np.searchsorted(epochs.ends_s, t)]


def liveliest_excerpt(eeg: Signal, ratios: Array, window_s: float) -> Excerpt | None:
    """Where the windows' theta/delta `ratios` cross 1 most often. There is none if they never do."""
    count = min(len(ratios), round(_EXCERPT_S / window_s))
    crosses = (ratios[:-1] - 1) * (ratios[1:] - 1) < 0
    if not crosses.any():
        return None
    first = int(np.convolve(crosses, np.ones(count - 1), "valid").argmax())
    size = int(window_s * eeg.rate_hz)
    samples = [eeg.values[0, start : start + size] for start in eeg.edges(window_s)[first : first + count]]
    hz, density = _welch(np.array(samples), eeg.rate_hz)
    return Excerpt(first, np.array([np.interp(FREQUENCIES_HZ, hz, row, right=np.nan) for row in density]))


def blocks_of_signal(eeg: Signal) -> Iterator[EegBlock]:
    """They hold the lead alone."""
    size = round(_WINDOWS_AT_ONCE * _SEGMENT_S * eeg.rate_hz)
    for first in range(0, eeg.values.shape[1], size):
        yield EegBlock(eeg.origin_s, eeg.layout, first, eeg.values[:1, first : first + size])


def blocks_of_packets(packets: Iterable[Data], settings: Settings, start: float) -> Iterator[EegBlock]:
    """A stored session's EEG as the live analysis had it. The packets that it refused are refused again."""
    timeline = settings.new_timeline()
    is_first = True
    for packet in packets:
        events = []
        with suppress(InputError):
            check_packet(packet)
            if isinstance(packet, Samples):
                packet = select(packet, settings.eeg if packet.signal == "eeg" else settings.accel)
            if is_first:
                timeline.resume(start, packet)
                is_first = False
            events = list(timeline.push(packet))
        yield from (event for _, event in events if isinstance(event, EegBlock))
    yield from (event for _, event in timeline.push(End()) if isinstance(event, EegBlock))


def _windows(blocks: Iterable[EegBlock], window_s: float) -> Iterator[tuple[Array, Array, Layout]]:
    """Batches of whole windows on the signal's grid: their starts, their samples as rows, and the rate."""
    held: list[EegBlock] = []
    for block in blocks:
        if held and (block.first, block.layout, block.origin_s) != (held[-1].stop, held[-1].layout, held[-1].origin_s):
            yield from _cut(held, window_s)
            held = []
        held.append(block)
        if block.stop - held[0].first >= _WINDOWS_AT_ONCE * window_s * block.layout.rate_hz:
            yield from _cut(held, window_s)
    if held:
        yield from _cut(held, window_s)


def _cut(held: list[EegBlock], window_s: float) -> Iterator[tuple[Array, Array, Layout]]:
    """Leaves in `held` the samples of the window that is not yet whole."""
    head = held[0]
    rate_hz = head.layout.rate_hz
    lead = np.concatenate([block.values[0] for block in held])
    size = int(window_s * rate_hz + 1e-4)
    numbers = np.arange(int(head.first / rate_hz / window_s), int(held[-1].stop / rate_hz / window_s) + 1)
    offsets = np.array([first_sample_at(number * window_s, rate_hz) for number in numbers]) - head.first
    whole = (offsets >= 0) & (offsets + size <= len(lead))
    if whole.any():
        yield head.origin_s + numbers[whole] * window_s, lead[offsets[whole, None] + np.arange(size)], head.layout
        used = int(offsets[whole][-1]) + size
        held[:] = [EegBlock(head.origin_s, head.layout, head.first + used, lead[None, used:])]
