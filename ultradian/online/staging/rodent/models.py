"""Reading a rodent stager's model file."""

from collections.abc import Mapping
from typing import Any

from ultradian.online.staging.rodent.filter import RodentModel


def rodent_model(content: Mapping[str, Any]) -> RodentModel:
    """Raises `ValueError` or `LookupError` if the content is damaged."""
    return RodentModel(content)
