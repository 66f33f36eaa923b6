"""Ultradian: a real-time sleep monitor for research.

Pipeline
    Arrays in, updates out, as the data arrive.
run
    A whole recording in, a pandas table out.
analyze
    Files or stored sessions in, their statistics, tables, hypnogram plot and report out.
summary
    The usual sleep statistics alone.
tidy
    Updates as one table for each kind, with real timestamps.
follow
    The updates of a running monitor.
updates
    The classes of updates.
measures, check_measure
    What a laboratory needs to write a measure of its own, and to test it.
InputError
    Raised for any input that cannot be used.
"""

lazy from importlib.metadata import version as _version

# The rest of the API is lazy, so that the command line's help does not wait for SciPy.
from ultradian.errors import InputError
lazy from ultradian import measures, updates
lazy from ultradian.api import Pipeline
lazy from ultradian.client import follow
lazy from ultradian.measure_check import check_measure
lazy from ultradian.notebook import analyze, summary
lazy from ultradian.tables import run, tidy

__all__ = [
    "InputError",
    "Pipeline",
    "analyze",
    "check_measure",
    "follow",
    "measures",
    "run",
    "summary",
    "tidy",
    "updates",
]
__version__: str


def __getattr__(name: str) -> str:
    if name == "__version__":
        return _version("ultradian")
    raise AttributeError(f"module 'ultradian' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
