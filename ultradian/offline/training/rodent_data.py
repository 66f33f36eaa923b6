"""The public recordings behind the shipped rodent stager, and its runs on laboratories that it was fitted without."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import edfio
import numpy as np
import pandas as pd
from scipy import optimize

from ultradian.offline.training.nights import stage_numbers
from ultradian.offline.training.rodent import Animal, Hypnogram, fit_burst_weight, fit_prior, fit_transitions, stage
from ultradian.online.staging.rodent.features import EMG, FEATURES, N_BANDS, band_means, measure
from ultradian.online.staging.rodent.prior import NREM, REM, STAGES, WAKE, RodentPrior
from ultradian.online.staging.rodent.upgrade import FIRST_BANDS
from ultradian.stream.codec import Array
from ultradian.stream.stage_names import find_stage

_EPOCH_S = 4
_RUN_EPOCHS = 900  # 1 h
_STARTS = 8
_CONFIDENCE_EDGES = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995)
_STEADY_EMG = 0.25  # a change from one epoch to the next, in natural log units of power
_STEADY_EPOCHS = 9


class Recording(NamedTuple):
    """One lead of one animal. If it is not `is_scored`, its stages are by a rule and serve for fitting only."""

    laboratory: str
    name: str
    animal: Animal
    is_scored: bool = True


class Run(NamedTuple):
    """Up to an hour of a recording from a cold start at epoch `start`, beside the scorer's stages."""

    recording: Recording
    has_emg: bool
    start: int
    truth: Array
    found: Hypnogram

    @property
    def probability(self) -> Array:
        """Of each stage that was published."""
        return self.found.probabilities[np.arange(len(self.truth)), self.found.stages]


def read_recordings(data: Path) -> list[Recording]:
    """Two leads of one animal have half the weight each, and so has an animal without a scorer."""
    folder = data / "staging/rodents"
    hypnogram = pd.read_csv(data / "night/mouse.hypnogram.csv").stage
    chen = Animal(measure_edf(data / "night/mouse.edf"), stage_numbers(hypnogram, STAGES))
    rem = measure_edf(folder / "genzel_rat_rem_only.edf")
    unscored = [
        ("Shen", measure_edf(folder / "shen_mouse.edf")),
        ("MiSleep", measure_edf(folder / "misleep_mouse.edf")),
    ]
    signals = edfio.read_edf(data / "formats/eeg/eight_mice.edf", header_encoding="latin-1").signals
    unscored += [("Eight mice", _measure_signals(signals[i : i + 2])) for i in range(0, len(signals), 2)]
    return [
        *_carter(folder),
        Recording("Chen", "mouse", chen),
        *_genzel(folder),
        Recording("Genzel", "rat in REM", Animal(rem, np.full(len(rem), REM), weight=0.5), is_scored=False),
        Recording("Katsageorgiou", "24 h mouse", _day_of_band_powers(data / "staging/mouse_band_powers.csv.gz")),
        *(Recording(name, "mouse", Animal(rows, _by_emg(rows), weight=0.5), False) for name, rows in unscored),
    ]


def read_transitions(data: Path) -> Array:
    """From the hypnograms of Rose et al. An artefact of up to 20 s does not end a bout."""
    paths = sorted((data / "hypnograms/mssv").glob("*_events.tsv"))
    columns = (pd.read_csv(path, sep="\t", usecols=["stage"]).stage.map({1: WAKE, 2: NREM, 3: REM}) for path in paths)
    return fit_transitions(column.ffill(limit=5).fillna(-1).to_numpy(int) for column in columns)


def fit_without(laboratory: str | None, recordings: Sequence[Recording], transitions: Array) -> dict[str, Any]:
    """A model file's content, from the animals of all other laboratories."""
    others = [other for other in recordings if other.laboratory != laboratory]
    content = fit_prior([other.animal for other in others], transitions)
    return content | {"burst_weight": fit_burst_weight(content, [other.animal for other in others if other.is_scored])}


def left_out_runs(recordings: Sequence[Recording], transitions: Array) -> Iterator[Run]:
    """Each scored recording from 8 starts, with and without its EMG, by a prior that has not seen its laboratory."""
    for recording in recordings:
        animal = recording.animal
        if not recording.is_scored:
            continue
        model = RodentPrior(fit_without(recording.laboratory, recordings, transitions), animal.view)
        last_start = max(len(animal.stages) // 2, len(animal.stages) - _RUN_EPOCHS)
        for has_emg, measures in with_and_without_emg(animal.measures):
            for start in np.linspace(0, last_start, _STARTS).astype(int).tolist():
                hour = slice(start, start + _RUN_EPOCHS)
                yield Run(recording, has_emg, start, animal.stages[hour], stage(model, measures[hour]))


def confidence_curve(runs: Sequence[Run]) -> list[tuple[float, float]]:
    """How often each level of probability was right, made to rise. Each laboratory counts alike."""
    epochs = pd.concat(
        pd.DataFrame({"probability": run.probability, "right": run.found.stages == run.truth}).assign(
            laboratory=run.recording.laboratory
        )
        for run in runs
    )
    weights = 1 / epochs.groupby("laboratory").right.transform("size").to_numpy()
    levels = np.digitize(epochs.probability, _CONFIDENCE_EDGES)
    totals = np.bincount(levels, weights)
    seen = totals > 0
    probabilities = np.bincount(levels, weights * epochs.probability)[seen] / totals[seen]
    right = np.bincount(levels, weights * epochs.right)[seen] / totals[seen]
    rising = optimize.isotonic_regression(right, weights=totals[seen]).x
    return [(1e-9, 0.0), *zip(probabilities.round(5).tolist(), rising.round(4).tolist(), strict=True)]


def with_and_without_emg(measures: Array) -> Iterator[tuple[bool, Array]]:
    """Whether the measures have the EMG, and the measures. A recording without one comes once."""
    if not np.isnan(measures[:, EMG]).all():
        yield True, measures
    eeg_alone = measures.copy()
    eeg_alone[:, EMG] = np.nan
    yield False, eeg_alone


def measure_edf(path: Path) -> Array:
    """Each epoch's `MEASURES`, from a file of an EEG and perhaps an EMG."""
    return _measure_signals(edfio.read_edf(path).signals)


def _measure_signals(signals: Sequence[edfio.EdfSignal]) -> Array:
    rate_hz = signals[0].sampling_frequency
    length = round(_EPOCH_S * rate_hz)
    samples = np.array([signal.data for signal in signals])
    epochs = (samples[:, first : first + length] for first in range(0, samples.shape[1] - length + 1, length))
    return np.array([measure(epoch[0], epoch[1] if len(epoch) > 1 else None, rate_hz) for epoch in epochs])


def _by_emg(measures: Array) -> Array:
    """Wake where the EMG keeps changing, NREM where it is steady for 36 s, and else -1. The EEG has no say."""
    changes = pd.Series(measures[:, EMG]).diff().abs().rolling(_STEADY_EPOCHS, center=True, min_periods=5)
    return np.select([changes.median() > _STEADY_EMG, changes.max() < _STEADY_EMG], [WAKE, NREM], -1)


def _carter(folder: Path) -> Iterator[Recording]:
    """Relative amplitudes, filtered above 25 Hz. So only the differences between the bands below gamma are known."""
    view = np.diff(np.eye(N_BANDS)[: FEATURES.index("gamma")], axis=0)
    for mouse in (1, 3):
        with np.load(folder / f"carter_mouse{mouse}.npz") as table:
            for lead, column in ((1, "relative_amplitude"), (2, "relative_amplitude_eeg2")):
                powers = np.column_stack((table[column] ** 2 @ band_means(table["hz"]).T, table["emg_sd"] ** 2))
                animal = Animal(np.log(powers + 1e-30), stage_numbers(table["stage"], STAGES), view, weight=0.5)
                yield Recording("Carter", f"mouse {mouse}, EEG {lead}", animal)


def _genzel(folder: Path) -> Iterator[Recording]:
    """A spectrum each second, from 4 Hz up."""
    for site in ("cortex", "hippocampus"):
        with np.load(folder / f"genzel_rat_{site}.npz") as table:
            epochs = len(table["stage"]) // _EPOCH_S
            spectra = table["power"][: epochs * _EPOCH_S].reshape(epochs, _EPOCH_S, -1).mean(axis=1)
            powers = np.column_stack((spectra @ band_means(table["hz"]).T, np.full(epochs, np.nan)))
            stages = stage_numbers(table["stage"][_EPOCH_S // 2 :: _EPOCH_S][:epochs], STAGES)
        yield Recording("Genzel", f"rat, {site}", Animal(np.log(powers), stages, weight=0.5))


def _day_of_band_powers(path: Path) -> Animal:
    """Five bands whose edges are not stated. Its gamma is taken to reach above 30 Hz. Rows of zeros are left out."""
    table = pd.read_csv(path)
    powers = table[["Delta", "Theta", "Alpha", "Beta", "Gamma", "EMG"]].to_numpy(float)
    is_alive = (powers > 0).all(axis=1)
    logs = np.log(powers[is_alive])
    view = FIRST_BANDS.copy()
    view[-1, -2:] = 0.55, 0.45
    widths_hz = np.array([4.5, 4, 3, 8, 26])
    bands = (logs[:, :-1] - np.log(widths_hz)) @ np.linalg.pinv(view).T
    stages = stage_numbers((find_stage(name.rstrip("*")) for name in table["Stage"][is_alive]), STAGES)
    return Animal(np.column_stack((bands, logs[:, -1])), stages, view, has_rough_bands=True)
