"""What a laboratory needs to write a measure of its own. docs/write-a-measure.md is the guide."""

from ultradian.online.eeg.windows import Windows
from ultradian.online.estimator import Estimator, NoState
from ultradian.online.measure import Chart, Line, Measure, SessionContext
from ultradian.stream.settings import Frozen as MeasureSettings
lazy from ultradian.offline.reference.batch import BatchSession  # the live side does not need it, and it loads pandas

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
