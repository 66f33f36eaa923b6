"""The messages that were set aside, which are the only data in a data folder that lie outside the journal."""

import hashlib
import logging
from pathlib import Path

from ultradian.server.journal.records import digest

log = logging.getLogger(__name__)

SET_ASIDE_FOLDER = "set-aside"


def set_aside_name(content: bytes, subject: str | None) -> str:
    """The file's name ends in the digest of its subject's, if that is known."""
    name = hashlib.sha256(content).hexdigest()[:16]
    return name if subject is None else f"{name}.{digest(subject)}"


def remove_set_aside(data_folder: Path, subject_digest: str) -> None:
    """The subject's messages, and all that could be anybody's."""
    paths = [path for path in (data_folder / SET_ASIDE_FOLDER).glob("*") if path.suffix in ("", f".{subject_digest}")]
    for path in paths:
        path.unlink()
    if paths:
        log.warning(
            "Removed %d messages from %s, which may have been the deleted subject's.", len(paths), SET_ASIDE_FOLDER
        )
