"""Opening text files however they were saved: gzipped or not, in UTF-8, UTF-16 or a Windows code page."""

import codecs
import gzip
import io
import logging
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from ultradian.errors import InputError, quoted

_LONGEST_LINE = 100_000
_MOST_BLANK_LINES = 10_000
_UNSUSPICIOUS_BYTES = 1 << 20
_MOST_GROWTH = 100
_SNIFF_BYTES = 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class _Unpacked(gzip.GzipFile):
    """Stops at what grows far more than recordings do, before it has cost much time."""

    def read(self, size: int | None = -1) -> bytes:
        return self._checked(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._checked(super().read1(size))

    def _checked(self, content: bytes) -> bytes:
        if self.tell() > max(_UNSUSPICIOUS_BYTES, _MOST_GROWTH * cast(BinaryIO, self.fileobj).tell()):
            raise InputError(
                f"{self.name}: it unpacks to over {_MOST_GROWTH} times its size, as a gzip bomb does. "
                "If it is a real recording, unpack it first."
            )
        return content


@contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    """The file's content, unpacked if it is gzipped. Whatever goes wrong in reading is an `InputError`."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            yield cast(BinaryIO, _Unpacked(fileobj=file)) if packed else file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data are damaged or cut short ({error}). Copy the file again.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None


def first_bytes(path: Path, count: int = _SNIFF_BYTES) -> bytes:
    with open_bytes(path) as file:
        head = file.read(count)
    if not head:
        raise InputError(f"{path}: the file is empty.")
    return head


def find_encoding(head: bytes) -> str | None:
    """None if this is not text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in head.rstrip(b"\0") or not head.strip(b"\0"):
        return None
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    bad = text.count("\N{REPLACEMENT CHARACTER}")
    good = len(text) - len(text.encode("ascii", "ignore")) - bad
    return "cp1252" if bad > good else "utf-8"  # a code page's letters seldom happen to be valid UTF-8


def warn_of_doubtful_letters(path: Path) -> None:
    """For files whose words reach the results, as names do. Nothing in a file says which code page it is in."""
    encoding = find_encoding(first_bytes(path))
    for number, line in enumerate(read_lines(path), 1):
        if "\N{REPLACEMENT CHARACTER}" in line or (encoding == "cp1252" and not line.isascii()):
            logging.getLogger(__name__).warning(
                "%s, line %d: this is not UTF-8, and is read as %s. If that is wrong, save the file as UTF-8.",
                *(path, number, quoted(line.strip())),
            )
            return


def read_lines(path: Path) -> Iterator[str]:
    """Every line, blank ones too, so that a message can name a line by its number."""
    head = first_bytes(path)
    encoding = find_encoding(head)
    if encoding is None:
        hint = "Save the spreadsheet as CSV" if head[:2] in (b"PK", b"\xd0\xcf") else "Check that it is the right file"
        raise InputError(f"{path}: this is not a text file. {hint}.")
    with open_bytes(path) as file:
        text = io.TextIOWrapper(file, encoding, errors="replace")
        blanks = 0
        while line := text.readline(_LONGEST_LINE):
            blanks = blanks + 1 if line.isspace() else 0
            if len(line) == _LONGEST_LINE or blanks > _MOST_BLANK_LINES:
                raise InputError(f"{path}: this is not a table: it has a huge line or a huge blank stretch.")
            yield line if line[-1] == "\n" else line.rstrip("\x1a\0")
