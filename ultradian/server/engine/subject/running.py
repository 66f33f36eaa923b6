"""A subject's running pipeline, and what goes to the journal for it."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import msgspec

from ultradian.errors import InputError, quoted
from ultradian.online.commands import Annotation, SkipSeq
from ultradian.online.fractal.estimator import Spectrum
from ultradian.online.pipeline import STATE_VERSION, Output, SubjectPipeline
from ultradian.online.pipeline.ledger import Session
from ultradian.online.rules.state import KeepWatching, Raise, Resolve, SetRules, make_key
from ultradian.online.settings import Settings
from ultradian.server.config import Config
from ultradian.server.engine.subject.notes import Notes
from ultradian.server.engine.subject.outputs import Outputs
from ultradian.server.engine.subject.snapshot import CachedAgreement, EegExtent, SessionStatus, Snapshot, present_stage
from ultradian.server.journal.records import (
    Batch,
    Checkpoint,
    Record,
    Setup,
    StoredInput,
    decode_record,
    encode_record,
    mark_overtaking,
)
from ultradian.server.journal.stored_settings import changed_settings, read_settings, settings_json
from ultradian.server.problems import INTERNAL_FAULT, Problems
from ultradian.stream import codec
from ultradian.stream.delivery import Delivery, Sender
from ultradian.stream.events import Dropped
from ultradian.stream.packets import SERVICE, Counts, End, Packet, Samples, Scored
from ultradian.updates import Alert, Update

_DATA = (Samples, Counts, Scored)
_PACKETS = (*_DATA, End)


class _Saved(msgspec.Struct):
    """The state in a checkpoint. A stored format."""

    notes: Notes
    pipeline: bytes


class Subject:
    """Takes one record at a time: a packet, or a command of a person or the service. Only the engine may use it.

    Each record gets the next input `number`, and goes into the batch for the journal with the updates that it gives.
    A packet's work is only begun when it is accepted, and `advance` does it, in slices if need be.

    `barred` names estimators that must not run, each with the cause. `on_change` is told the subject's name whenever
    its last snapshot may have become out of date.
    """

    def __init__(
        self, name: str, config: Config, problems: Problems, barred: Mapping[str, str], on_change: Callable[[str], None]
    ) -> None:
        self.name = name
        self._config = config
        self._problems = problems
        self._barred = dict(barred)
        self._on_change = on_change
        self.pipeline = self._new_pipeline(config.settings(name))
        self.outputs = Outputs(name)
        self.number = 0  # of the last input
        self.saved_number = 0  # of the last input that a checkpoint includes
        self.unrepeatable_number = 0  # of the last input that no broker would send again after a crash
        self.served_seq = 0  # the last update that was served before a crash, though it was not stored
        self.is_brokered = False  # its last packet came through an MQTT broker
        self.is_urgent = False  # the quick part of a packet's work is not yet done
        self.packet_bytes = 0  # of the packet that is being worked on
        self._no_data_after_s = config.subject(name).no_data_after
        self._agreement = CachedAgreement()
        self._work: Iterator[Output] | None = None
        self._is_replaying = False

    @property
    def notes(self) -> Notes:
        return self.outputs.notes

    @property
    def alerts(self) -> Mapping[str, Alert]:
        """The last update of each alert that is not resolved, by id."""
        return self.outputs.alerts

    @property
    def seq(self) -> int:
        """Of the last update."""
        return self.pipeline.seq

    @property
    def is_busy(self) -> bool:
        """Until its work is done, no checkpoint is taken, and nothing is recorded but samples that overtake it."""
        return self._work is not None or not self.pipeline.is_settled

    @property
    def may_be_overtaken(self) -> bool:
        """Whether further samples may go ahead of its slow work, which must not have been begun."""
        return self._work is None and not self.pipeline.is_settled and not self.served_seq

    # New records

    def accept(self, delivery: Delivery, now: float, batch: Batch, is_repeat: bool = False) -> None:
        """Add a packet to `batch`, and begin its work. One that the pipeline refuses is stored all the same.

        `is_repeat` says that the service had this very delivery before its last start. The subject must not be busy,
        unless these are samples and it `may_be_overtaken`.
        """
        packet = delivery.packet
        assert packet
        self.is_brokered = delivery.dedup_key is not None
        if delivery.retained and (isinstance(packet, End) or packet.signal in self.notes.signals):
            self.pipeline.count_dropped("duplicate")  # a broker repeats it at each new subscription
            return
        if not is_repeat:
            self.skip_served(now, batch)
        if not self.pipeline.in_session and not isinstance(packet, End):
            self._set_up_session(delivery.sender, now, batch)
        overtakes = self.is_busy
        self._add_input(mark_overtaking(packet) if overtakes else packet, now, batch, delivery.dedup_key)
        if overtakes or not delivery.is_kept_by_broker:  # a packet that is sent again need not overtake again
            self.unrepeatable_number = self.number
        self._begin(packet, now)

    def record(self, record: Record, now: float, batch: Batch) -> list[Update]:
        """Add a record of the service's own to `batch`, with all its updates."""
        comes_again_at_start = isinstance(record, SetRules) and self.number == 0
        if not comes_again_at_start:
            self.skip_served(now, batch)
            self.unrepeatable_number = self.number + 1
        self._add_input(record, now, batch)
        return self.apply(record, now, batch)

    def follow_config(self, now: float, batch: Batch) -> None:
        """One session has one set of settings, so a change ends the open one. Alert rules may change within it."""
        wanted = self._config.settings(self.name, self.notes.setup.sender.species)
        changed = changed_settings(self.pipeline.settings, wanted) if self.pipeline.in_session else []
        if changed:
            message = f"{', '.join(changed)} changed, so its session has ended and new data begin another."
            self._problems.tell(f"subject {quoted(self.name)}", message)
            self.record(KeepWatching(), now, batch)
            self.record(End(), now, batch)
        rules = self._config.rules(self.name)
        if self.name != SERVICE and rules != self.pipeline.alerter.rules:
            self.record(rules, now, batch)

    def skip_served(self, now: float, batch: Batch) -> None:
        """Pass over the numbers of updates that were served and then lost, and say so."""
        served_seq = self.served_seq
        self.served_seq = 0
        if served_seq <= self.seq:
            return
        message = (
            f"The service stopped while it could not write its journal. Updates {self.seq + 1} to {served_seq} "
            "are lost, and those numbers are not used again."
        )
        self.record(SkipSeq(served_seq), now, batch)
        lost = Raise(make_key("lost", str(served_seq)), "updates-lost", "critical", message, until_seen=True)
        self.record(lost, now, batch)
        if self.name == SERVICE:  # it has lost only alerts, and those that still hold fire again
            self.record(Resolve(lost.key), now, batch)

    def stop_expecting(self, signal: str) -> None:
        """Until its next packet, the signal is not listed, and its silence raises no alert."""
        self.notes.signals.pop(signal, None)
        self._on_change(self.name)

    def next_input(self, record: Record, now: float, dedup_key: int | None = None) -> StoredInput:
        """The record as the journal would hold it, if it came next."""
        assert self._work is None
        signal = record.signal if isinstance(record, _DATA) else ""
        return StoredInput(self.name, self.number + 1, now, signal, dedup_key, encode_record(record))

    def _set_up_session(self, sender: Sender, now: float, batch: Batch) -> None:
        """Record the settings and the sender of the session that is about to open, if they are not the last one's."""
        settings = self._config.settings(self.name, sender.species)
        setup = Setup(settings_json(settings), sender)
        if setup != self.notes.setup:
            self._add_input(setup, now, batch)
            self.apply(setup, now, batch)

    def _add_input(self, record: Record, now: float, batch: Batch, dedup_key: int | None = None) -> None:
        batch.inputs.append(self.next_input(record, now, dedup_key))
        self.number += 1

    # The work for a record

    def apply(self, record: Record, received: float, batch: Batch, urgent_only: bool = False) -> list[Update]:
        """All the work for a record at once, or with `urgent_only` all but a packet's slow work."""
        self._on_change(self.name)
        if isinstance(record, Setup):
            self.notes.setup = record
            self.pipeline.configure(read_settings(record.settings))
            return []
        if isinstance(record, _PACKETS):
            self._begin(record, received)
            return self.advance(batch, urgent_only=urgent_only)
        updates = self.pipeline.command(record, received)
        if isinstance(record, Annotation) and record.session:
            self.outputs.store_update(updates[0], batch)
        else:
            self.outputs.add_updates(updates, batch)
        return updates

    def apply_stored(self, stored: StoredInput, batch: Batch, urgent_only: bool = False) -> list[Update]:
        """Go on with an input that is in the journal already."""
        self.number = stored.number
        return self.apply(decode_record(stored.record), stored.received, batch, urgent_only)

    def replay(self, stored: StoredInput, was_overtaken: bool) -> Batch:
        """What a stored input gives, without the slow work that the next one overtook.

        Its refusals and faults were reported when it came.
        """
        batch = Batch()
        self._is_replaying = True
        try:
            with suppress(InputError):
                self.apply_stored(stored, batch, urgent_only=True)
            if not was_overtaken:
                self.advance(batch)
        finally:
            self._is_replaying = False
        return batch

    def advance(self, batch: Batch, deadline: float = math.inf, urgent_only: bool = False) -> list[Update]:
        """Go on with the last packet's work until it is done, or until `deadline` on the monotonic clock."""
        self._on_change(self.name)
        updates = []
        while True:
            for output in self._work or ():
                if output is not None:
                    self._keep(output, batch)
                if isinstance(output, Update):
                    updates.append(output)
                if time.monotonic() >= deadline:
                    return updates
            self._work = None
            if self.pipeline.is_settled:
                self.packet_bytes = 0
                return updates
            if urgent_only:
                return updates
            self._work = self.pipeline.settle()

    def quick_step(self, batch: Batch) -> None:
        """The least part of a packet's quick work. It costs less than `advance` with a deadline that has passed."""
        output = next(self._work, None) if self._work else None
        if output is not None:
            self._keep(output, batch)
        if not self.is_urgent:
            self.advance(batch, urgent_only=True)

    def _begin(self, packet: Packet, received: float) -> None:
        quick_part = self.pipeline.begin(packet, self.number, received)
        self._work = self._analyse(packet, received, quick_part)
        self.is_urgent = True
        self.packet_bytes = packet.values.nbytes if isinstance(packet, Samples) else 0

    def _analyse(self, packet: Packet, received: float, quick_part: Iterator[Output]) -> Iterator[Output]:
        """The quick part of a packet's work, in steps."""
        pipeline = self.pipeline
        open_session = pipeline.session if pipeline.in_session else None
        try:
            yield from quick_part
        except Exception as error:  # estimators' faults do not come this far
            if isinstance(packet, End):
                pipeline.abandon_session()
            yield from self._report_fault(error, received)
            if open_session and open_session.ended:
                yield open_session
        track = pipeline.timeline.state.tracks.get(packet.signal) if isinstance(packet, Samples) else None
        self.notes.note_packet(packet, received, track.layout if track else None)
        self.is_urgent = False

    def _report_fault(self, error: Exception, received: float) -> list[Update]:
        if not self._is_replaying:
            self._problems.add_fault(f"subject {quoted(self.name)}", "a packet", error, is_alerted=True)
        message = (
            f"Input {self.number} met a fault in Ultradian ({quoted(error, 160)}). "
            "It is stored, but was not analysed in full, and results near it may be missing."
        )
        return self.pipeline.command(Raise("fault", INTERNAL_FAULT, "critical", message, until_seen=True), received)

    def _keep(self, output: Update | Spectrum | Session | Dropped, batch: Batch) -> None:
        if isinstance(output, Update):
            self.outputs.add_update(output, batch)
        elif isinstance(output, Spectrum):
            self.outputs.add_spectrum(output, self.seq + 1, batch)
        elif isinstance(output, Session):
            self.outputs.add_session(output, self.seq + 1, batch)
        elif output.message and not self._is_replaying:
            self._problems.add(f"subject {quoted(self.name)}, {output.signal}", output.message)

    # Its state, for other threads and for the next start

    def snapshot(self) -> Snapshot:
        """Take it just after a commit, so that it tells only of updates that can no longer change."""
        pipeline = self.pipeline
        notes = self.notes
        stage, in_stage_s = present_stage(pipeline) or (notes.stage, notes.in_stage_s)
        return Snapshot(
            subject=self.name,
            settings=pipeline.settings,
            simulated=notes.setup.sender.simulated,
            no_data_after_s=self._no_data_after_s,
            session=SessionStatus.of(pipeline),
            seq=pipeline.seq,
            latest=self.outputs.latest.copy(),
            alerts=tuple(self.alerts.values()),
            signals=notes.signals.copy(),
            conditions=notes.conditions.copy(),
            stage=stage,
            in_stage_s=in_stage_s if stage else None,
            agreement=self._agreement.of(pipeline),
            dropped=dict(pipeline.dropped),
            eeg=EegExtent.of(pipeline),
        )

    def checkpoint(self) -> Checkpoint:
        """The state after the last input, from which `restore` goes on without a replay."""
        assert not self.is_busy
        state = codec.encode(_Saved(self.notes, self.pipeline.save()))
        checkpoint = Checkpoint(self.name, self.number, STATE_VERSION, state, self.pipeline.carry_over())
        self.saved_number = self.number
        return checkpoint

    def restore(self, checkpoint: Checkpoint) -> bool:
        """False, with nothing changed, if this version cannot use the checkpoint."""
        if checkpoint.version != STATE_VERSION:
            return False
        try:
            saved: _Saved = codec.decode(checkpoint.state, _Saved)
            stored_settings = saved.notes.setup.settings
            settings = read_settings(stored_settings) if stored_settings else self.pipeline.settings
            pipeline = self._new_pipeline(settings)
            pipeline.restore(saved.pipeline)
        except msgspec.MsgspecError, ValueError, LookupError:
            return False
        self.pipeline = pipeline
        self.outputs.notes = saved.notes
        self.number = checkpoint.number
        self.saved_number = checkpoint.number
        return True

    def _new_pipeline(self, settings: Settings) -> SubjectPipeline:
        pipeline = SubjectPipeline(self.name, settings, contain_faults=True)
        pipeline.barred = self._barred
        return pipeline
