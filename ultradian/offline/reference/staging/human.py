"""The stager for people, on a whole night at once."""

from typing import Any

import numpy as np

from ultradian.offline.recorded import Signal
from ultradian.offline.reference.staging import yasa
from ultradian.offline.reference.staging.epochs import Cut, Staged, cut, decide
from ultradian.offline.training import human
from ultradian.offline.training.nights import Night
from ultradian.online.model_files import shipped
from ultradian.online.settings import Settings
from ultradian.online.staging.decision import Decision
from ultradian.online.staging.human.measures import measure
from ultradian.online.staging.human.model import joined_decision, warm_up_epochs
from ultradian.online.staging.human.stager import STAGES, ensemble_name
from ultradian.stream.codec import Array


def model_content(settings: Settings) -> dict[str, Any]:
    return settings.stager.content() if settings.stager else shipped("human-stager")


def own_probabilities(night: Cut, content: dict[str, Any]) -> Array:
    """Our own model's, with one row for each usable epoch."""
    if not len(night.usable):
        return np.empty((0, len(STAGES)))
    measures = np.array([measure(night.pieces[number][0]) for number in night.usable])
    (main,) = human.probabilities(content, [Night("", measures, stages=np.full(len(measures), -1))])
    return human.started(content, measures, main)


def score(eeg: Signal, conditions: Array, settings: Settings) -> Staged:
    """As in a subject's first session, which has no previous night."""
    night = cut(eeg, conditions, settings)
    content = model_content(settings)
    name = settings.stager.name if settings.stager else "human-stager"
    probabilities = own_probabilities(night, content)
    models = [name] * len(night.pieces)
    if content.get("yasa_weight"):
        from_yasa, used = yasa.opinions(yasa.channel_measures(eeg, night, settings), probabilities)
        probabilities = human.with_yasa(probabilities, from_yasa, content["yasa_weight"])
        for number, roles in zip(night.usable, used, strict=True):
            models[number] = ensemble_name(name, roles)
    is_warming_up = np.arange(len(night.usable)) < warm_up_epochs(content)
    staged = decide(night, STAGES, probabilities, is_warming_up, Decision(**content["decision"]), name)
    joined = decide(night, STAGES, probabilities, is_warming_up, joined_decision(content), name)
    confidence = np.where([model == name for model in models], staged.confidence, joined.confidence)
    return staged._replace(confidence=confidence, models=models)
