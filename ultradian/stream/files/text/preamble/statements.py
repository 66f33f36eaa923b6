"""The lines above a table as statements, each of a key and its value."""

import re
from functools import lru_cache

# What stands between a key and its value. The group is a note in brackets, such as a unit.
BEFORE_VALUE = r"""(?:[ _]?[(\[]([\w ]*)[)\]])?["'\]]?[ ]*[:=,;\t][ \t,;"']*"""

_LONGEST_LINE = 4000
_NEXT_IN_LIST = re.compile(r"""[,;|] *(?=["']?[^\W\d][\w ]{0,40}(?:[(\[]\w*[)\]])?["']? ?[:=])""")
_ASSIGNED = r"= *+[^\s=]++(?: ++(?:[^\s=\d]*+\d[^\s=]*+|[ap]m|utc|k?hz|m?s|[uµm]?v)(?![^\s])(?! *=))*+"
_NEXT_ASSIGNMENT = re.compile(rf"({_ASSIGNED})[ \t]+(?=[^\W\d][^=\n]{{0,40}}=)", re.IGNORECASE)


@lru_cache(maxsize=8)
def statements(preamble: str) -> str:
    """One a line, where the file has several, as in `fs=250 unit=mV` or `Subject: 3; Date: 15.01.2026`."""
    text = "\n".join(line[:_LONGEST_LINE] for line in preamble.replace("\N{NO-BREAK SPACE}", " ").splitlines())
    return _NEXT_ASSIGNMENT.sub("\\1\n", _NEXT_IN_LIST.sub("\n", text))


def cells_of(value: str) -> list[str]:
    """The items of a list, without their quotes and brackets."""
    cells = (cell.strip(" \"'[]{}") for cell in re.split(r"[,;\t]", value))
    return [cell for cell in cells if cell]


def bare(line: str) -> str:
    """A statement for a message, without the marks of a comment."""
    return " ".join(line.lstrip("#%;/ ").split())
