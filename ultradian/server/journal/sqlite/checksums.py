"""The CRC-32 that ends each row of the journal in SQLite, and covers all of its columns. A stored format.

Numbers are summed as SQLite gives them back: adding 0.0 turns a whole number into a float, and -0.0 into 0.0.
"""

from collections.abc import Callable, Iterable, Sequence
from struct import Struct
from typing import Any
from zlib import crc32

type Row = Sequence[Any]

_NUMBER_AND_TIME = Struct("<qd").pack
_INPUT_NUMBERS = Struct("<qd?q").pack
_SESSION_NUMBERS = Struct("<dqq?q").pack
_CHECKPOINT_NUMBERS = Struct("<qqq").pack


def _of_value(key: str, value: str) -> int:
    return crc32(f"{key}\0{value}".encode())


def _of_named_content(name: str, content: bytes) -> int:
    return crc32(content, crc32(name.encode()))


def _of_timed_content(subject: str, number: int, t: float, content: bytes) -> int:
    return crc32(content, crc32(subject.encode() + _NUMBER_AND_TIME(number, t + 0.0)))


def _of_input(subject: str, number: int, received: float, signal: str, dedup_key: int | None, record: bytes) -> int:
    numbers = _INPUT_NUMBERS(number, received + 0.0, dedup_key is None, dedup_key or 0)
    return crc32(record, crc32(f"{subject}\0{signal}".encode() + numbers))


def _of_update(subject: str, seq: int, kind: str, t: float, json: str) -> int:
    return crc32(f"{subject}\0{kind}\0{json}".encode() + _NUMBER_AND_TIME(seq, t + 0.0))


def _of_session(
    subject: str,
    name: str,
    start: float,
    first_input: int,
    first_seq: int,
    ended: bool,
    setup: bytes,
    carry_over: bytes,
) -> int:
    numbers = _SESSION_NUMBERS(start + 0.0, first_input, first_seq, ended, len(setup))
    return crc32(f"{subject}\0{name}".encode() + numbers + setup + carry_over)


def _of_checkpoint(subject: str, number: int, version: int, crc: int, _state: bytes) -> int:
    """The state has had a sum of its own, `crc`, since format 1."""
    return crc32(subject.encode() + _CHECKPOINT_NUMBERS(number, version, crc))


CHECKSUMS: dict[str, Callable[..., int]] = {
    "meta": _of_value,
    "models": _of_named_content,
    "inputs": _of_input,
    "updates": _of_update,
    "spectra": _of_timed_content,
    "heritage": _of_named_content,
    "sessions": _of_session,
    "checkpoints": _of_checkpoint,
    "deferred": _of_timed_content,
}


def sealed(table: str, rows: Iterable[Row]) -> list[Row]:
    """Each row with its checksum as one more column."""
    checksum = CHECKSUMS[table]
    return [(*row, checksum(*row)) for row in rows]
