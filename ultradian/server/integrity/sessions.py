"""Rebuilds the rows of lost sessions from the input and updates that are left."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime
from typing import NamedTuple

from ultradian.errors import quoted
from ultradian.online.pipeline.ledger import CarryOver
from ultradian.online.settings import Settings
from ultradian.server.integrity.rescue import Rescued
from ultradian.server.journal.records import Record, Setup, StoredSession, decode_record, encode_record
from ultradian.server.journal.sqlite.checksums import sealed
from ultradian.server.journal.sqlite.rows import read_update_head
from ultradian.stream import codec
from ultradian.stream.delivery import Sender
from ultradian.stream.packets import Data, End

_ROUNDING_S = 0.002  # of the time that an update gives


class _Trace(NamedTuple):
    """What a session's first surviving update tells of it."""

    first_seq: int
    start: float | None


def rebuild_sessions(db: sqlite3.Connection, rescued: Rescued, subject: str) -> Iterator[str]:
    """Gives a sentence for each. Without its row, a session's data would be exported as those of the one before."""
    traces = _traces(db, subject)
    kept = dict(db.execute("SELECT id, first_input FROM sessions WHERE subject = ?", [subject]))
    first_inputs = {name: first for owner, first, name in rescued.lost_keys["sessions"] if owner == subject} | kept
    previous = 0
    for name, trace in traces.items():
        if name not in first_inputs:
            first_inputs[name] = _find_first_input(db, subject, previous, trace.start)
        previous = first_inputs[name]
    ((next_seq,),) = db.execute("SELECT coalesce(max(seq), 0) + 1 FROM updates WHERE subject = ?", [subject])
    for later_count, name in enumerate(sorted(first_inputs, key=first_inputs.__getitem__, reverse=True)):
        trace = traces.get(name, _Trace(next_seq, None))
        next_seq = trace.first_seq
        if name not in kept:
            yield _rebuild(db, subject, name, first_inputs[name], trace, is_last=later_count == 0)


def _traces(db: sqlite3.Connection, subject: str) -> dict[str, _Trace]:
    """By session, in order."""
    traces: dict[str, _Trace] = {}
    for (text,) in db.execute("SELECT json FROM updates WHERE subject = ? ORDER BY seq", [subject]):
        head = read_update_head(text)
        if head.session and head.session not in traces:
            traces[head.session] = _Trace(head.seq, datetime.fromisoformat(head.time).timestamp() - head.t)
    return traces


def _records(db: sqlite3.Connection, subject: str, clauses: str, number: int) -> Iterator[tuple[int, Record]]:
    sql = f"SELECT number, record FROM inputs WHERE subject = ? {clauses}"
    with closing(db.execute(sql, [subject, number])) as rows:
        for found, record in rows:
            yield found, decode_record(record)


def _find_first_input(db: sqlite3.Connection, subject: str, previous: int, start: float | None) -> int:
    """The first packet after the start of the `previous` session that follows an end, or is of this session's time."""
    last = previous
    has_ended = previous == 0
    was_earlier = False  # the same recording may have been played twice
    for number, record in _records(db, subject, "AND number >= ? ORDER BY number", previous):
        last = number
        if isinstance(record, End):
            has_ended = True
        elif isinstance(record, Data) and start is not None:
            after_start_s = record.t - start
            is_of_this_session = abs(after_start_s) < _ROUNDING_S or (was_earlier and after_start_s > 0)
            if number > previous and (has_ended or is_of_this_session):
                return number
            was_earlier = was_earlier or after_start_s < -_ROUNDING_S
    return last + 1


def _rebuild(db: sqlite3.Connection, subject: str, name: str, first_input: int, trace: _Trace, is_last: bool) -> str:
    start = trace.start
    first_packet = _records(db, subject, "AND number >= ? AND signal != '' ORDER BY number LIMIT 1", first_input)
    for number, packet in first_packet:
        if isinstance(packet, Data) and (start is None or (number == first_input and abs(packet.t - start) < 1)):
            start = packet.t
    commands = _records(db, subject, "AND number > ? AND signal = ''", first_input)
    has_ended = not is_last or any(isinstance(record, End) for _, record in commands)
    latest = db.execute("SELECT content FROM heritage WHERE subject = ?", [subject]).fetchone()
    carry_over = latest[0] if is_last and latest else codec.encode(CarryOver())
    setup, origin = _find_setup(db, subject, first_input)
    session = StoredSession(subject, name, start or 0.0, first_input, trace.first_seq, has_ended, setup, carry_over)
    db.executemany("REPLACE INTO sessions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", sealed("sessions", [session]))
    return f"{quoted(subject)}: rebuilt the record of session {name}, with {origin}."


def _find_setup(db: sqlite3.Connection, subject: str, first_input: int) -> tuple[bytes, str]:
    """The settings, and where they come from."""
    for _, record in _records(db, subject, "AND number < ? AND signal = '' ORDER BY number DESC", first_input):
        if isinstance(record, Setup):
            return encode_record(record), "the last settings found before it"
    sql = "SELECT id, setup FROM sessions WHERE subject = ? ORDER BY abs(first_input - ?) LIMIT 1"
    for name, setup in db.execute(sql, [subject, first_input]).fetchall():
        return setup, f"the settings of session {name}, since its own are lost"
    return encode_record(Setup(Settings().model_dump_json(), Sender())), "default settings, since its own are lost"
