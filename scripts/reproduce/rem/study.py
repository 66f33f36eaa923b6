"""Our results on the authors' tables of cycles and on public hypnograms. Each is computed once."""

from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from scripts import corpora
from ultradian.offline.analyses.rem import section as rem
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.hypnograms import CYCLE_COLUMNS
from ultradian.offline.refit.cycles import cycles_of_table, read_cycles, usable
from ultradian.offline.refit.family import Method
from ultradian.offline.refit.model import fit_model
from ultradian.offline.report.cycle_table import analyse_cycles
from ultradian.online.rem.models import Phase
from ultradian.online.settings import Settings
from ultradian.stream.packets import Species

BOOTSTRAP = 59

ANALYZE_PEOPLE = "analyze --cycles DATA/cycles/human_with_longest_wake.csv --out OUT"
ANALYZE_RODENTS = "analyze --species SPECIES --phase PHASE --cycles DATA/cycles/SPECIES_PHASE.csv --out OUT"
ANALYZE_NIGHTS = "analyze --cohort NIGHTS.csv --out OUT"
REFIT_PEOPLE = "refit --cycles DATA/cycles/human.csv --out MODEL.json"
REFIT_RODENTS = "refit --species SPECIES --phase PHASE --cycles DATA/cycles/SPECIES_PHASE.csv --out MODEL.json"

Results = dict[str, Any]


class Group(NamedTuple):
    """One of the authors' five tables."""

    species: Species
    phase: Phase = "light"

    def __str__(self) -> str:
        return "people" if self.species == "human" else f"{self.species}, {self.phase}"

    @property
    def file(self) -> str:
        return "human_with_longest_wake.csv" if self.species == "human" else f"{self.species}_{self.phase}.csv"

    @property
    def analyze(self) -> str:
        return ANALYZE_PEOPLE if self.species == "human" else ANALYZE_RODENTS

    @property
    def refit(self) -> str:
        return REFIT_PEOPLE if self.species == "human" else REFIT_RODENTS


PEOPLE = Group("human")
MOUSE_LIGHT = Group("mouse", "light")
MOUSE_DARK = Group("mouse", "dark")
RAT_LIGHT = Group("rat", "light")
RAT_DARK = Group("rat", "dark")
RODENTS = (MOUSE_LIGHT, MOUSE_DARK, RAT_LIGHT, RAT_DARK)


def pick(rows: list[Results], **wanted: object) -> Results:
    """The one row of a result that has these values."""
    (found,) = [row for row in rows if wanted.items() <= row.items()]
    return found


class Study:
    """The results that the rows draw on."""

    def __init__(self, data: Path) -> None:
        self._data = data
        self._results: dict[Group, Results] = {}
        self._models: dict[tuple[Group, Method | None, int], Results] = {}

    def results(self, group: Group) -> Results:
        """Of `analyze --cycles`."""
        if group not in self._results:
            settings = Settings(species=group.species, phase=group.phase)
            (section,) = analyse_cycles(self._data / "cycles" / group.file, settings).sections["all"]
            self._results[group] = section.results
        return self._results[group]

    def kept(self, group: Group) -> pd.DataFrame:
        """The cycles that `refit --cycles` fits."""
        return usable(cycles_of_table(self._data / "cycles" / group.file, group.phase, None), group.species, "total")

    def model(self, group: Group, method: Method | None = None, bootstrap: int = 0) -> Results:
        """Of `refit --cycles`."""
        key = (group, method, bootstrap)
        if key not in self._models:
            self._models[key] = fit_model(group.species, self.kept(group), group.phase, method, bootstrap)
        return self._models[key]

    @cached_property
    def nights(self) -> list[Summary]:
        settings = Settings(timezone="UTC").model_dump_json()
        return [
            Summary(person, "", "", 0, settings, "given", epochs.stages.tolist(), epochs.durations_s.tolist())
            for person, epochs in (*corpora.sleep_edf(self._data), *corpora.boas(self._data))
        ]

    @cached_property
    def on_the_clock(self) -> Results:
        """Of `analyze --cohort`."""
        return rem.analyse(self.nights).results

    @cached_property
    def shared_by_rats(self) -> tuple[int, int]:
        """How many of the dark table's cycles are in the light one too, and how many it has."""
        light, dark = (read_cycles(self._data / "cycles" / one.file)[CYCLE_COLUMNS] for one in (RAT_LIGHT, RAT_DARK))
        return len(dark.merge(light.drop_duplicates())), len(dark)
