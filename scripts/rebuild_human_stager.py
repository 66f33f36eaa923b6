"""Rebuilds the shipped stager for people: python scripts/rebuild_human_stager.py DATA"""

import logging
import sys
from pathlib import Path

import numpy as np

from ultradian.offline.agreement import kappa
from ultradian.offline.output import write_json
from ultradian.offline.training.nights import read_sleep_edf_features
from ultradian.offline.training.rem_errors import rem_errors
from ultradian.offline.training.stager import describe, train_stager
from ultradian.online.model_files import TRAINED
from ultradian.online.staging.human import stager as human

YASA_WEIGHT = 0.6  # the tables have no raw signal, so it cannot be chosen on them


def rebuild(data: Path) -> None:
    nights = list(read_sleep_edf_features(data / "staging/sleepedf_features"))
    content, scorings = train_stager("human", nights, adapt=False)
    content["held_out"]["rem"] = rem_errors("human", [(s.truth, s.found) for s in scorings], human.STAGES)
    content["yasa_weight"] = YASA_WEIGHT
    write_json(TRAINED / "human-stager.json", content)
    print(describe(content["held_out"]), content["held_out"]["rem"], sep="\n")
    by_night = [kappa(s.truth[s.truth >= 0], s.found[s.truth >= 0]) for s in scorings]
    print(
        "Kappa of the worst night, the 10th percentile and the median:", np.percentile(by_night, [0, 10, 50]).round(2)
    )


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    rebuild(Path(sys.argv[1]))
