"""Trained model files. Settings name one by its content, so that stored results keep the model they were made with."""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any

from ultradian.errors import InputError, quoted
from ultradian.stream.settings import Frozen

FORMAT = 1
TRAINED = Path(__file__).with_name("trained")
_LARGEST_FILE = 50_000_000

contents: dict[str, bytes] = {}  # by SHA-256. The service keeps these in its journal.


class ModelFile(Frozen):
    """Stands in the settings for a file that has been registered."""

    name: str
    sha256: str

    def content(self) -> dict[str, Any]:
        return json.loads(contents[self.sha256])


def read_json(path: Path) -> tuple[dict[str, Any], bytes]:
    """A model file's content, once its format is known to be one that this version reads."""
    try:
        if path.stat().st_size > _LARGEST_FILE:
            raise InputError(f"{path}: too large to be a model file.")
        data = path.read_bytes()
        content = json.loads(data)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot read the model: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a model file, which is JSON: {error}.") from None
    version = content.get("format") if isinstance(content, dict) else None
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f'{path}: "format" is {quoted(version)}, and this version reads models up to format {FORMAT}. '
            "Check that it is a model file, or upgrade Ultradian."
        )
    return content, data


def register(path: Path, kind: str) -> ModelFile:
    """Read a model file of this kind, `stager` or `forecast`, and keep its content."""
    content, data = read_json(path)
    if content.get("kind") != kind:
        raise InputError(f"{path}: this is not a {kind} model. Make one with `ultradian train {kind}`.")
    reference = ModelFile(name=path.name, sha256=hashlib.sha256(data).hexdigest())
    contents[reference.sha256] = data
    return reference


@cache
def shipped(name: str) -> dict[str, Any]:
    """A model that comes with the package."""
    return read_json(TRAINED / f"{name}.json")[0]
