"""REM propensity: Akhavan et al. 2026.

`study` runs `analyze` and `refit` on the authors' cycles. `cycles`, `fits` and `night` make the rows.
"""

from pathlib import Path

from scripts.reproduce.rem import cycles, fits, night
from scripts.reproduce.rem.study import BOOTSTRAP, Study
from scripts.reproduce.rows import Section


def section(data: Path) -> Section:
    study = Study(data)
    rows = [*cycles.rows(study), *night.rows(study), *fits.rows(study)]
    introduction = (
        "On the authors' own tables of cycles. Those have no clock, so results on the clock are from the "
        f"{len(study.nights)} nights of Sleep-EDF (Kemp et al. 2000) and Bitbrain Open Access Sleep, which are among "
        "the paper's 573. `NIGHTS.csv` lists them, each with its person as `subject`. SPECIES and PHASE stand for "
        "mouse or rat, and light or dark. Figure 1 is an illustration. "
        f"Of the {study.shared_by_rats[1]:,} cycles in the rats' dark table, {study.shared_by_rats[0]:,} are also in "
        "their light table, so the two say little of light against dark. "
        f"The bootstrap has {BOOTSTRAP} rounds."
    )
    return Section("REM propensity: Akhavan et al. 2026", introduction, rows)
