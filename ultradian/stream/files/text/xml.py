"""Reading XML as a stream, with no entities to expand."""

from collections.abc import Collection, Iterator
from pathlib import Path
from xml.parsers import expat

from ultradian.errors import InputError
from ultradian.stream.files.text.lines import find_encoding, first_bytes, open_bytes

_DEEPEST = 50
_PIECE = 1 << 16
_LONGEST_TAG = 1 << 20
_LONGEST_FIELD = 1000
_MOST_FIELDS = 100
# An editor that saves a file in another encoding leaves its declaration as it was.
_ENCODINGS: dict[str | None, str] = {"utf-8": "UTF-8", "utf-8-sig": "UTF-8", "utf-16": "UTF-16", "cp1252": "ISO-8859-1"}


def texts(path: Path) -> Iterator[tuple[tuple[str, ...], str | None]]:
    """Each piece of text, with the names of the elements around it. None marks the end of an element.

    An attribute comes as the text of a child named `@attribute`, which has no end.
    """
    parser = expat.ParserCreate(_ENCODINGS.get(find_encoding(first_bytes(path))))
    names: list[str] = []
    found: list[tuple[tuple[str, ...], str | None]] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        names.append(name)
        found.extend(((*names, f"@{key}"), value) for key, value in attributes.items())
        if len(names) > _DEEPEST:
            raise InputError(f"{path}: the XML is nested too deeply to be a recording.")

    def end(_name: str) -> None:
        found.append((tuple(names), None))
        names.pop()

    def refuse_entities(*_: object) -> None:
        raise InputError(f"{path}: it declares XML entities, which no scoring or actigraphy tool does. It is not read.")

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.EntityDeclHandler = refuse_entities
    parser.CharacterDataHandler = lambda text: found.append((tuple(names), text))
    parser.buffer_text = True
    with open_bytes(path) as file:
        unparsed = 0
        while True:
            try:
                parser.Parse(piece := file.read(_PIECE), not piece)
            except (expat.ExpatError, LookupError, UnicodeError) as error:
                raise InputError(f"{path}: the XML is damaged: {error}. Export it again.") from None
            unparsed = 0 if found else unparsed + _PIECE
            if unparsed > _LONGEST_TAG:
                raise InputError(f"{path}: the XML has a tag or comment too long to belong to a recording.")
            yield from found
            found.clear()
            if not piece:
                return


def records(path: Path, wanted: Collection[str]) -> Iterator[tuple[str, dict[str, str]]]:
    """Each element with one of these names, and the start of its children's texts by name. Its own is under ""."""
    fields: dict[str, str] = {}
    for names, text in texts(path):
        if text is None and names[-1] in wanted:
            yield names[-1], {name: value.strip() for name, value in fields.items()}
            fields = {}
        elif text and any(name in wanted for name in names[-2:]) and len(fields) < _MOST_FIELDS:
            key = "" if names[-1] in wanted else names[-1]
            fields[key] = (fields.get(key, "") + text)[:_LONGEST_FIELD]
