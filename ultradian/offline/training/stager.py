"""Training a stager: fit it, measure it on subjects that it has not seen, and calibrate its confidence on those."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from ultradian.errors import InputError, listed
from ultradian.offline.agreement import by_stage, calibration_error, kappa
from ultradian.offline.cohort.parallel import Workers
from ultradian.offline.training import human, rodent
from ultradian.offline.training.folds import folds
from ultradian.offline.training.nights import Night
from ultradian.online.model_files import FORMAT
from ultradian.online.staging.decision import Decision
from ultradian.stream.codec import Array

log = logging.getLogger(__name__)

_YASA_WEIGHTS = (0.0, 0.3, 0.6)
_LEAST_PROBABILITY = 1e-6


@dataclass(frozen=True)
class Scoring:
    """A model's stages beside the scorer's, with the probability that it gave each."""

    truth: Array
    found: Array
    probability: Array

    @classmethod
    def of(cls, night: Night, probabilities: Array, decision: Decision) -> Scoring:
        found: list[int] = []
        for row in probabilities:
            found.append(decision.choose(row, found[-1:] == [len(row) - 1]))
        return cls(night.stages, np.array(found), probabilities[np.arange(len(found)), found])

    @classmethod
    def joined(cls, parts: Sequence[Scoring]) -> Scoring:
        """Of the epochs that the scorer scored."""
        columns = zip(*((p.truth, p.found, p.probability) for p in parts), strict=True)
        truth, found, probability = map(np.concatenate, columns)
        return cls(truth[truth >= 0], found[truth >= 0], probability[truth >= 0])

    def confidence_curve(self) -> list[tuple[float, float]]:
        """How often each level of probability was right, made to rise."""
        groups = np.array_split(np.argsort(self.probability), int(np.clip(len(self.truth) // 300, 2, 20)))
        right = [np.mean(self.found[group] == self.truth[group]) for group in groups]
        points = zip(groups, optimize.isotonic_regression(right).x, strict=True)
        return [(1e-9, 0.0), *((round(float(self.probability[g].mean()), 7), round(float(y), 4)) for g, y in points)]


def _splits(nights: Sequence[Night], most: int) -> list[tuple[list[Night], list[Night]]]:
    groups = folds([night.subject for night in nights], most)
    if len(groups) > 1:
        return [
            ([n for n in nights if n.subject not in group], [n for n in nights if n.subject in group])
            for group in groups
        ]
    cuts = [(night, len(night.stages) // 2) for night in nights]
    return [([night.part(slice(cut)) for night, cut in cuts], [night.part(slice(cut, None)) for night, cut in cuts])]


def _fold(species: str, seen: Sequence[Night], unseen: Sequence[Night], adapt: bool) -> list[Array]:
    """The probabilities of each unseen night, from a model of the seen ones."""
    if species != "human":
        return rodent.probabilities(rodent.fit(seen, adapt), unseen)
    content = human.fit(seen, adapt)
    by_main_model = human.probabilities(content, unseen)
    return [human.started(content, night.measures, main) for night, main in zip(unseen, by_main_model, strict=True)]


def _scorings(nights: Sequence[Night], probabilities: Sequence[Array], decision: Decision) -> list[Scoring]:
    return [Scoring.of(night, own, decision) for night, own in zip(nights, probabilities, strict=True)]


def _with_yasa(nights: Sequence[Night], probabilities: Sequence[Array], weight: float) -> list[Array]:
    pairs = zip(nights, probabilities, strict=True)
    return [own if night.from_yasa is None else human.with_yasa(own, night.from_yasa, weight) for night, own in pairs]


def _best_yasa_weight(nights: Sequence[Night], probabilities: Sequence[Array]) -> float:
    """By log-loss. It is 0 for electrodes that YASA's classifier cannot read, and where it took no part."""
    if all(night.from_yasa is None or np.isnan(night.from_yasa).all() for night in nights):
        return 0.0
    truth = np.concatenate([night.stages for night in nights])
    scored = np.flatnonzero(truth >= 0)

    def loss(weight: float) -> float:
        joined = np.concatenate(_with_yasa(nights, probabilities, weight))
        return float(-np.log(joined[scored, truth[scored]] + _LEAST_PROBABILITY).mean())

    return min(_YASA_WEIGHTS, key=loss)


def train_stager(
    species: str, nights: Sequence[Night], adapt: bool, most_folds: int = 5, workers: Workers | None = None
) -> tuple[dict[str, Any], list[Scoring]]:
    """The model file's content, and the held-out scorings behind its `held_out` figures."""
    method: Any = human if species == "human" else rodent
    counts = np.bincount(np.concatenate([n.stages[n.stages >= 0] for n in nights]), minlength=len(method.STAGES))
    if counts.sum() < 100 or (not adapt and counts.min() < 50):
        found = listed(f"{count} {stage}" for stage, count in zip(method.STAGES, counts, strict=True))
        raise InputError(f"too few scored epochs ({found}). Adapting needs 100, and --from-scratch 50 of each stage.")
    splits = _splits(nights, most_folds)
    folds = (workers or Workers(1)).map(_fold, [(species, seen, unseen, adapt) for seen, unseen in splits], "Folds")
    unseen = [night for _, nights_of_fold in splits for night in nights_of_fold]
    probabilities = [of_night for fold in folds for of_night in fold]
    decision = Decision(**method.DECISION)
    scorings = _scorings(unseen, probabilities, decision)
    log.info("Fitting to all subjects.")
    content = method.fit(nights, adapt)
    content["decision"] = content["decision"] | {"confidence": Scoring.joined(scorings).confidence_curve()}
    if yasa_weight := _best_yasa_weight(unseen, probabilities):
        log.info("It does best when joined with YASA's classifier, at a weight of %g.", yasa_weight)
        scorings = _scorings(unseen, _with_yasa(unseen, probabilities, yasa_weight), decision)
        content |= {"yasa_weight": yasa_weight, "joined_confidence": Scoring.joined(scorings).confidence_curve()}
    pooled = Scoring.joined(scorings)
    held_out = {
        "split": f"{len(splits)} folds by subject" if len(splits) > 1 else "the second half of the one subject",
        "subjects": len({night.subject for night in nights}),
        "kappa": kappa(pooled.truth, pooled.found),
        "accuracy": float(np.mean(pooled.truth == pooled.found)),
        "calibration_error_before": calibration_error(pooled.probability, pooled.truth == pooled.found),
        "stages": by_stage(pooled.truth, pooled.found, method.STAGES),
    }
    return {"format": FORMAT, "kind": "stager", "species": species, "held_out": held_out, **content}, scorings


def describe(held_out: dict[str, Any]) -> str:
    rows = [f"{s:<6}{v['epochs']:>8}{v['recall']:>8.2f}{v['precision']:>11.2f}" for s, v in held_out["stages"].items()]
    summary = f"Held out ({held_out['split']}): kappa {held_out['kappa']:.3f}, accuracy {held_out['accuracy']:.3f}"
    return "\n".join([summary, f"{'Stage':<6}{'Epochs':>8}{'Recall':>8}{'Precision':>11}", *rows])
