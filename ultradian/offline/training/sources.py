"""What stagers and forecasts learn from: a cohort's recordings, or a table of cycles."""

from pathlib import Path

import pandas as pd

from ultradian.errors import InputError
from ultradian.offline.cohort.members import READ_CHUNK_S, Member
from ultradian.offline.refit.cycles import read_cycles
from ultradian.offline.training.forecast import epochs_of_cycles, examples
from ultradian.offline.training.nights import Night, measure_recording
from ultradian.stream.packets import EPOCH_S, Species


def night_of_member(member: Member) -> Night:
    """The stager's features and the scorer's stages."""
    if not (member.inputs.eeg and member.inputs.hypnogram):
        raise InputError(f"{member.subject}: a stager needs both --eeg and --hypnogram, or a --cohort that has them.")
    recording, settings = member.inputs.open(member.subject)
    return measure_recording(member.subject, settings, recording.packets(READ_CHUNK_S))


def examples_of_member(member: Member) -> pd.DataFrame:
    """The forecast's examples from all the member's sessions."""
    tables = [examples(session.settings.species, session.epochs) for session in member.hypnograms()]
    return pd.concat(tables).assign(subject=member.subject)


def examples_of_cycles(path: Path, species: Species) -> list[pd.DataFrame]:
    """The forecast's examples from each recording in a table of cycles."""
    tables = []
    for recording, cycles in read_cycles(path).groupby("recording"):
        epochs = epochs_of_cycles(cycles, EPOCH_S[species])
        tables.append(examples(species, epochs).assign(subject=recording))
    return tables
