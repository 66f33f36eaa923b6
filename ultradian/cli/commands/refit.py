"""The command `ultradian refit`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ultradian.cli.inputs import Inputs, takes_inputs
from ultradian.cli.options import Cohort, Cycles, Processes, Scheduler
from ultradian.errors import InputError
lazy from ultradian.cli.recordings.members import Choice
lazy from ultradian.offline.cohort.members import Member, one_species
lazy from ultradian.offline.cohort.parallel import Workers
lazy from ultradian.offline.refit.cycles import Rule, cycles_of_table
lazy from ultradian.offline.refit.family import Likelihood
lazy from ultradian.offline.refit.model_file import cycles_of_cohort, write_model

_MOST_TRIMMED = 0.25


@takes_inputs
def refit(
    inputs: Inputs,
    out: Annotated[Path, Option(metavar="MODEL.json", help="Where to write the model. Its plot goes beside it.")],
    hypnograms: Annotated[list[Path] | None, Argument(metavar="[HYPNOGRAM]...")] = None,
    cycles: Cycles = None,
    cohort: Cohort = None,
    data: Annotated[Path | None, Option(metavar="DIR", help="Take this store's sessions, of --species.")] = None,
    long_wake: Annotated[
        str | None, Option(metavar="contiguous|total", help="Default: contiguous; total for --cycles.")
    ] = None,
    bootstrap: Annotated[
        int, Option(min=0, max=100_000, metavar="N", help="For KS p and intervals. 0 skips it.")
    ] = 200,
    trim: Annotated[
        float, Option(metavar="SHARE", help="Leave out the least likely cycles. The paper's human model has 0.01.")
    ] = 0.0,
    likelihood: Annotated[
        str | None, Option(metavar="interval|density", help="Default: interval; density for people in 30 s epochs.")
    ] = None,
    processes: Processes = None,
    scheduler: Scheduler = None,
) -> None:
    """Refit the REM propensity mixtures to your own hypnograms or cycles."""
    if data and hypnograms:
        raise InputError("give hypnograms or --data, and not both. A --cohort table can name both.")
    if cohort:
        members = Choice(inputs, cohort, data).members()
    elif data:
        members = Choice(replace(inputs, species=None), data=data, session="all").members()
        members = [one for one in members if not inputs.species or one.settings().species == inputs.settings().species]
        if not members:
            raise InputError(f"{data}: it has no session of the species {inputs.species!r}.")
    else:
        paths = [*(hypnograms or []), inputs.hypnogram]
        members = [Member(path.name, "", replace(inputs, hypnogram=path)) for path in paths if path]
    if bool(members) == bool(cycles):
        raise InputError("give hypnograms or --cycles, and not both.")
    if not 0 <= trim <= _MOST_TRIMMED:
        raise InputError(f"--trim: {trim:g} is not a share from 0 to {_MOST_TRIMMED}. For 1%, give 0.01.")
    rule = _long_wake_rule(long_wake, has_table_of_cycles=bool(cycles))
    species = one_species(members or [Member("", "", inputs)])
    chosen_likelihood = _likelihood(likelihood)
    workers = Workers(processes, scheduler)
    if cycles:
        table = cycles_of_table(cycles, inputs.settings().phase, inputs.epoch)
        if rule == "contiguous" and ("longest_wake_s" not in table or table.rem_post_s.isna().all()):
            raise InputError(
                f"--long-wake: 'contiguous' cannot be used. Use total, or give {cycles} the columns longest_wake_s "
                "and rem_post_s."
            )
    else:
        table = cycles_of_cohort(members, workers)
    write_model(out, table, species, rule, bootstrap, workers, show=print, likelihood=chosen_likelihood, trim=trim)


def _long_wake_rule(flag: str | None, has_table_of_cycles: bool) -> Rule:
    if flag == "total" or (flag is None and has_table_of_cycles):
        return "total"
    if flag in (None, "contiguous"):
        return "contiguous"
    raise InputError(f"--long-wake: {flag!r} cannot be used. Use contiguous or total.")


def _likelihood(flag: str | None) -> Likelihood | None:
    if flag == "interval":
        return "interval"
    if flag == "density":
        return "density"
    if flag is not None:
        raise InputError(f"--likelihood: {flag!r} cannot be used. Use interval or density.")
    return None
