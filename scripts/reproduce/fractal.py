"""DFA and the Higuchi dimension: Croce et al. 2018."""

from pathlib import Path

from scripts.reproduce.recordings import summaries
from scripts.reproduce.rows import Row, Section, judge, needs
from ultradian.cli.inputs import Inputs
from ultradian.offline.analyses import fractal
from ultradian.offline.cohort.members import Member

COMMAND = "analyze --eeg DATA/formats/eeg/rest_eyes_open.edf --eeg-channel all --out OUT"
RANGES = {"dfa_theta": (0.53, 0.74), "dfa_alpha": (0.57, 0.86), "dfa_beta": (0.57, 0.86), "hfd": (1.44, 1.69)}


def section(data: Path) -> Section:
    paths = {eyes: data / f"formats/eeg/rest_eyes_{eyes}.edf" for eyes in ("open", "closed")}
    rest = summaries(
        *(Member(eyes, "", Inputs(eeg=path, eeg_channel=["all"]), condition=eyes) for eyes, path in paths.items())
    )
    medians = fractal.analyse(rest).tables["fractal_windows"].groupby("condition").median(numeric_only=True)
    rows = []
    for name, (low, high) in RANGES.items():
        ours = ", ".join(f"{value:.2f} (eyes {eyes})" for eyes, value in medians[name].items())
        verdict = judge(medians[name].between(low, high).all(), "both medians in the range")
        rows.append(Row("", f"Resting {fractal.MEASURES[name]}", f"{low} to {high}", ours, COMMAND, verdict))
    rows.append(Row("", "Time of day; eyes open against closed", "Both matter", "", "", needs("people recorded twice")))
    return Section("DFA and HFD: Croce et al. 2018", "On two short resting recordings; medians over channels.", rows)
