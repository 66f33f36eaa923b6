"""DFA and the Higuchi dimension: Croce et al. 2018."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from scripts.reproduce.rows import Row, Section, judge, needs
from ultradian.cli.inputs import Inputs
from ultradian.cli.recordings.summaries import whole
from ultradian.offline.analyses import fractal
from ultradian.offline.analyses.fractal.norms import PAPER_RANGES
from ultradian.offline.analyses.fractal.windows import FRACTAL
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.cohort.members import Member
from ultradian.offline.recorded import Signal
from ultradian.offline.reference.paper_forms import fractal_windows
from ultradian.online.settings import Settings
from ultradian.stream.packets import Layout

REST = "analyze --eeg DATA/formats/eeg/rest_eyes_closed.edf --eeg-channel all --eeg-reference average --out OUT"
STUDY = "analyze --cohort study.csv --eeg-channel all --eeg-reference average --out OUT"
SCRIPT = "python -m scripts.reproduce DATA fractal --print"
INTRODUCTION = """\
The paper has 21 people, each for 10 min with eyes closed and with eyes open at four times of day, on 128 channels
cleaned by ICA. We have two people from two laboratories, not cleaned: {closed} with eyes closed, and {open} with
eyes open (`rest_eyes_open.edf`). Ours are given in that order, on the average reference. In so short a time, one
channel's exponent has an SD of up to 0.12 even for white noise. `study.csv` would have a row for each recording, with
its `subject`, `condition`, `eeg` and `start`. The analyses that need it are tested on simulated subjects."""
EYES = ("closed", "open")

_NOISE_RUNS = 100
_REPEATED = "the same people at four times of day, with eyes open and closed"


def resting(data: Path, eyes: str, reference: str = "average") -> list[Summary]:
    inputs = Inputs(eeg=data / f"formats/eeg/rest_eyes_{eyes}.edf", eeg_channel=["all"], eeg_reference=reference)
    return whole(Member(eyes, "", inputs, condition=eyes))


def white_noise(runs: int, length_s: int = 600) -> pd.DataFrame:
    """The measures of each run."""
    settings = Settings()
    rate_hz = settings.fractal.rate_hz
    values = np.random.default_rng(0).standard_normal((runs, length_s * rate_hz))
    layout = Layout(rate_hz, tuple(map(str, range(runs))), ("uV",) * runs)
    is_clean = np.ones((runs, int(length_s // settings.windows.length_s)), bool)
    return fractal_windows(Signal(0, layout, values), is_clean, settings)


def _noise_row() -> Row:
    means = white_noise(_NOISE_RUNS).filter(like="dfa_").mean()
    return Row(
        "Fig. 1, and the choice of scales",
        "DFA of white noise in theta, alpha and beta",
        "0.5",
        ", ".join(f"{mean:.2f}" for mean in means),
        SCRIPT,
        judge(bool((abs(means - 0.5) < 0.03).all()), f"the mean of {_NOISE_RUNS} runs is within 0.03"),
    )


def _range_rows(windows: dict[str, pd.DataFrame]) -> Iterator[Row]:
    for measure, (low, high) in PAPER_RANGES.items():
        medians = [own[measure].median() for own in windows.values()]
        inside = [own[measure].between(low, high).mean() for own in windows.values()]
        yield Row(
            "Results, first lines",
            f"Resting {FRACTAL[measure]}",
            f"{low} to {high}, from the 5th to the 95th percentile",
            "Medians {:.2f} and {:.2f}, with {:.0%} and {:.0%} of channels inside".format(*medians, *inside),
            REST,
            judge(all(low <= median <= high for median in medians), "both medians lie in that range"),
        )


def _map_rows(windows: dict[str, pd.DataFrame]) -> Iterator[Row]:
    regions = {eyes: own.groupby("region").mean(numeric_only=True) for eyes, own in windows.items()}
    main = ["frontal", "central", "posterior"]

    def listed(eyes: str, measure: str, form: str = ".2f") -> str:
        return ", ".join(f"{region} {regions[eyes].at[region, measure]:{form}}" for region in main)

    for measure, paper in (
        ("dfa_alpha", "With eyes closed, highest at the back and the front. With eyes open, central too"),
        ("dfa_beta", "With eyes closed, highest at the back. With eyes open, central"),
        ("hfd", "Highest in the centre"),
    ):
        ours = "; ".join(listed(eyes, measure) for eyes in EYES)
        verdict = needs("10 min of each of many people, since one short map is too noisy to set against their mean")
        yield Row("Fig. 2", f"Map of the {FRACTAL[measure]}", paper, ours, REST, verdict)
    yield Row(
        "Results, band power",
        "Alpha power by region (dB)",
        "Highest at the back",
        "; ".join(listed(eyes, "power_alpha_db", ".1f") for eyes in EYES),
        REST,
        judge(all(own.power_alpha_db.idxmax() == "posterior" for own in regions.values()), "in both people"),
    )


def _rows_without_data() -> Iterator[Row]:
    for source, result, paper in (
        ("Fig. 3", "Exponents by time, condition and region", "With eyes closed, lowest at 08:00 and else higher"),
        ("Fig. 4", "The dimension by time, condition and region", "Higher with eyes open, and then falls over the day"),
        ("Results, band power", "Band power by time and condition", "Rises over the day"),
        ("Table 1", "Exponent against band power", "With eyes open, rho 0.35 to 0.68. With eyes closed, only in theta"),
    ):
        yield Row(source, result, paper, "", STUDY, needs(_REPEATED))
    yield Row(
        "Table 2, and the vigilance test",
        "Questionnaire scores, regressed on the measures; reaction speed",
        "9% to 27% of the variance",
        "`fractal_region_windows.csv` has the predictors. We fit no such regression",
        STUDY,
        needs("answers to the Amsterdam Resting-State Questionnaire, and reaction times"),
    )


def section(data: Path) -> Section:
    windows = {eyes: fractal.analyse(resting(data, eyes)).tables["fractal_windows"] for eyes in EYES}
    sizes = {eyes: f"{own.length_s.iloc[0]} s on {len(own)} channels" for eyes, own in windows.items()}
    rows = [_noise_row(), *_range_rows(windows), *_map_rows(windows), *_rows_without_data()]
    return Section("DFA and HFD: Croce et al. 2018", INTRODUCTION.format_map(sizes), rows)
