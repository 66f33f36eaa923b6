"""What a laboratory needs to write a measure of its own. docs/write-a-measure.md is the guide."""

from typing import TYPE_CHECKING, Any

from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import Estimator, NoState
from ultradian.online.measure import Chart, Line, Measure, SessionContext
from ultradian.stream.settings import Frozen as MeasureSettings

if TYPE_CHECKING:
    from ultradian.offline.reference.batch import BatchSession

__all__ = [
    "BatchSession",
    "Chart",
    "Estimator",
    "Line",
    "Measure",
    "MeasureSettings",
    "NoState",
    "SessionContext",
    "Windows",
]


def __getattr__(name: str) -> Any:
    if name == "BatchSession":  # the live side does not need it, and it loads pandas
        from ultradian.offline.reference.batch import BatchSession

        return BatchSession
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
