"""Reading a rodent stager's model file, of any version."""

from collections.abc import Mapping
from typing import Any

from ultradian.online.staging.rodent.filter import RodentModel
from ultradian.online.staging.rodent.prior import VERSION, RodentPrior


def rodent_model(content: Mapping[str, Any]) -> RodentPrior | RodentModel:
    """A file without a version is of the first. Raises `ValueError` or `LookupError` if the content is damaged."""
    version = content.get("version", 1)
    if version not in range(1, VERSION + 1):
        raise ValueError(f"it has version {version}, which needs a later Ultradian")
    return RodentModel(content) if version == 1 else RodentPrior(content)
