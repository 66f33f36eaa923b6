"""Which cycles each result uses.

Ours is one choice throughout, the one that the paper's text describes. The paper's own figures come from several
others, which were found by trying each against the authors' published cycles.
"""

from dataclasses import dataclass, replace

import pandas as pd

from ultradian.offline.refit.cycles import LONG_WAKE_S, Rule, without_long_wake, without_outliers
from ultradian.stream.packets import Species

OURS = "Ours"
PAPERS = "The paper's"
FEWEST_CYCLES_SHOWN = 10


@dataclass(frozen=True)
class Selections:
    """One group's cycles, to choose from.

    Attributes
    ----------
    found
        All of them.
    cycles
        Without those of people who have an outlying number.
    phase
        The light phase, if they are those of one alone. People have none.
    """

    species: Species
    found: pd.DataFrame
    cycles: pd.DataFrame
    phase: str = ""

    @classmethod
    def of(cls, species: Species, cycles: pd.DataFrame) -> Selections:
        return cls(species, cycles, without_outliers(cycles) if species == "human" else cycles)

    def by_phase(self) -> list[Selections]:
        """Light first."""
        if self.species == "human":
            return [self]
        return [
            replace(self, found=own, cycles=own, phase=phase)
            for phase in ("light", "dark")
            if len(own := self.cycles[self.cycles.phase == phase])
        ]

    @property
    def rule(self) -> Rule:
        """Contiguous, unless the cycles are from a table that has only the total wake."""
        return "contiguous" if "longest_wake_s" in self.cycles else "total"

    @property
    def in_phase(self) -> str:
        """To follow a noun: ` in the dark`."""
        return f" in the {self.phase}" if self.phase else ""

    @property
    def finished(self) -> pd.DataFrame:
        """Those that end in another REM bout."""
        return self.cycles[self.cycles.rem_post_s.notna()]

    def ours(self, long_wake_s: float = LONG_WAKE_S) -> pd.DataFrame:
        """Finished, with some NREM, and with no long wake."""
        kept = without_long_wake(self.finished, self.rule, long_wake_s)
        return kept[kept.nrem_s > 0]

    def papers_recording_means(self) -> pd.DataFrame:
        """Table 1: people by the total wake, and rodents with no limit to wake at all."""
        return without_long_wake(self.cycles, "total") if self.species == "human" else self.cycles

    def papers_pooled(self) -> pd.DataFrame:
        """Table 2 and Figure 6: people by the contiguous wake and rodents by the total, unfinished cycles too."""
        kept = without_long_wake(self.cycles, self.rule if self.species == "human" else "total")
        return kept[kept.nrem_s > 0]

    def papers_slope(self) -> pd.DataFrame:
        """Figure 2: by the total wake, with cycles that have no NREM, and unfinished ones."""
        kept = without_long_wake(self.cycles, "total")
        return kept[kept.irem_s > 0]

    def papers_night(self) -> pd.DataFrame:
        """Figures 7 to 9: by the contiguous wake alone."""
        return without_long_wake(self.cycles, self.rule)

    def papers_sweep(self, long_wake_s: float) -> pd.DataFrame:
        """Tables S7 to S11: by the contiguous wake, with outlying recordings and unfinished cycles."""
        kept = without_long_wake(self.found, self.rule, long_wake_s)
        return kept[kept.nrem_s > 0]
