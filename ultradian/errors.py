"""The one error that users are meant to see, and help with wording it."""

from collections.abc import Iterable
from difflib import get_close_matches

_LONGEST_NAME = 80  # characters: comparing names takes quadratic time


class InputError(ValueError):
    """A message, file or setting cannot be used. The text names the cause and the remedy."""


def quoted(value: object, limit: int = 80) -> str:
    """Someone else's text, made safe for a log line: escaped and cut short."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def listed(values: Iterable[object], limit: int = 24) -> str:
    """The first `limit` values, quoted, and how many more there are."""
    names = [quoted(value) for value in values]
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def nearest(name: str, choices: Iterable[str]) -> str | None:
    """The choice that `name` is most likely a misspelling of, if any."""
    matches = get_close_matches(name[:_LONGEST_NAME].lower(), list(choices), n=1)
    return matches[0] if matches else None


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or else all of them."""
    valid = list(choices)
    meant = nearest(name, valid)
    return f"Choose from {listed(valid)}." if meant is None else f"Did you mean {meant!r}?"


def encodable(text: str) -> str:
    """With half a surrogate pair written as an escape. A library's error may repeat a sender's text as it came."""
    return text.encode(errors="backslashreplace").decode()
