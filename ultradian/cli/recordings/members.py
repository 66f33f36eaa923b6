"""Which recordings a command is about: files, the rows of a cohort table, or sessions in a store."""

import logging
import re
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from ultradian.cli.inputs import Inputs
from ultradian.cli.recordings.stored import open_stored, read_whole, review_of, view_of
from ultradian.errors import InputError, listed, quoted
from ultradian.offline.cohort.members import Member, ScoredSession
from ultradian.offline.cohort.table import Stores, read_cohort
from ultradian.offline.recorded import Recorded, epochs_of
from ultradian.offline.time_range import Span, TimeRange
from ultradian.online.rem.lights import parse_lights
from ultradian.online.settings import Settings
from ultradian.server.journal.profiles import read_profile
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.server.journal.stored_session import StoredRecording

log = logging.getLogger(__name__)

DEFAULT_DATA = Path("ultradian-data")


@dataclass(frozen=True)
class StoredMember(Member):
    """A stored session, with the settings that it ran under, but for `lights`, `stager` and `eeg_reference`."""

    data: Path = DEFAULT_DATA
    session: str | None = None
    is_one_of_many: bool = True

    @property
    def may_be_left_out(self) -> bool:
        return self.is_one_of_many

    def open(self) -> StoredRecording:
        stored = open_stored(self.data, self.subject, self.session)
        if self.inputs.lights:
            stored.settings = stored.settings.model_copy(update={"lights": _lights(self.inputs.lights), "phase": None})
        if self.inputs.stager:
            stager = Inputs(stored.settings.species, stager=self.inputs.stager).settings().stager
            stored.settings = stored.settings.model_copy(update={"stager": stager})
        if self.inputs.eeg_reference:
            reference = Inputs(eeg_reference=self.inputs.eeg_reference).settings().eeg.reference
            eeg = stored.settings.eeg.model_copy(update={"reference": reference})
            stored.settings = stored.settings.model_copy(update={"eeg": eeg})
        return stored

    def settings(self) -> Settings:
        return self.open().settings

    def sessions(self) -> tuple[list[Recorded], Settings]:
        stored = self.open()
        sessions = read_whole(stored, self.time_range)
        return self._in_range(sessions, stored.settings, Span(*view_of(stored).extent())), stored.settings

    def fingerprint(self) -> list[object]:
        stored = self.open()
        return [self.data, stored.session.id, stored.journal.latest(self.subject), stored.settings]

    def hypnograms(self) -> list[ScoredSession]:
        stored = self.open()
        review = review_of(stored)
        if not review.epochs:
            raise InputError(f"session {stored.session.id} of {quoted(self.subject)} has no stages.")
        return [ScoredSession(stored.session.start, epochs_of(review), stored.settings)]


def _lights(text: str) -> str:
    try:
        parse_lights(text)
    except ValueError as error:
        raise InputError(f"--lights: {error}.") from None
    return text


@dataclass(frozen=True)
class Choice:
    """The flags that pick recordings. `session` is an id, `latest` or `all`."""

    inputs: Inputs
    cohort: Path | None = None
    data: Path | None = None
    subjects: Sequence[str] = ()
    session: str | None = None
    group: str | None = None
    everyone: bool = False
    time_range: TimeRange = field(default_factory=TimeRange)

    @property
    def is_of_many(self) -> bool:
        return bool(self.cohort or self.everyone or self.group or len(self.subjects) > 1 or self.session == "all")

    def members(self) -> list[Member]:
        return [replace(member, time_range=self.time_range) for member in self._members()]

    def _members(self) -> list[Member]:
        if self.cohort:
            members = read_cohort(self.cohort, self.inputs, Stores(_stored_row, self.data))
            return self._narrowed([one for one in members if not self.subjects or one.subject in self.subjects])
        if not (self.data or self.session or self.is_of_many):
            return [Member(self.subjects[0] if self.subjects else "subject", "", self.inputs)]
        if self.inputs.has_files:
            raise InputError("files and stored sessions cannot be given together. List both in a --cohort table.")
        unused = replace(self.inputs, lights=None, stager=None, eeg_reference=None).as_arguments()
        if unused:
            log.warning("A stored session keeps the settings that it ran under, so %r is not used.", " ".join(unused))
        data = (self.data or DEFAULT_DATA).absolute()
        if self.is_of_many:
            return self._of_store(data)
        stored = StoredRecording(data, self.subjects[0] if self.subjects else None, self.session)
        subject = stored.session.subject
        return [StoredMember(subject, "", self.inputs, data=data, session=stored.session.id, is_one_of_many=False)]

    def _narrowed(self, members: list[Member]) -> list[Member]:
        chosen = [member for member in members if self.group in (None, member.group)]
        if not chosen:
            groups = sorted({member.group for member in members} - {""})
            known = f" The groups are {listed(groups)}." if groups and self.group else ""
            raise InputError(f"no recording is among the subjects or the group that were asked for.{known}")
        return chosen

    def _of_store(self, data: Path) -> list[Member]:
        """By group, and then by name."""
        members: list[Member] = []
        with closing(SqliteJournal(data, writable=False)) as journal:
            sessions = {name: [session.id for session in journal.sessions(name)] for name in journal.subjects()}
            groups = {name: read_profile(journal, name).group or "" for name in sessions}
        names = [name for name in sessions if sessions[name]]
        unknown = [name for name in self.subjects if name not in names]
        if unknown or not names:
            cause = f"there is no session of {listed(unknown)}" if unknown else "there is no session yet"
            raise InputError(f"{data}: {cause}. It holds {listed(names) or 'no subject'}.")
        for name in sorted(set(self.subjects or names), key=lambda name: (groups[name], _natural(name))):
            for session in sessions[name] if self.session == "all" else [self.session or sessions[name][-1]]:
                members.append(StoredMember(name, groups[name], self.inputs, data=data, session=session))
        members = self._narrowed(members)
        with_earlier = [member.subject for member in members if len(sessions[member.subject]) > 1]
        if with_earlier and not self.session:
            log.warning("Only the latest session of %s is taken. --session all takes every one.", listed(with_earlier))
        return members


def _natural(name: str) -> list[tuple[int, str]]:
    """So that cage2 comes before cage10."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part), part) if place % 2 else (0, part) for place, part in enumerate(parts)]


def _stored_row(row: Member, data: Path, session: str | None) -> Member:
    """A row with no group takes the one that the monitor knew. A store that cannot be opened fails that row later."""
    group = row.group
    if not group:
        with suppress(InputError), closing(SqliteJournal(data, writable=False)) as journal:
            group = read_profile(journal, row.subject).group or ""
    return StoredMember(row.subject, group, row.inputs, row.line, row.condition, data.absolute(), session)
