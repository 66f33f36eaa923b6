"""The report on a table of REM cycles, which has that one section."""

from pathlib import Path

from ultradian.errors import InputError
from ultradian.offline.analyses.rem import section as rem
from ultradian.offline.refit.cycles import cycles_of_table
from ultradian.offline.report.sections import Report
from ultradian.online.settings import Settings


def analyse_cycles(path: Path, settings: Settings, epoch_s: float | None = None) -> Report:
    cycles = cycles_of_table(path, settings.phase, epoch_s)
    if cycles.rem_post_s.isna().all() or (cycles.rem_post_s <= 0).any():
        raise InputError(
            f"{path}: it needs the column rem_post_s, with the next REM bout's length, or empty where none came."
        )
    if (cycles.irem_s < cycles.nrem_s).any():
        raise InputError(f"{path}: irem_s is less than nrem_s in some rows. Both must be in seconds.")
    return Report({}, (), {"all": [rem.analyse_table(cycles, settings)]})
