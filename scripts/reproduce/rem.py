"""REM propensity: Akhavan et al. 2026."""

from pathlib import Path

from scripts.reproduce.rows import Row, Section, judge
from ultradian.offline.refit.cycles import read_cycles, usable


def section(data: Path) -> Section:
    rows = []
    for name, paper in (("human", 2433), ("mouse_light", 4005), ("rat_light", 2089)):
        species = name.split("_")[0]
        kept = usable(read_cycles(data / f"cycles/{name}.csv"), species, "total")
        command = f"refit --species {species} --cycles DATA/cycles/{name}.csv --out MODEL"
        verdict = judge(len(kept) == paper, "exactly")
        rows.append(Row("", f"{species.title()}: cycles", str(paper), str(len(kept)), command, verdict))
    return Section("REM propensity: Akhavan et al. 2026", "On the authors' own cycles.", rows)
