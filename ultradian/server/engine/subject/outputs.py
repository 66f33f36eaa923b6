"""Turns what a subject's pipeline gives into rows for the journal, and keeps the newest of it for the dashboard."""

from collections.abc import Iterable

import msgspec
import numpy as np

from ultradian.online.fractal.estimator import Spectrum
from ultradian.online.pipeline.ledger import Session
from ultradian.server.engine.subject.notes import Notes
from ultradian.server.journal.records import Batch, Setup, StoredSession, StoredUpdate, encode_record
from ultradian.stream.delivery import Sender
from ultradian.updates import Alert, Quality, Stage, Update

_SMALLEST_DENSITY = 1e-300  # keeps the logarithm of a flat signal's spectrum finite


class Outputs:
    """One subject's. `notes` and `latest` begin afresh with each session, while alerts can outlast one."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self.notes = Notes(Setup("", Sender()))
        self.latest: dict[str, msgspec.Raw] = {}  # the last update of each kind, as JSON
        self.alerts: dict[str, Alert] = {}  # the last update of each that is not resolved

    def store_update(self, update: Update, batch: Batch) -> StoredUpdate:
        """Only that, for an update that is about an earlier session."""
        stored = StoredUpdate(self._subject, update.seq, update.kind, update.t, update.to_json())
        batch.updates.append(stored)
        return stored

    def add_update(self, update: Update, batch: Batch) -> None:
        stored = self.store_update(update, batch)
        self.latest[stored.kind] = msgspec.Raw(stored.json)
        if isinstance(update, Alert):
            if update.state == "resolved":
                self.alerts.pop(update.id, None)
            else:
                self.alerts[update.id] = update
        elif isinstance(update, Stage):
            self.notes.note_stage(update)
        elif isinstance(update, Quality):
            self.notes.note_quality(update)

    def add_updates(self, updates: Iterable[Update], batch: Batch) -> None:
        for update in updates:
            self.add_update(update, batch)

    def add_spectrum(self, spectrum: Spectrum, next_seq: int, batch: Batch) -> None:
        """It is stored in steps of 0.5 dB, in which 16 bits hold any level."""
        levels = np.rint(20 * np.log10(spectrum.density + _SMALLEST_DENSITY))
        batch.spectra.append((self._subject, next_seq, spectrum.t, levels.astype("<i2").tobytes()))

    def add_session(self, session: Session, next_seq: int, batch: Batch) -> None:
        """A session comes when it opens, and again when it ends."""
        if not session.ended:
            self.notes = Notes(self.notes.setup, first_seq=next_seq)
            self.latest = {}
        batch.sessions.append(self.stored_session(session))

    def stored_session(self, session: Session) -> StoredSession:
        """The session as the journal holds it."""
        return StoredSession(
            subject=self._subject,
            id=session.id,
            start=session.start,
            first_input=session.first_packet,
            first_seq=self.notes.first_seq,
            ended=session.ended,
            setup=encode_record(self.notes.setup),
            carry_over=session.carry_over,
        )
