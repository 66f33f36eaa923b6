"""A session read back from a journal, to be played or analysed again."""

from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from ultradian.errors import InputError, listed, quoted
from ultradian.online import model_files
from ultradian.server.journal.records import Setup, StoredUpdate, decode_record
from ultradian.server.journal.sqlite.files import damaged
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.server.journal.stored_settings import read_settings
from ultradian.stream.packets import Counts, Data, End, Layout, Samples, Scored

_PACKETS_A_PAGE = 16  # few, since each may be megabytes


class StoredRecording:
    """The subject may be left out if the journal has one, and the session to take the latest."""

    def __init__(self, folder: Path, subject: str | None, session: str | None) -> None:
        self.journal = SqliteJournal(folder, writable=False)
        model_files.contents.update(self.journal.models())
        subjects = [name for name in self.journal.subjects() if self.journal.sessions(name)]
        if subject is None and len(subjects) == 1:
            subject = subjects[0]
        if subject is None or subject not in subjects:
            cause = "name a subject" if subject is None else f"there is no subject {quoted(subject)}"
            raise InputError(f"{folder}: {cause}. It holds {listed(subjects) or 'none'}.")
        self.sessions = self.journal.sessions(subject)
        found = [index for index, stored in enumerate(self.sessions) if session in (None, "latest", stored.id)]
        if not found:
            ids = listed(stored.id for stored in reversed(self.sessions))
            raise InputError(f"{folder}: {quoted(subject)} has no session {quoted(session)}. It has {ids or 'none'}.")
        self.index = found[-1]
        self.session = self.sessions[self.index]
        setup = decode_record(self.session.setup)
        assert isinstance(setup, Setup)
        self.settings = read_settings(setup.settings)
        self.simulated = setup.sender.simulated

    def updates(self) -> Iterator[StoredUpdate]:
        later = self.sessions[self.index + 1 :]
        after = self.session.first_seq - 1
        newest = self.journal.latest(self.session.subject)
        while page := self.journal.updates(self.session.subject, after, limit=5000):
            yield from (update for update in page if not later or update.seq < later[0].first_seq)
            if later and page[-1].seq >= later[0].first_seq:
                return
            after = page[-1].seq
        if newest and after < newest.seq:
            raise damaged(self.journal.path, f"the updates of {quoted(newest.subject)} break off after {after}")

    @property
    def signals(self) -> dict[str, Layout | None]:
        found: dict[str, Layout | None] = {}
        for packet in self.packets(0):
            found.setdefault(packet.signal, packet.layout if isinstance(packet, Samples) else None)
        return found

    def packets(self, chunk_s: float) -> Iterator[Data]:
        """As they arrived, whatever `chunk_s` is."""
        later = self.sessions[self.index + 1 :]
        stop = later[0].first_input if later else float("inf")
        stored = self.journal.inputs(self.session.subject, self.session.first_input - 1, _PACKETS_A_PAGE)
        for item in takewhile(lambda item: item.number < stop, stored):
            record = decode_record(item.record)
            if isinstance(record, End):
                return
            if isinstance(record, Samples | Counts | Scored):
                yield record
