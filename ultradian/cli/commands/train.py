from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ultradian.cli.commands.refit import Cycles
from ultradian.cli.inputs import Inputs, takes_inputs
from ultradian.cli.options import Cohort, Processes, Scheduler
from ultradian.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from ultradian.cli.cohort import Member
    from ultradian.offline.training.nights import Night
    from ultradian.stream.packets import Species


@takes_inputs
def train(
    inputs: Inputs,
    out: Annotated[Path, Option(metavar="MODEL.json", help="Where to write the model.")],
    what: Annotated[str, Argument(metavar="[stager|forecast]")] = "stager",
    cohort: Cohort = None,
    cycles: Cycles = None,
    processes: Processes = None,
    scheduler: Scheduler = None,
    from_scratch: Annotated[bool, Option("--from-scratch", help="Do not start from the shipped stager.")] = False,
    folds: Annotated[int, Option(min=2, help="How many groups of subjects to hold out in turn.")] = 5,
) -> None:
    """Fit a stager or a REM forecast to your own scored recordings, and measure it on held-out subjects."""
    from ultradian.cli.cohort import Member, one_species, read_cohort
    from ultradian.cli.cohort_jobs import for_each
    from ultradian.offline.cohort.parallel import Workers
    from ultradian.offline.output import write_json
    from ultradian.offline.training import forecast, stager

    if what not in ("stager", "forecast") or (cycles and what == "stager"):
        raise InputError(f"{what!r} cannot be trained here. Choose stager, or forecast, which also takes --cycles.")
    members = read_cohort(cohort, inputs) if cohort else [Member("recording", "", inputs)]
    species = one_species(members)
    workers = Workers(processes, scheduler)
    if what == "stager":
        nights, _ = for_each(_night_of, members, workers)
        content, _ = stager.train_stager(species, nights, not from_scratch, folds, workers)
    else:
        import pandas as pd

        tables = _examples_of_cycles(cycles, species) if cycles else for_each(_examples_of, members, workers)[0]
        content = forecast.Trainer(species, bool(cycles)).train(pd.concat(tables, ignore_index=True), folds)
    write_json(out, content)
    print((stager.describe if what == "stager" else forecast.describe)(content["held_out"]))


def _night_of(member: "Member") -> "Night":
    from ultradian.offline.training.nights import measure_recording

    if not (member.inputs.eeg and member.inputs.hypnogram):
        raise InputError(f"{member.subject}: a stager needs both --eeg and --hypnogram, or a --cohort that has them.")
    recording, settings = member.inputs.open(member.subject)
    return measure_recording(member.subject, settings, recording.packets(600))


def _examples_of(member: "Member") -> "pd.DataFrame":
    import pandas as pd

    from ultradian.offline.training.forecast import examples

    return pd.concat(examples(s.species, epochs) for _, epochs, s in member.hypnograms()).assign(subject=member.subject)


def _examples_of_cycles(path: Path, species: "Species") -> "list[pd.DataFrame]":
    from ultradian.offline.refit.cycles import read_cycles
    from ultradian.offline.training.forecast import epochs_of_cycles, examples
    from ultradian.stream.packets import EPOCH_S

    recordings = read_cycles(path).groupby("recording")
    return [examples(species, epochs_of_cycles(own, EPOCH_S[species])).assign(subject=name) for name, own in recordings]
