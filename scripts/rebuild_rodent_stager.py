"""Rebuilds the shipped stager for mice and rats: python scripts/rebuild_rodent_stager.py DATA"""

import sys
from pathlib import Path

from ultradian.offline.output import write_json
from ultradian.offline.training.rodent_data import (
    confidence_curve,
    fit_without,
    left_out_runs,
    read_recordings,
    read_transitions,
)
from ultradian.online.model_files import FORMAT, TRAINED


def rebuild(data: Path) -> None:
    """The prior is from all animals, and `confidence` from runs on laboratories that were left out."""
    recordings = read_recordings(data)
    transitions = read_transitions(data)
    content = fit_without(None, recordings, transitions)
    curve = confidence_curve(list(left_out_runs(recordings, transitions)))
    content["decision"] = content["decision"] | {"confidence": curve}
    write_json(TRAINED / "rodent-stager.json", {"format": FORMAT, "kind": "stager", "species": "mouse", **content})


if __name__ == "__main__":
    rebuild(Path(sys.argv[1]))
