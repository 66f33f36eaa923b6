"""The lines above a table as statements, each of a key and its value."""

import re
from functools import lru_cache

# The flags of this package's patterns. Their parts are verbose too, so a space that counts is written `[ ]`.
VERBOSE_ANY_CASE = re.VERBOSE | re.IGNORECASE

# What stands between a key and its value: ` (Hz): ` in `Rate (Hz): 250`, and `": "` in `"unit": "mV"`
BEFORE_VALUE = r"""
    (?: [ _]? [(\[] (?P<note> [\w ]* ) [)\]] )?
    ["'\]]?                                      # which closes the key
    [ ]* [:=,;\t]
    [ \t,;"']*                                   # empty cells, and a quote that opens the value
"""

_LONGEST_LINE = 4000
# The `; ` in `Subject: 3; Date: 15.01.2026`
_NEXT_IN_LIST = re.compile(
    r"""
    [,;|] [ ]*
    (?=
        ["']? [^\W\d] [\w ]{0,40}  # the next key
        (?: [(\[] \w* [)\]] )?     # its note
        ["']? [ ]? [:=]
    )
    """,
    re.VERBOSE,
)
# A word that goes on with a value: one with a digit, as the time after a date, or else `pm`, `UTC` or a unit
_MORE_OF_VALUE = r"(?: [^\s=\d]*+ \d [^\s=]*+ | [ap]m | utc | k?hz | m?s | [uµm]?v ) (?!\S) (?! [ ]* = )"
# `=250 Hz ` in `fs=250 Hz unit=mV`. Possessive repeats keep a long line from taking long.
_NEXT_ASSIGNMENT = re.compile(
    rf"""
    (?P<assigned> = [ ]*+ [^\s=]++ (?: [ ]++ {_MORE_OF_VALUE} )*+ )
    [ \t]+
    (?= [^\W\d] [^=\n]{{0,40}} = )  # the next key
    """,
    VERBOSE_ANY_CASE,
)


@lru_cache(maxsize=8)
def statements(preamble: str) -> str:
    """One a line, where the file has several, as in `fs=250 unit=mV` or `Subject: 3; Date: 15.01.2026`."""
    text = "\n".join(line[:_LONGEST_LINE] for line in preamble.replace("\N{NO-BREAK SPACE}", " ").splitlines())
    return _NEXT_ASSIGNMENT.sub(r"\g<assigned>\n", _NEXT_IN_LIST.sub("\n", text))


def cells_of(value: str) -> list[str]:
    """The items of a list, without their quotes and brackets."""
    cells = (cell.strip(" \"'[]{}") for cell in re.split(r"[,;\t]", value))
    return [cell for cell in cells if cell]


def bare(line: str) -> str:
    """A statement for a message, without the marks of a comment."""
    return " ".join(line.lstrip("#%;/ ").split())
