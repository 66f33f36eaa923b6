"""The members of a cohort: each is one recording of one subject."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC
from typing import NamedTuple

from ultradian.errors import InputError
from ultradian.offline.cohort.covariates import Covariates
from ultradian.offline.cohort.inputs import RecordingInputs
from ultradian.offline.cropping import crop, extent_of, is_empty, range_remark
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.recorded import Recorded, read_long_sessions, read_sessions
from ultradian.offline.time_range import Clock, Span, TimeRange
from ultradian.online.settings import Settings
from ultradian.stream.packets import Species
from ultradian.stream.timing.zones import find_zone, local_time

READ_CHUNK_S = 120  # long packets are quicker to read, and their length changes no value


class ScoredSession(NamedTuple):
    """A session's stages. `start` is in Unix time."""

    start: float
    epochs: Epochs
    settings: Settings


@dataclass(frozen=True)
class Member:
    """One recording. `line` is its line in a cohort table, or 0 if it was named by flags."""

    subject: str
    group: str
    inputs: RecordingInputs
    line: int = 0
    condition: str = ""
    covariates: Covariates = field(default_factory=Covariates, kw_only=True)
    time_range: TimeRange = field(default_factory=TimeRange, kw_only=True)  # of its sessions, for analysis and export

    @property
    def may_be_left_out(self) -> bool:
        """Whether the others go on if it cannot be used. A file that was named by itself ends the command."""
        return self.line > 0

    def settings(self) -> Settings:
        return self.inputs.settings(self.subject)

    def sessions(self) -> tuple[list[Recorded], Settings]:
        """Each session, with its samples in a temporary file, and the settings under which they are analysed."""
        recording, settings = self.inputs.open(self.subject)
        sessions = read_long_sessions(recording.packets(READ_CHUNK_S), settings)
        return self._in_range(sessions, settings), settings

    def _in_range(self, sessions: list[Recorded], settings: Settings, *known: Span) -> list[Recorded]:
        """What they have of the time range, which counts from the first one's start. `known` is other data's extent."""
        if not (self.time_range and sessions):
            return sessions
        clock = Clock(sessions[0].start, find_zone(settings.timezone))
        extent = extent_of(sessions, clock.start, *known)
        span = self.time_range.place(clock, extent)
        remark = range_remark(span, extent, clock)
        parts = []
        for recorded in sessions:
            own = Span(*(t - (recorded.start - clock.start) for t in span))
            parts.append(replace(crop(recorded, own, settings.windows.length_s), remarks=(remark,)))
        if all(map(is_empty, parts)):
            raise InputError(f"{self.time_range} holds no signal and no whole epoch. Choose a longer range.")
        return [part for part in parts if not is_empty(part)]

    def fingerprint(self) -> list[object]:
        """Facts that change whenever its data or settings do."""
        files = [path.stat() for path in self.inputs.paths.values()]
        return [self.settings().model_dump_json(), *((file.st_size, file.st_mtime_ns) for file in files)]

    def hypnograms(self) -> list[ScoredSession]:
        """The stages of each session. No signal is read."""
        if not self.inputs.hypnogram:
            raise InputError(
                f"{self.subject}: there is no hypnogram. Give --hypnogram, or a --cohort with that column."
            )
        stages_only = replace(self.inputs, eeg=None, activity=None, start=self._start())
        recording, settings = stages_only.open(self.subject)
        sessions = read_sessions(recording.packets(READ_CHUNK_S), settings)
        return [ScoredSession(session.start, session.stages, settings) for session in sessions if session.stages]

    def _start(self) -> str | None:
        """A light schedule needs the start, which may be known only from the EEG file."""
        if self.inputs.start or not self.inputs.eeg:
            return self.inputs.start
        eeg, _ = replace(self.inputs, hypnogram=None, activity=None).open(self.subject)
        first_packet = next(eeg.packets(1))
        return local_time(first_packet.t, UTC).isoformat()


def one_species(members: Sequence[Member]) -> Species:
    """The species of all the members. A mixed cohort is refused."""
    species = {member.settings().species for member in members}
    if len(species) > 1:
        raise InputError("the cohort mixes species. Fit one at a time.")
    return species.pop()
