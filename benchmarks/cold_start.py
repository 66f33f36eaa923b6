"""Our own human model after a cold start, on held-out people: python benchmarks/cold_start.py DATA [MODEL.json]

It fits the model to four fifths of Sleep-EDF, which takes minutes, and keeps it in MODEL.json for the next run.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from ultradian.offline.output import write_json
from ultradian.offline.training import human
from ultradian.offline.training.folds import folds
from ultradian.offline.training.nights import Night, read_sleep_edf_features
from ultradian.online.staging.human.features import Context, Norms
from ultradian.online.staging.human.model import HumanModel

STRETCH_EPOCHS = 360
STARTS_PER_NIGHT = 8
EARLIEST_START_EPOCH = 60
EDGES_MIN = (0, 10, 30, 60, 90, 120, 180)


def probabilities_by_method(model: HumanModel, measures: np.ndarray, nights: dict[str, Norms]) -> dict[str, np.ndarray]:
    context = Context()
    main, started = model.main_and_started(measures, context)
    by_method = {"main model": main, "with the start network": started}
    for name, norms in nights.items():
        by_method[name] = model.with_previous_night(started, measures, context, Context.fixed_at(norms))
    return by_method


def report(model: HumanModel, nights: list[Night]) -> None:
    """The accuracy after a start at a random time of night, by the minutes since."""
    rng = np.random.default_rng(0)
    contexts = [Context() for _ in nights]
    unbroken = [model.probabilities(night.measures, own) for night, own in zip(nights, contexts, strict=True)]
    people = np.array([night.subject for night in nights])
    is_right = defaultdict(list)
    for number, night in enumerate(nights):
        their_others = np.setdiff1d(np.flatnonzero(people == night.subject), number)
        if not len(their_others):
            continue
        for start in rng.integers(EARLIEST_START_EPOCH, len(night.stages) - STRETCH_EPOCHS, STARTS_PER_NIGHT):
            rows = slice(start, start + STRETCH_EPOCHS)
            stranger = rng.choice(np.flatnonzero(people != night.subject))
            earlier = {"and their other night": their_others[0], "and a stranger's night": stranger}
            norms = {name: contexts[other].norms() for name, other in earlier.items()}
            by_method = probabilities_by_method(model, night.measures[rows], norms)
            truth = night.stages[rows]
            for name, probabilities in (by_method | {"never restarted": unbroken[number][rows]}).items():
                is_right[name].append(np.where(truth < 0, np.nan, probabilities.argmax(axis=1) == truth))
    print(f"{len(set(people))} people, {len(is_right['main model'])} starts. Minutes: {EDGES_MIN}")
    for name, table in is_right.items():
        parts = np.split(np.array(table), 2 * np.array(EDGES_MIN[1:-1]), axis=1)
        print(f"{name:24}", *(f"{np.nanmean(part):.3f}" for part in parts))


def main(data: Path, model_file: Path) -> None:
    nights = list(read_sleep_edf_features(data / "staging/sleepedf_features"))
    held_out = folds([night.subject for night in nights], 5)[0]
    if not model_file.exists():
        model_file.parent.mkdir(exist_ok=True)
        write_json(model_file, human.fit([night for night in nights if night.subject not in held_out], adapt=False))
    report(HumanModel(json.loads(model_file.read_text())), [night for night in nights if night.subject in held_out])


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2] if sys.argv[2:] else "build/held-out-stager.json"))
