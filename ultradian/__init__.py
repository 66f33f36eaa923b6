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

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ultradian.errors import InputError

if TYPE_CHECKING:
    from ultradian import measures, updates
    from ultradian.api import Pipeline
    from ultradian.client import follow
    from ultradian.measure_check import check_measure
    from ultradian.notebook import analyze, summary
    from ultradian.tables import run, tidy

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

# These are loaded on first use, so that the command line's help does not wait for SciPy.
_SUBMODULES = ("measures", "updates")
_MODULE_OF = {
    "Pipeline": "api",
    "check_measure": "measure_check",
    "follow": "client",
    "run": "tables",
    "tidy": "tables",
    "analyze": "notebook",
    "summary": "notebook",
}


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return _import_module(f"ultradian.{name}")
    if name in _MODULE_OF:
        return getattr(_import_module(f"ultradian.{_MODULE_OF[name]}"), name)
    if name == "__version__":
        return _import_module("importlib.metadata").version("ultradian")
    raise AttributeError(f"module 'ultradian' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
