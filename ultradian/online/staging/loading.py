"""The stager for a subject: the shipped one for its species, or one that its laboratory trained."""

from functools import lru_cache
from typing import Any

from ultradian.errors import InputError
from ultradian.online.estimator import Estimator
from ultradian.online.model_files import ModelFile, shipped
from ultradian.online.staging.human.stager import HumanModel, HumanStager
from ultradian.online.staging.rodent.models import rodent_model
from ultradian.online.staging.rodent.stager import RodentStager


@lru_cache(maxsize=32)
def stager_model(species: str, file: ModelFile | None) -> Any:
    """The `HumanModel` or rodent model in `file`, or else the shipped one. Mice and rats can share a model."""
    is_human = species == "human"
    model_class = HumanModel if is_human else rodent_model
    if file is None:
        return model_class(shipped("human-stager" if is_human else "rodent-stager"))
    content = file.content()
    trained_on = content.get("species")
    if (trained_on == "human") != is_human:
        raise InputError(f"the stager {file.name} is for species {trained_on}, and the subject is {species}")
    try:
        return model_class(content)
    except (ValueError, LookupError, TypeError, ArithmeticError) as error:
        raise InputError(f"the stager {file.name} is damaged ({error!r:.100}). Train it again") from None


def build_stager(species: str, file: ModelFile | None) -> Estimator[Any]:
    """The estimator that scores this species' epochs."""
    if species == "human":
        return HumanStager(lambda: stager_model(species, file), file.name if file else "human-stager")
    return RodentStager(stager_model(species, file), file.name if file else "rodent-stager")
