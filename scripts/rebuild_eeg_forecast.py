"""Rebuilds the forecast for automatic stages, and its figures: python -m scripts.rebuild_eeg_forecast DATA

The shipped stager has seen every night, so five others are fitted, each without a fifth of the people. They take some
minutes each, and are kept in build/folds. Delete that folder after changing the stager.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ultradian.offline.hypnograms import Epochs
from ultradian.offline.output import write_json
from ultradian.offline.training import eeg_forecast, forecast, human
from ultradian.offline.training.folds import folds
from ultradian.offline.training.nights import Night, read_sleep_edf_features
from ultradian.offline.training.stager import Scoring
from ultradian.online.model_files import TRAINED
from ultradian.online.rem.eeg_forecast import SHIPPED_NAME
from ultradian.online.rem.forecast import forecast_model
from ultradian.online.staging.decision import Decision
from ultradian.online.staging.human.features import STAGES

FOLD_STAGERS = Path(__file__).parents[1] / "build/folds"
FOLDS = 5
EPOCH_S = 30
NAMES = np.array([*STAGES, "unscored"])


def out_of_fold_examples(nights: list[Night]) -> Iterator[pd.DataFrame]:
    for fold, people in enumerate(folds([night.subject for night in nights], FOLDS)):
        path = FOLD_STAGERS / f"fold{fold}.json"
        if not path.exists():
            FOLD_STAGERS.mkdir(parents=True, exist_ok=True)
            write_json(path, human.fit([night for night in nights if night.subject not in people], adapt=False))
        stager = json.loads(path.read_text(encoding="utf-8"))
        unseen = [night for night in nights if night.subject in people]
        for night, probabilities in zip(unseen, human.probabilities(stager, unseen), strict=True):
            scoring = Scoring.of(night, probabilities, Decision(**human.DECISION))
            found = Epochs.even(NAMES[scoring.found], EPOCH_S)
            truth = Epochs.even(NAMES[scoring.truth], EPOCH_S)
            table = eeg_forecast.eeg_examples(found, truth, probabilities, night.measures)
            yield table.assign(subject=night.subject, fold=fold)


def skills(table: pd.DataFrame, chances: np.ndarray, target: str) -> dict[str, float]:
    """Over all epochs, in the worst fold, and over people."""
    cases = pd.DataFrame({"chance": chances, "outcome": table[target]})

    def by(column: str) -> pd.Series:
        return cases.groupby(table[column]).apply(lambda own: forecast.skill(own.chance.values, own.outcome.values))

    people = by("subject").dropna()
    figures = {
        "all": forecast.skill(chances, table[target].to_numpy()),
        "worst_fold": by("fold").min(),
        "median_person": people.median(),
        "worst_person": people.min(),
        "share_of_people_below_0": (people < 0).mean(),
    }
    return {name: round(float(value), 3) for name, value in figures.items()}


def main(data: Path) -> None:
    nights = list(read_sleep_edf_features(data / "staging/sleepedf_features"))
    table = pd.concat(out_of_fold_examples(nights), ignore_index=True)
    chances = np.empty((len(forecast.TARGETS), len(table)))
    for fold in range(FOLDS):
        unseen = (table.fold == fold).to_numpy()
        chances[:, unseen] = eeg_forecast.predict(eeg_forecast.fit(table[~unseen]), table[unseen])

    held_out = {"subjects": table.subject.nunique(), "nrem_epochs": len(table)}
    for_scorers = forecast_model("human", None)
    for target, own_chances in zip(forecast.TARGETS, chances, strict=True):
        held_out[target] = skills(table, own_chances, target)
        print(target, held_out[target])
        other_chances = forecast.predict(getattr(for_scorers, target), table)
        print("  by the forecast for a scorer's stages", skills(table, other_chances, target))
    write_json(TRAINED / f"{SHIPPED_NAME}.json", {"held_out": held_out} | eeg_forecast.fit(table))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
