import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ultradian.cli.inputs import Inputs, takes_inputs
from ultradian.cli.options import Cohort, Processes, Scheduler
from ultradian.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from ultradian.cli.cohort import Member

log = logging.getLogger(__name__)

Cycles = Annotated[Path | None, Option(metavar="CSV", help="A table of cycles, in place of hypnograms.")]


def _cycles_of(member: "Member") -> "list[pd.DataFrame]":
    from ultradian.stream.timing.zones import find_zone, local_time

    tables = []
    for start, epochs, settings in member.hypnograms():
        cycles = epochs.cycles()
        zone = find_zone(settings.timezone)
        phases = [settings.phase_at(local_time(start + t, zone)) for t in cycles.rem_end_s]
        tables.append(cycles.assign(phase=phases))
    return tables


@takes_inputs
def refit(
    inputs: Inputs,
    out: Annotated[Path, Option(metavar="MODEL.json", help="Where to write the model. Its plot goes beside it.")],
    hypnograms: Annotated[list[Path] | None, Argument(metavar="[HYPNOGRAM]...")] = None,
    cycles: Cycles = None,
    cohort: Cohort = None,
    long_wake: Annotated[
        str | None, Option(metavar="contiguous|total", help="Default: contiguous; total for --cycles.")
    ] = None,
    bootstrap: Annotated[
        int, Option(min=0, max=100_000, metavar="N", help="For KS p and intervals. 0 skips it.")
    ] = 200,
    processes: Processes = None,
    scheduler: Scheduler = None,
) -> None:
    """Refit the REM propensity mixtures to your own hypnograms or cycles."""
    import pandas as pd

    from ultradian.cli.cohort import Member, one_species, read_cohort
    from ultradian.cli.cohort_jobs import for_each
    from ultradian.offline.cohort.parallel import Workers
    from ultradian.offline.figures import png
    from ultradian.offline.output import write_json, writing
    from ultradian.offline.refit.cycles import Rule, read_cycles, usable
    from ultradian.offline.refit.model import describe, fit_model
    from ultradian.offline.refit.plots import plot_model
    from ultradian.online.model_files import FORMAT

    paths = [*(hypnograms or []), *([inputs.hypnogram] if inputs.hypnogram else [])]
    members = (
        read_cohort(cohort, inputs)
        if cohort
        else [Member(path.name, "", replace(inputs, hypnogram=path)) for path in paths]
    )
    if bool(members) == bool(cycles):
        raise InputError("give hypnograms or --cycles, and not both.")
    if long_wake not in (None, "total", *(() if cycles else ("contiguous",))):
        raise InputError(
            f"--long-wake: {long_wake!r} cannot be used. "
            f"Use {'total, since a table of cycles has no other' if cycles else 'contiguous or total'}."
        )
    rule: Rule = "total" if cycles or long_wake == "total" else "contiguous"
    species = one_species(members or [Member("", "", inputs)])
    workers = Workers(processes, scheduler)
    if cycles:
        table = read_cycles(cycles)
        table = table if "phase" in table else table.assign(phase=inputs.settings().phase or "light")
    else:
        found, _ = for_each(_cycles_of, members, workers)
        table = pd.concat([part.assign(recording=number) for number, parts in enumerate(found) for part in parts])
    kept = usable(table.assign(phase="light") if species == "human" else table, species, rule)
    if not len(kept):
        raise InputError(f"none of the {len(table)} cycles can be used: each needs some NREM, and no long wake.")
    content: dict[str, object] = {
        "format": FORMAT,
        "species": species,
        "long_wake": rule,
        "bootstrap": bootstrap,
        "cycles_found": len(table),
    }
    for number, phase in enumerate(sorted(set(kept.phase), reverse=True)):  # light first
        own = kept[kept.phase == phase]
        model = fit_model(species, own, phase, bootstrap, workers)
        content |= {"dark": model} if number else model
        print(f"{species}{'' if species == 'human' else f', {phase}'}:\n{describe(model)}")
        with writing(out.with_name(f"{out.stem}{'-dark' * number}.png")) as draft:
            draft.write_bytes(png(plot_model(species, model, own)))
    write_json(out, content)
