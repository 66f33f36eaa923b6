"""All the measures there are: the built-in ones, and then those that a laboratory has installed."""

from collections.abc import Iterable
from functools import cache
from typing import Any

from ultradian.errors import InputError
from ultradian.online.built_in import BUILT_IN_MEASURES
from ultradian.online.estimator import Estimator, SessionClock, Unbuilt
from ultradian.online.measure import Measure, SessionContext
from ultradian.online.plug_ins import installed_measures
from ultradian.online.settings import Settings
from ultradian.updates import CLASSES, Update


@cache
def all_measures() -> tuple[Measure, ...]:
    measures = (*BUILT_IN_MEASURES, *installed_measures())
    built_in_names = {measure.name for measure in BUILT_IN_MEASURES}
    names = {measure.name for measure in measures}
    for measure in installed_measures():
        if measure.name in built_in_names:
            raise InputError(f"the installed measure {measure.name!r} has the name of a built-in one. Rename it.")
        if measure.needs is not None and measure.needs not in names:
            raise InputError(f"the installed measure {measure.name!r} needs {measure.needs!r}, which is not installed.")
    return measures


@cache
def update_classes() -> dict[str, type[Update]]:
    """Every class of update, by kind."""
    return CLASSES | {kind: update for measure in all_measures() for kind, update in measure.kinds.items()}


def build_estimators(
    settings: Settings, clock: SessionClock, measures: Iterable[Measure] | None = None
) -> dict[str, Estimator[Any]]:
    """New estimators for one session, by name. By default, of all measures."""
    session = SessionContext(settings, clock)
    estimators = {}
    for measure in all_measures() if measures is None else measures:
        try:
            estimator = measure.estimator(settings.of(measure), session)
        except Exception as error:  # the pipeline raises it again, where it can be contained
            estimator = Unbuilt(error)
        if estimator is not None:
            estimators[measure.name] = estimator
    return estimators


def with_dependants(names: Iterable[str]) -> set[str]:
    """These measures, and all that need one of them, directly or through another."""
    found = set(names)
    while more := {measure.name for measure in all_measures() if measure.needs in found} - found:
        found |= more
    return found
