"""The command `ultradian train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option
lazy import pandas as pd

from ultradian.cli.inputs import Inputs, takes_inputs
from ultradian.cli.options import Cohort, Cycles, Processes, Scheduler
from ultradian.errors import InputError
lazy from ultradian.cli.recordings.members import Choice
lazy from ultradian.cli.recordings.stored_training import night_of_member, scored_members
lazy from ultradian.offline.cohort.jobs import for_each
lazy from ultradian.offline.cohort.members import one_species
lazy from ultradian.offline.cohort.parallel import Workers
lazy from ultradian.offline.output import write_json
lazy from ultradian.offline.training import forecast, sources, stager


@takes_inputs
def train(
    inputs: Inputs,
    out: Annotated[Path, Option(metavar="MODEL.json", help="Where to write the model.")],
    what: Annotated[str, Argument(metavar="[stager|forecast]")] = "stager",
    cohort: Cohort = None,
    cycles: Cycles = None,
    data: Annotated[Path | None, Option(metavar="DIR", help="Learn from this store's corrected sessions.")] = None,
    subject: Annotated[list[str] | None, Option(metavar="NAME", help="Only this subject's. It repeats.")] = None,
    session: Annotated[str | None, Option(metavar="ID", help="Only this one, even if it needed no correction.")] = None,
    processes: Processes = None,
    scheduler: Scheduler = None,
    from_scratch: Annotated[bool, Option("--from-scratch", help="Do not start from the shipped stager.")] = False,
    folds: Annotated[int, Option(min=2, help="How many groups of subjects to hold out in turn.")] = 5,
) -> None:
    """Fit a stager or a REM forecast to your own scored recordings, and measure it on held-out subjects."""
    if what not in ("stager", "forecast") or (cycles and what == "stager"):
        raise InputError(f"{what!r} cannot be trained here. Choose stager, or forecast, which also takes --cycles.")
    if (subject or session) and not (data or cohort):
        raise InputError("--subject and --session choose among stored sessions. Name the store with --data.")
    if data and cycles:
        raise InputError("give either --data or --cycles.")
    subjects = (subject or []) if cohort or data else ["recording"]
    members = scored_members(Choice(inputs, cohort, data, subjects, session))
    species = one_species(members)
    workers = Workers(processes, scheduler)
    if what == "stager":
        nights, _ = for_each(night_of_member, members, workers)
        content, _ = stager.train_stager(species, nights, not from_scratch, folds, workers)
    else:
        if cycles:
            tables = sources.examples_of_cycles(cycles, species)
        else:
            tables, _ = for_each(sources.examples_of_member, members, workers)
        content = forecast.Trainer(species, bool(cycles)).train(pd.concat(tables, ignore_index=True), folds)
    write_json(out, content)
    describe = stager.describe if what == "stager" else forecast.describe
    print(describe(content["held_out"]))
