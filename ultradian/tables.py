"""A whole recording in one call: MNE, pandas or files in, a pandas table out."""

import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
from msgspec.structs import fields
lazy from mne.io import BaseRaw

from ultradian.errors import InputError
from ultradian.online.pipeline import run_recording
from ultradian.online.settings import Settings
from ultradian.stream.chunks import Playable
from ultradian.stream.files.eeg.mne_raw import from_raw
from ultradian.stream.files.formats import read_file
from ultradian.stream.files.recording import place
from ultradian.stream.settings import refuse_service_keys
from ultradian.stream.stage_names import parse_codes
from ultradian.stream.timing.zones import find_zone, parse_start
from ultradian.updates import CLASSES, Update

type FileOrTable = str | Path | pd.DataFrame | pd.Series

_CHUNK_S = 30  # changes no value
_COLUMN_OF_UNNAMED_SERIES = {"eeg": "EEG", "activity": "counts", "hypnogram": "stage"}


def run(
    *,
    eeg: FileOrTable | BaseRaw | None = None,
    hypnogram: FileOrTable | None = None,
    activity: FileOrTable | None = None,
    channels: str | Sequence[str] | None = None,
    emg_channel: str | None = None,
    eog_channel: str | None = None,
    bipolar: tuple[str, str] | None = None,
    eeg_reference: str = "recorded",
    unit: str | None = None,
    rate_hz: float | None = None,
    stage_codes: str | None = None,
    stage_column: str | None = None,
    start: datetime | str | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Put a whole recording through the live pipeline, as the command ``ultradian run`` does.

    Give any of `eeg`, `hypnogram` and `activity`. A pandas table is laid out as its CSV file would be.

    Parameters
    ----------
    eeg : path, DataFrame, Series or mne.io.Raw, optional
        The EEG, with any EOG and EMG.
    hypnogram : path, DataFrame or Series, optional
        A scorer's stages. Without them, the model scores the EEG.
    activity : path, DataFrame or Series, optional
        Raw acceleration or activity counts.
    channels : str or sequence of str, optional
        The EEG channels to analyse, or ``"all"``. The first is the lead. By default one, central if there is one.
    emg_channel : str, optional
        A label, or ``"none"``. By default it is found by its label.
    eog_channel : str, optional
        Likewise.
    bipolar : pair of str, optional
        Analyse the first of these channels minus the second.
    eeg_reference : {"recorded", "average"}
        The reference of DFA, HFD and band power. ``"average"`` is the mean of the clean channels.
    unit : {"V", "mV", "uV", "nV"}, optional
        The unit of EEG that does not state one.
    rate_hz : float, optional
        The sample rate of EEG that does not state one.
    stage_codes : str, optional
        What the hypnogram's numbers mean, such as ``"1=W,2=NREM,3=REM"``.
    stage_column : str, optional
        The heading of the hypnogram's column of stages.
    start : datetime or str, optional
        The start of inputs that have none, such as ``"2026-01-05T23:00"``.
    **settings
        The analysis settings of docs/configuration.md, such as ``species="mouse"``.

    Returns
    -------
    pandas.DataFrame
        One row an update, with its kind in the column ``kind``. Nested fields become columns such as ``dfa_alpha``.

    Raises
    ------
    InputError
        If an input or a setting cannot be used.

    Examples
    --------
    >>> import pandas as pd
    >>> import ultradian
    >>> stages = pd.Series(["REM"] * 4 + ["N2"] * 120 + ["REM"])
    >>> table = ultradian.run(hypnogram=stages, epoch_s=30)
    >>> cycles = table[table.kind == "rem_cycle"]
    >>> cycles[["rem_pre_s", "nrem_s", "type"]].to_dict("records")
    [{'rem_pre_s': 120.0, 'nrem_s': 3600.0, 'type': 'single'}]
    """
    with opened(
        "ultradian.run",
        eeg=eeg,
        hypnogram=hypnogram,
        activity=activity,
        channels=channels,
        emg_channel=emg_channel,
        eog_channel=eog_channel,
        bipolar=bipolar,
        eeg_reference=eeg_reference,
        unit=unit,
        rate_hz=rate_hz,
        stage_codes=stage_codes,
        stage_column=stage_column,
        start=start,
        **settings,
    ) as (recording, chosen):
        return pd.json_normalize(list(live_updates("subject", recording, chosen)), sep="_")


def live_updates(subject: str, recording: Playable, settings: Settings) -> Iterator[dict[str, Any]]:
    for updates in run_recording(subject, settings, recording.packets(_CHUNK_S)):
        yield from (update.to_dict() for update in updates)


@contextmanager
def opened(
    caller: str,
    *,
    eeg: FileOrTable | BaseRaw | None = None,
    hypnogram: FileOrTable | None = None,
    activity: FileOrTable | None = None,
    channels: str | Sequence[str] | None = None,
    emg_channel: str | None = None,
    eog_channel: str | None = None,
    bipolar: tuple[str, str] | None = None,
    eeg_reference: str = "recorded",
    unit: str | None = None,
    rate_hz: float | None = None,
    stage_codes: str | None = None,
    stage_column: str | None = None,
    start: datetime | str | None = None,
    **settings: Any,
) -> Iterator[tuple[Playable, Settings]]:
    """The arguments of `run` as a recording, and the settings under which it is analysed."""
    arguments_as_settings = {
        "eeg": {
            "channels": channels or (),
            "emg": emg_channel,
            "eog": eog_channel,
            "bipolar": bipolar,
            "reference": eeg_reference,
            "unit": unit,
            "rate_hz": rate_hz,
        },
        "stages": "auto" if hypnogram is None else "given",
    }
    refuse_service_keys(settings, caller)
    chosen = Settings.parse(arguments_as_settings | settings, caller)
    options = chosen.read_options(
        stage_codes=parse_codes(stage_codes) if stage_codes else {}, stage_column=stage_column
    )
    files = []
    with tempfile.TemporaryDirectory() as folder:
        for name, given in (("eeg", eeg), ("activity", activity), ("hypnogram", hypnogram)):
            if isinstance(given, pd.DataFrame | pd.Series):
                given = _write_csv(given, name, Path(folder))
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
        yield recording, chosen.after_reader(recording.signals.get("eeg"))


def tidy(
    updates: pd.DataFrame | Iterable[Update | Mapping[str, Any]], timezone: str | None = None
) -> dict[str, pd.DataFrame]:
    """Sort updates into one table for each kind, with only that kind's columns and with real timestamps.

    Parameters
    ----------
    updates : DataFrame or iterable of updates
        What `run`, `Pipeline` or `follow` gave, or the updates as dictionaries.
    timezone : str, optional
        The zone of the timestamps. By default they keep their offset, or are in UTC if that changes.

    Returns
    -------
    dict of pandas.DataFrame
        By kind. ``time`` is a timestamp, and beside any ``start`` and ``end`` are ``start_time`` and ``end_time``.

    Examples
    --------
    >>> import pandas as pd
    >>> import ultradian
    >>> table = ultradian.run(hypnogram=pd.Series(["W", "N2"]), epoch_s=30, start="2026-01-05T23:00", timezone="UTC")
    >>> ultradian.tidy(table)["stage"][["time", "stage"]]
                           time stage
    0 2026-01-05 23:00:30+00:00     W
    1 2026-01-05 23:01:00+00:00    N2
    """
    if isinstance(updates, pd.DataFrame):
        by_kind = {str(kind): own for kind, own in updates.groupby("kind", sort=False)} if len(updates) else {}
    else:
        rows = defaultdict(list)
        for update in updates:
            row = update.to_dict() if isinstance(update, Update) else update
            rows[row["kind"]].append(row)
        by_kind = {kind: pd.json_normalize(own, sep="_") for kind, own in rows.items()}
    return {kind: _with_timestamps(_own_columns(kind, table), timezone) for kind, table in by_kind.items()}


def _own_columns(kind: str, table: pd.DataFrame) -> pd.DataFrame:
    """A field of the kind stays even if it is always unknown, and gets back the type that other kinds' rows took."""
    filled = table.dropna(axis=1, how="all").columns
    types = {field.name: field.type for field in fields(CLASSES.get(kind, Update))}
    nested = {name for name, own in types.items() if "dict" in str(own) and filled.str.startswith(f"{name}_").any()}
    own = table[[column for column in table if column in filled or column in types.keys() - nested]]
    exact = {name: types[name] for name in own if types.get(name) in (int, bool) and own[name].notna().all()}
    numbers = {name: float for name in own if types.get(name) == float | None}
    return own.drop(columns="kind").astype(exact | numbers).infer_objects().reset_index(drop=True)


def timestamps(texts: pd.Series, timezone: str | None) -> pd.Series:
    """Of ISO times. With no zone they keep their offset, or are in UTC if it is not always the same."""
    times = pd.to_datetime(texts, utc=True, format="ISO8601")
    if timezone:
        return times.dt.tz_convert(find_zone(timezone))
    has_one_offset = texts.str[-len("+00:00") :].nunique() == 1
    return times.dt.tz_convert(pd.Timestamp(texts.iloc[0]).tzinfo) if has_one_offset else times


def _with_timestamps(table: pd.DataFrame, timezone: str | None) -> pd.DataFrame:
    table["time"] = timestamps(table["time"], timezone)
    for edge in ("start", "end"):
        if edge in table:
            table[f"{edge}_time"] = table["time"] + pd.to_timedelta(table[edge].astype(float) - table["t"], unit="s")
    first = ["time", "subject", "session", "t"]
    return table[first + [column for column in table if column not in first]]


def _write_csv(table: pd.DataFrame | pd.Series, name: str, folder: Path) -> Path:
    """A table goes through the file readers, so that it means just what its file would."""
    if isinstance(table, pd.Series):
        table = table.to_frame(table.name or _COLUMN_OF_UNNAMED_SERIES[name])
    path = folder / name
    if isinstance(table.index, pd.DatetimeIndex):
        table.to_csv(path, index_label="time", na_rep="NaN")
    else:
        table.to_csv(path, index=table.index.name is not None, na_rep="NaN")
    return path
