"""Rebuilds the shipped stagers: python scripts/rebuild_stagers.py DATA [human] [rodent]"""

import logging
import sys
from pathlib import Path

import edfio
import numpy as np

from ultradian.offline.output import write_json
from ultradian.offline.training import rodent
from ultradian.offline.training.nights import Night, read_band_powers, read_sleep_edf_features
from ultradian.offline.training.rem_errors import rem_errors
from ultradian.offline.training.stager import Scoring, describe, train_stager
from ultradian.online.model_files import FORMAT, TRAINED
from ultradian.online.staging.decision import Decision
from ultradian.online.staging.human import stager as human
from ultradian.online.staging.rodent.stager import measure

YASA_WEIGHT = 0.6  # the tables have no raw signal, so it cannot be chosen on them


def rebuild_human(data: Path) -> None:
    nights = list(read_sleep_edf_features(data / "staging/sleepedf_features"))
    content, scorings = train_stager("human", nights, adapt=False)
    content["held_out"]["rem"] = rem_errors("human", [(s.truth, s.found) for s in scorings], human.STAGES)
    content["yasa_weight"] = YASA_WEIGHT
    write_json(TRAINED / "human-stager.json", content)
    print(describe(content["held_out"]), content["held_out"]["rem"], sep="\n")


def rebuild_rodent(data: Path) -> None:
    """From the first 12 h alone, so that the rest and the raw recording stay unseen."""
    day = read_band_powers(data / "staging/mouse_band_powers.csv.gz")
    half = Night(day.subject, day.measures[: len(day.stages) // 2], day.stages[: len(day.stages) // 2])
    content = rodent.fit([half], adapt=False)
    scoring = Scoring.of(half, rodent.probabilities(content, [half])[0], Decision(**rodent.DECISION))
    # The table's bands are not quite ours, so the spectrum's level comes from eight unscored mice.
    signals = edfio.read_edf(data / "formats/eeg/eight_mice.edf", header_encoding="latin-1").signals
    epochs = [signal.data.reshape(-1, 4 * 128) for signal in signals]
    level = np.mean([measure(*pair, 128) for i in range(0, 16, 2) for pair in zip(*epochs[i : i + 2], strict=True)], 0)
    means = np.array(content["means"])
    content["means"] = (means - means[:2].mean(0) + level).round(4)
    content["decision"] = rodent.DECISION | {"confidence": scoring.confidence_curve()}
    write_json(TRAINED / "rodent-stager.json", {"format": FORMAT, "kind": "stager", "species": "mouse", **content})


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    for name in sys.argv[2:] or ("rodent", "human"):
        {"human": rebuild_human, "rodent": rebuild_rodent}[name](Path(sys.argv[1]))
