"""Whether a row of the journal is as it was stored."""

import hashlib
import math
import struct
import zlib
from types import NoneType
from typing import Any, NamedTuple

import msgspec

from ultradian.errors import quoted
from ultradian.server.journal.records import Setup, StoredInput, StoredSession, StoredUpdate, decode_record
from ultradian.server.journal.sqlite.checksums import CHECKSUMS, Row
from ultradian.server.journal.sqlite.page_format import LINK_BYTES, PAGE_BYTES, bytes_in_cell
from ultradian.stream.packets import Counts, Samples, Scored

_CHANCE_ZEROS = 16  # bytes of true zeros that may lie just before a lost page


class Table(NamedTuple):
    """What every row of one table is like."""

    noun: str  # for one row, in messages
    key: tuple[str, ...]  # the columns of its unique index
    types: tuple[Any, ...]  # of its columns, but for the checksum


TABLES = {
    "meta": Table("setting", ("key",), (str, str)),
    "models": Table("model", ("sha256",), (str, bytes)),
    "inputs": Table("input", ("subject", "number"), (str, int, float, str, (int, NoneType), bytes)),
    "updates": Table("update", ("subject", "seq"), (str, int, str, float, str)),
    "spectra": Table("spectrum", ("subject", "seq"), (str, int, float, bytes)),
    "heritage": Table("calibration", ("subject",), (str, bytes)),
    "sessions": Table("session", ("subject", "first_input", "id"), (str, str, float, int, int, int, bytes, bytes)),
    "checkpoints": Table("checkpoint", ("subject",), (str, int, int, int, bytes)),
    "deferred": Table("deferred input", ("subject", "place"), (str, int, float, bytes)),
}


class UpdateHead(msgspec.Struct):
    """What the JSON of every update holds."""

    kind: str
    seq: int
    subject: str
    session: str
    t: float
    time: str


read_update_head = msgspec.json.Decoder(UpdateHead).decode


def has_checksum(table: str, row: Row) -> bool:
    """Rows that were written in format 1 have none."""
    return len(row) > len(TABLES[table].types) and row[-1] is not None


def is_sound(table: str, row: Row) -> bool:
    """`row` has all of the table's columns. One without a checksum passes unless it is plainly damaged."""
    types = TABLES[table].types
    values = row[: len(types)]
    try:
        if table == "checkpoints":
            _subject, _number, _version, state_crc, state = values
            if zlib.crc32(state) != state_crc:
                return False
        if len(values) != len(types) or not all(map(isinstance, values, types, strict=True)):
            return False
        if has_checksum(table, row):
            return bool(CHECKSUMS[table](*values) == row[-1])
        return _is_plausible(table, values)
    except TypeError, ValueError, LookupError, AttributeError, struct.error, msgspec.MsgspecError, RecursionError:
        return False  # damage can put any value in any column


def describe(table: str, row: Row) -> str:
    """Such as "input 12 of 'rat 3'"."""
    noun, key, _ = TABLES[table]
    if key[0] != "subject":
        return f"the {noun} {quoted(row[0])}"
    if len(key) == 1:
        return f"the {noun} of {quoted(row[0])}"
    return f"{noun} {quoted(row[1])} of {quoted(row[0])}"


def _is_plausible(table: str, row: Row) -> bool:
    """For a row without a checksum: whether its columns decode, and agree. It may raise if they do not."""
    match table:
        case "inputs":
            stored = StoredInput._make(row)
            record = decode_record(stored.record)
            signal = record.signal if isinstance(record, Samples | Counts | Scored) else ""
            if signal != stored.signal:
                return False
            return not (isinstance(record, Samples) and _ends_in_a_blank_page(stored))
        case "updates":
            update = StoredUpdate._make(row)
            head = read_update_head(update.json)
            return (head.subject, head.seq, head.kind, head.t) == (update.subject, update.seq, update.kind, update.t)
        case "sessions":
            session = StoredSession._make(row)
            msgspec.msgpack.decode(session.carry_over)
            return isinstance(decode_record(session.setup), Setup)
        case "heritage":
            _subject, carry_over = row
            return isinstance(msgspec.msgpack.decode(carry_over), dict)
        case "models":
            sha256, content = row
            return bool(hashlib.sha256(content).hexdigest() == sha256)
    return table != "deferred"  # which has always had checksums


def _ends_in_a_blank_page(row: StoredInput) -> bool:
    """Whether zeros fill the input's last page, and begin where it does.

    That is the only page whose loss SQLite overlooks, since each of the others names the next. An amplifier can
    send zeros too, but those begin elsewhere, or fill a round number of samples.
    """
    zeros = len(row.record) - len(row.record.rstrip(b"\0"))
    if zeros < PAGE_BYTES // 2 or zeros == PAGE_BYTES:
        return False
    size = _stored_bytes(row)
    overflow = size - bytes_in_cell(size, PAGE_BYTES, is_table=True)
    in_last_page = (overflow - 1) % (PAGE_BYTES - LINK_BYTES) + 1
    return overflow > 0 and in_last_page <= zeros < in_last_page + _CHANCE_ZEROS


def _stored_bytes(row: Row) -> int:
    """The size of a row in SQLite's record format: the header's length, and a type and a value for each column."""
    total = 1
    for value in row:
        if isinstance(value, str | bytes):
            size = len(value.encode() if isinstance(value, str) else value)
            type_code = 2 * size + 13
            total += math.ceil(type_code.bit_length() / 7) + size
        elif value in (None, 0, 1):  # the type alone says it
            total += 1
        elif value != int(value):
            total += 1 + 8
        else:
            total += 1 + _integer_bytes(value)
    return total


def _integer_bytes(value: float) -> int:
    for size in (1, 2, 3, 4, 6):
        if abs(value) < 2 ** (8 * size - 1):
            return size
    return 8
