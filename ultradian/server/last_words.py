"""What a service that had to end itself leaves for its next start."""

import logging
import sys
import threading
import traceback
from pathlib import Path

import msgspec

from ultradian.online.estimator import Estimator
from ultradian.server.engine.subject import Subject
from ultradian.updates import Alert

log = logging.getLogger(__name__)

_FILE_NAME = "last-words.json"


class LastWords(msgspec.Struct):
    """The alert that was sent and, if an estimator hung, which one and whose."""

    alert: Alert
    culprit: tuple[str, str] | None = None  # (subject, estimator)
    format: int = 1

    def leave(self, folder: Path) -> None:
        try:
            (folder / _FILE_NAME).write_bytes(msgspec.json.encode(self))
        except OSError as error:
            log.error("Cannot write %s: %s.", folder / _FILE_NAME, error)


def take_last_words(folder: Path) -> LastWords | None:
    path = folder / _FILE_NAME
    try:
        content = path.read_bytes()
        path.unlink()
        return msgspec.json.decode(content, type=LastWords)
    except FileNotFoundError:
        return None
    except (OSError, msgspec.MsgspecError) as error:
        log.warning("The service ended itself last time, but %s cannot be read: %s.", path, error)
        return None


def find_culprit(engine: threading.Thread) -> tuple[str, str] | None:
    """The subject and the estimator that the engine is in, by its stack. Keeping track as it goes would slow it."""
    frame = sys._current_frames().get(engine.ident or 0)
    owners = [own.f_locals.get("self") for own, _ in traceback.walk_stack(frame)] if frame else []
    estimator = next((owner for owner in owners if isinstance(owner, Estimator)), None)
    subject = next((owner for owner in owners if isinstance(owner, Subject)), None)
    if subject is None:
        return None
    names = (name for name, own in subject.pipeline.estimators.items() if own is estimator)
    return next(((subject.name, name) for name in names), None)
