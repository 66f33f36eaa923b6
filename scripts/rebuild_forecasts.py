"""Rebuilds the shipped forecasts, their figures and the calibration plot: python scripts/rebuild_forecasts.py DATA"""

import sys
from collections.abc import Iterable
from pathlib import Path

import corpora
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ultradian.offline.hypnograms import Epochs
from ultradian.offline.output import write_json
from ultradian.offline.training.forecast import (
    Trainer,
    describe,
    epochs_of_cycles,
    examples,
    predict,
    published_chances,
    skill,
)
from ultradian.online.model_files import TRAINED
from ultradian.stream.packets import Species

ROOT = Path(__file__).parents[1]


def table_of(species: Species, nights: Iterable[tuple[str, Epochs]]) -> pd.DataFrame:
    return pd.concat([examples(species, epochs).assign(subject=name) for name, epochs in nights], ignore_index=True)


def show(name: str, species: Species, table: pd.DataFrame, soon: np.ndarray, later: np.ndarray) -> None:
    y = table.next_rem.to_numpy()
    theirs = published_chances(species, table)
    covered = ((table.cycled == 1) & (table.long_wake == 0)).to_numpy()
    figures = (skill(soon, y), skill(theirs, y), skill(soon[covered], y[covered]), skill(theirs[covered], y[covered]))
    print(
        f"| {name} | {' | '.join(f'{x:.3f}' for x in figures)} | {skill(later, table.ten_minutes.to_numpy()):.3f} |",
        flush=True,
    )


def main(data: Path) -> None:
    cohorts = {"Sleep-EDF": table_of("human", corpora.sleep_edf(data)), "BOAS": table_of("human", corpora.boas(data))}
    tables = {"human": pd.concat(cohorts.values(), ignore_index=True), "mouse": table_of("mouse", corpora.mssv(data))}
    figure = Figure((9, 4), layout="constrained")
    trainer = Trainer("human")
    for (species, table), axes in zip(tables.items(), figure.subplots(1, 2), strict=True):
        soon, later = (Trainer(species).held_out(table, target, 5) for target in trainer.targets)
        show(f"Held-out {'people' if species == 'human' else 'mice'}", species, table, soon, later)
        curves = (
            ("forecast", soon, "next_rem"),
            ("forecast_10min", later, "ten_minutes"),
            ("published, all NREM epochs", published_chances(species, table), "next_rem"),
        )
        for (label, chances, target), marker in zip(curves, "os^", strict=True):
            means = (
                pd.DataFrame({"p": chances, "y": table[target]}).groupby(pd.qcut(chances, 15, duplicates="drop")).mean()
            )
            axes.loglog(means.p, means.y, marker=marker, ms=4, label=label)
        axes.plot([1e-4, 1], [1e-4, 1], "k:", lw=1)
        axes.set(
            title=f"Held-out subjects: {species}",
            xlabel="Chance given",
            ylabel="Share that came true",
            xlim=(1e-4, 1),
            ylim=(1e-4, 1),
        )
        axes.legend(frameon=False)
        write_json(TRAINED / f"{species}-forecast.json", Trainer(species).train(table, 2))
    figure.savefig(ROOT / "docs/images/forecast-calibration.png", dpi=100)
    for seen, unseen in (("Sleep-EDF", "BOAS"), ("BOAS", "Sleep-EDF")):
        chances = (predict(trainer.fit(cohorts[seen], target), cohorts[unseen]) for target in trainer.targets)
        show(f"Fitted on {seen}, tested on {unseen}", "human", cohorts[unseen], *chances)
    cycles = pd.read_csv(data / "cycles/rat_light.csv")  # the dark table holds nearly the same cycles
    rats = table_of("rat", ((name, epochs_of_cycles(rows, 4)) for name, rows in cycles.groupby("recording")))
    write_json(TRAINED / "rat-forecast.json", content := Trainer("rat", from_cycles=True).train(rats))
    print(describe(content["held_out"]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
