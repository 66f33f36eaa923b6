"""A whole recording in one call: MNE, pandas or files in, a pandas table out."""

import tempfile
from datetime import datetime
from pathlib import Path
from typing import Any

from ultradian.errors import InputError
from ultradian.online.pipeline import run_recording
from ultradian.online.settings import Settings
from ultradian.stream.files.eeg.mne_raw import from_raw
from ultradian.stream.files.formats import read_file
from ultradian.stream.files.recording import place
from ultradian.stream.stage_names import parse_codes
from ultradian.stream.timing.zones import parse_start


def run(
    *,
    eeg: Any = None,
    hypnogram: Any = None,
    activity: Any = None,
    channels: str | list[str] | None = None,
    bipolar: tuple[str, str] | None = None,
    unit: str | None = None,
    rate_hz: float | None = None,
    stage_codes: str | None = None,
    start: datetime | str | None = None,
    **settings: Any,
) -> Any:
    """What `ultradian run` gives, as a DataFrame with one row an update and columns such as `dfa_alpha`.

    Each input is a path, or a DataFrame or Series laid out as its CSV file would be. `eeg` may be an MNE `Raw`.
    """
    import pandas as pd

    own = {
        "eeg": {"channels": channels or (), "bipolar": bipolar, "unit": unit, "rate_hz": rate_hz},
        "stages": "auto" if hypnogram is None else "given",
    }
    chosen = Settings.parse(own | settings, "ultradian.run")
    files = []
    options = chosen.read_options(stage_codes=parse_codes(stage_codes) if stage_codes else {})
    with tempfile.TemporaryDirectory() as folder:
        for name, given in (("eeg", eeg), ("activity", activity), ("hypnogram", hypnogram)):
            if isinstance(given, pd.DataFrame | pd.Series):
                # Through the file readers, so that a table means just what its file would.
                table = (
                    given.to_frame(given.name or {"eeg": "EEG", "activity": "counts", "hypnogram": "stage"}[name])
                    if isinstance(given, pd.Series)
                    else given
                )
                timed = isinstance(table.index, pd.DatetimeIndex)
                table.to_csv(
                    given := Path(folder, name),
                    index=timed or table.index.name is not None,
                    index_label="time" if timed else None,
                    na_rep="NaN",
                )
            if isinstance(given, str | Path):
                files.append((Path(given), read_file(Path(given), f"--{name}", options)))
            elif name == "eeg" and hasattr(given, "get_data"):
                files.append((Path("eeg"), from_raw(given, Path("eeg"), "Raw", options)))
            elif given is not None:
                raise InputError(
                    f"{name} is a {type(given).__name__}. Give a path or a pandas table, or use Pipeline for arrays."
                )
        if not files:
            raise InputError("there is nothing to read. Give eeg, hypnogram or activity.")
        recording = place(files, options, parse_start(start, options.zone) if start else None)
        batches = run_recording("subject", chosen.after_reader(recording.signals.get("eeg")), recording.packets(30))
        return pd.json_normalize([update.to_dict() for batch in batches for update in batch], sep="_")
