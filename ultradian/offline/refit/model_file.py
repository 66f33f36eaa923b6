"""From a cohort's hypnograms to a propensity model's file and its plots."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from ultradian.errors import InputError
from ultradian.offline.cohort.jobs import for_each
from ultradian.offline.cohort.members import Member
from ultradian.offline.cohort.parallel import Workers
from ultradian.offline.figures import png
from ultradian.offline.output import write_json, writing
from ultradian.offline.refit.cycles import Rule, usable
from ultradian.offline.refit.epoch_length import epoch_of_hypnogram
from ultradian.offline.refit.family import Likelihood, Method
from ultradian.offline.refit.model import describe, describe_method, fit_model, resolution_warning, usual_likelihood
from ultradian.offline.refit.plots import plot_model
from ultradian.online.model_files import FORMAT
from ultradian.stream.packets import Species
from ultradian.stream.timing.zones import find_zone, local_time

log = logging.getLogger(__name__)


def cycles_of_cohort(members: Sequence[Member], workers: Workers) -> pd.DataFrame:
    """All REM cycles, each with its light phase, its epoch length and the number of its recording."""
    recordings, _ = for_each(_cycles_of_member, members, workers)
    tables = []
    for number, sessions in enumerate(recordings):
        tables += [cycles.assign(recording=number) for cycles in sessions]
    if not tables:
        raise InputError("no recording has any stages.")
    return pd.concat(tables, ignore_index=True)


def _cycles_of_member(member: Member) -> list[pd.DataFrame]:
    tables = []
    for start, epochs, settings in member.hypnograms():
        cycles = epochs.cycles()
        zone = find_zone(settings.timezone)
        phases = [settings.phase_at(local_time(start + end_s, zone)) for end_s in cycles.rem_end_s]
        tables.append(cycles.assign(phase=phases, epoch_s=epoch_of_hypnogram(epochs)))
    return tables


def write_model(
    out: Path,
    cycles: pd.DataFrame,
    species: Species,
    long_wake: Rule,
    bootstrap: int,
    workers: Workers,
    show: Callable[[str], None],
    likelihood: Likelihood | None = None,
    trim: float = 0.0,
) -> None:
    """Fit a model for each light phase in `cycles`. `show` is given a description of each fit."""
    if species == "human":
        cycles = cycles.assign(phase="light")
    kept = usable(cycles, species, long_wake)
    if not len(kept):
        raise InputError(f"none of the {len(cycles)} cycles can be used: each needs some NREM, and no long wake.")
    method = Method(likelihood or usual_likelihood(species, kept), trim)
    content: dict[str, object] = {
        "format": FORMAT,
        "species": species,
        "long_wake": long_wake,
        "bootstrap": bootstrap,
        "cycles_found": len(cycles),
    }
    phases = sorted(set(kept.phase), reverse=True)  # light first
    for phase in phases:
        cycles_of_phase = kept[kept.phase == phase]
        model = fit_model(species, cycles_of_phase, phase, method, bootstrap, workers)
        if phase == phases[0]:
            content |= model
            plot = out.with_name(f"{out.stem}.png")
        else:
            content["dark"] = model
            plot = out.with_name(f"{out.stem}-dark.png")
        title = species if species == "human" else f"{species}, {phase}"
        show(f"{title} ({describe_method(model)}):\n{describe(model)}")
        if warning := resolution_warning(model):
            log.warning("Warning: %s: %s", title, warning)
        with writing(plot) as draft:
            draft.write_bytes(png(plot_model(species, model, cycles_of_phase)))
    write_json(out, content)
