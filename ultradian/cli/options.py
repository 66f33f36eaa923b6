"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

OutFolder = Annotated[Path, Option(metavar="DIR", help="Where to write.")]
Cycles = Annotated[Path | None, Option(metavar="CSV", help="A table of cycles, in place of hypnograms.")]
Cohort = Annotated[Path | None, Option(metavar="CSV", help="One recording a row: subject, group and input flags.")]
Processes = Annotated[int | None, Option(min=1, metavar="N", help="Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, Option(metavar="tcp://HOST:PORT", help="Work on this Dask cluster.")]
DataFolder = Annotated[Path, Option(metavar="DIR", help="The service's data folder.")]
StoredData = Annotated[Path | None, Option("--data", metavar="DIR", help="Take a stored session from this folder.")]
StoredSession = Annotated[str | None, Option("--session", metavar="ID", help="Which one. Default: the latest.")]
