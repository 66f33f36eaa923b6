"""Theta and delta bursts: Lombardi et al. 2020."""

from pathlib import Path

from scripts.reproduce.recordings import summaries
from scripts.reproduce.rows import Row, Section, needs
from ultradian.cli.inputs import Inputs
from ultradian.offline.analyses import bursts
from ultradian.offline.cohort.members import Member

COMMAND = "analyze --species mouse --eeg DATA/night/mouse.edf --out OUT"


def section(data: Path) -> Section:
    mouse = Member("m", "", Inputs("mouse", data / "night/mouse.edf"))
    pooled = bursts.analyse(summaries(mouse)).results["pooled"]
    longer = needs("48 h of rat EEG")
    rows = [
        Row("", "Theta durations: power-law exponent", "2.44", "Too few bursts", COMMAND, longer),
        Row("", "Delta durations: Weibull shape", "0.64", f"{pooled['weibull_shape']:.2f}", COMMAND, longer),
        Row("", "DFA of delta durations", "0.58 to 0.64", f"{pooled['dfa_delta']:.2f}", COMMAND, longer),
        Row("", "Coupling of consecutive bursts", "Negative", "Too few bursts", COMMAND, longer),
        Row("", "VLPO lesion; light against dark", "2.75 after lesion", "", "", needs("lesioned rats")),
    ]
    introduction = (
        f"On 22 min of one mouse from the Yao Chen laboratory, Washington University: {pooled['n_theta']} theta and "
        f"{pooled['n_delta']} delta bursts."
    )
    return Section("Bursts: Lombardi et al. 2020", introduction, rows)
