"""What `train` learns from in a store: the sessions that a person has scored or corrected."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TypeVar

import pandas as pd

from ultradian.cli.members import StoredMember
from ultradian.cli.stored import review_of, view_of
from ultradian.errors import InputError, listed, quoted
from ultradian.offline.cohort.members import Member
from ultradian.offline.cohort.parallel import Failure, Workers
from ultradian.offline.recorded import epochs_of
from ultradian.offline.training import sources
from ultradian.offline.training.forecast import examples
from ultradian.offline.training.nights import Night, measure_recording
from ultradian.online import model_files
from ultradian.server.journal.sqlite_journal import SqliteJournal
from ultradian.server.journal.stored_session import StoredRecording
from ultradian.server.views.review import read_review
from ultradian.server.views.session import settings_of
from ultradian.server.views.stored_eeg import clock_at
from ultradian.stream.channels import Selector
from ultradian.stream.packets import Samples, Scored, Species, check_packet

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(frozen=True)
class ScoredSession:
    """A session in the store `data`. Of its hypnogram, `reviewed_s` is a person's, and `model_s` the model's."""

    data: Path
    subject: str
    id: str
    species: Species
    reviewed_s: float
    model_s: float

    def open(self) -> StoredRecording:
        return StoredRecording(self.data, self.subject, self.id)


def find_scored_sessions(
    data: Path, subjects: Sequence[str], session: str | None, species: str | None
) -> list[ScoredSession]:
    """Those with a correction or a scorer's stages. One that is named counts as reviewed, even if it has neither."""
    with closing(SqliteJournal(data, writable=False)) as journal:
        model_files.contents.update(journal.models())
        stored = [name for name in journal.subjects() if journal.sessions(name)]
        for name in set(subjects) - set(stored):
            raise InputError(f"{data}: there is no subject {quoted(name)}. It holds {listed(stored) or 'none'}.")
        found = [
            one for name in dict.fromkeys(subjects or stored) for one in _sessions_of(journal, data, name, session)
        ]
    found = [one for one in found if one.reviewed_s or (session and one.model_s)]
    found = [one for one in found if species is None or one.species == species.strip().lower()]
    if not found:
        raise InputError(
            f"{data}: no session that fits has a correction or a scorer's stages. Correct one in the dashboard, "
            "or name one that you have reviewed with --subject and --session."
        )
    if len({one.species for one in found}) > 1:
        raise InputError(f"{data}: its scored sessions are of several species. Choose one with --species.")
    _tell_whose_stages(found)
    return found


def for_each_session(job: Callable[[ScoredSession], T], sessions: Sequence[ScoredSession], workers: Workers) -> list[T]:
    """The results in order. A session that cannot be used, such as one whose EEG is pruned, is left out and named."""
    outcomes = dict(workers.attempt(job, {number: (one,) for number, one in enumerate(sessions)}, "Sessions"))
    results = []
    for number, session in enumerate(sessions):
        outcome = outcomes[number]
        if isinstance(outcome, Failure):
            log.warning("Left out session %s of %r: %s", session.id, session.subject, outcome.cause)
        else:
            results.append(outcome)
    if not results:
        raise InputError(f"{sessions[0].data}: none of its scored sessions can be used, for the causes above.")
    return results


def night_of_member(member: Member) -> Night:
    """A cohort's row may name files or a stored session."""
    if isinstance(member, StoredMember):
        return night_of_stored(member.open(), member.subject)
    return sources.night_of_member(member)


def night_of_session(session: ScoredSession) -> Night:
    return night_of_stored(session.open(), session.subject)


def night_of_stored(stored: StoredRecording, subject: str) -> Night:
    """The stager's features of the stored EEG, and the current hypnogram."""
    eeg = _usable_eeg(stored)
    first = next(eeg, None)
    if first is None:
        raise InputError("it has no EEG, or that has been pruned (keep_raw_days).")
    # If the first packets are pruned, the sender's clock may have drifted by the time of those that are left.
    clock = clock_at(view_of(stored), first.t - stored.session.start)
    stages = (Scored(clock + epoch.start, epoch.duration_s, epoch.stage) for epoch in review_of(stored).epochs)
    return measure_recording(subject, stored.settings, chain(stages, [first], eeg))


def examples_of_session(session: ScoredSession) -> pd.DataFrame:
    """The forecast's examples from the current hypnogram."""
    return examples(session.species, epochs_of(review_of(session.open()))).assign(subject=session.subject)


def _sessions_of(journal: SqliteJournal, data: Path, subject: str, wanted: str | None) -> Iterator[ScoredSession]:
    sessions = journal.sessions(subject)
    for index, session in enumerate(sessions):
        if wanted in (None, session.id) or (wanted == "latest" and index == len(sessions) - 1):
            source_s = read_review(journal, sessions, index).source_s()
            reviewed_s = source_s["given"] + source_s["correction"]
            species = settings_of(session).species
            yield ScoredSession(data.absolute(), subject, session.id, species, reviewed_s, source_s["model"])


def _tell_whose_stages(sessions: Sequence[ScoredSession]) -> None:
    for session in sessions:
        log.info("Learning from session %s of %r.", session.id, session.subject)
    model_s = sum(session.model_s for session in sessions)
    if model_s:
        share = model_s / (model_s + sum(session.reviewed_s for session in sessions))
        log.warning(
            "%.0f%% of these stages are the model's own, which nobody changed. They are taken as right, so the "
            "held-out figures mean agreement with a person only if those epochs were reviewed too.",
            100 * share,
        )


def _usable_eeg(stored: StoredRecording) -> Iterator[Samples]:
    """The journal also keeps the packets that the monitor refused."""
    select = Selector(stored.settings.eeg)
    timeline = stored.settings.new_timeline()
    for packet in stored.packets(0):
        if isinstance(packet, Samples) and packet.signal == "eeg":
            try:
                check_packet(packet)
                if rate_hz := select(packet).layout.rate_hz:
                    timeline.check_rate("eeg", rate_hz)
            except InputError:
                continue
            yield packet
