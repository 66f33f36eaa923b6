"""Channel labels that fit EDF's 16 ASCII characters, and the annotations that keep the original ones."""

import json
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from ultradian.errors import InputError
from ultradian.stream.channels import pick_eeg
from ultradian.stream.labels import Rank, judge_channels, role_by_label

LABEL_NOTE = "Channel "
_WIDTH = 16
_RESERVED = ("edf annotations", "bdf annotations", "status", "trigger")  # readers take the last two for event channels
_ROLE_WORDS = {"eeg": "EEG", "eog": "EOG", "emg": "EMG", "accel": "Accel"}
_STRING = r'"(?:[^"\\\x00-\x1f]|\\["\\bfnrt]|\\u00[0-9a-f]{2})*"'
_NOTE = re.compile(rf"{LABEL_NOTE}({_STRING}) \((eeg|eog|emg|accel)\) is ({_STRING})")


class FileLabel(NamedTuple):
    """`role` is `eeg`, `eog`, `emg` or `accel`."""

    in_file: str
    role: str
    original: str

    @property
    def is_changed(self) -> bool:
        return self.in_file != _plain(self.original, self.role)

    def note(self) -> str:
        return (
            f"{LABEL_NOTE}{json.dumps(self.in_file)} ({self.role}) is {json.dumps(self.original, ensure_ascii=False)}"
        )


def read_note(text: str) -> FileLabel | None:
    match = _NOTE.fullmatch(text)
    return FileLabel(json.loads(match[1]), match[2], json.loads(match[3])) if match else None


def _plain(label: str, role: str) -> str:
    return f"Accel {label}" if role == "accel" else label


def _fitted(label: str, role: str, number: int) -> str:
    """As much of the label as EDF can hold, with the role in front where the rest would not show it."""
    letters = (c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    text = "".join(letters)
    if not (text.isascii() and text.isprintable()):
        rest = " ".join(re.findall(r"[A-Za-z0-9]+", text))
        if role == "accel" or not rest.upper().startswith(_ROLE_WORDS[role]):
            return f"{_ROLE_WORDS[role]} {rest or number}"[:_WIDTH].strip()
        text = rest
    short = _plain(text, role)[:_WIDTH].strip()
    word = _ROLE_WORDS[role]
    shows_role = role_by_label(short) == role and (short == text or word in short.upper())
    if role in ("eog", "emg") and not shows_role:
        prefixed = f"{word} {short}"[:_WIDTH].strip()
        return prefixed if role_by_label(prefixed) == role else f"{word} {number}"
    return short if short and short.casefold() not in _RESERVED else f"{_ROLE_WORDS[role]} {number}"


def file_labels(channels: Sequence[tuple[str, str]]) -> list[FileLabel]:
    """Distinct labels for channels given as label and role. Those that fit as they are have first claim."""
    wishes = [_fitted(label, role, number) for number, (label, role) in enumerate(channels, 1)]
    order = sorted(range(len(channels)), key=lambda i: (wishes[i] != _plain(*channels[i]), channels[i][1] != "accel"))
    taken: set[str] = set()
    result: dict[int, FileLabel] = {}
    for index in order:
        label, role = channels[index]
        name = stem = wishes[index]
        if role in ("eog", "emg"):
            stem = _ROLE_WORDS[role]
        elif role == "eeg" and role_by_label(stem) != "eeg":
            stem = "EEG"
        copy = 1
        while name.casefold() in taken:
            copy += 1
            name = f"{stem[: _WIDTH - len(str(copy)) - 1]}~{copy}"
        taken.add(name.casefold())
        result[index] = FileLabel(name, role, label)
    return [result[index] for index in range(len(channels))]


def needs_notes(labels: Sequence[FileLabel]) -> bool:
    """Whether the file's labels alone would give a reader other names, other roles or another lead."""
    in_file = [label.in_file for label in labels]
    roles = tuple(label.role for label in labels if label.role != "accel")
    judged = judge_channels(in_file)
    try:
        picked = pick_eeg(in_file, judged)
    except InputError:
        return bool(roles) or any(label.is_changed for label in labels)
    return (
        any(label.is_changed for label in labels)
        or (picked.columns, picked.roles) != (list(range(len(roles))), roles)
        or judged[0].rank == Rank.UNKNOWN
    )
