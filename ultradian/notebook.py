"""The commands `analyze` and `summary` as functions, for scripts and notebooks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
lazy from mne.io import BaseRaw

from ultradian.cli.inputs import Inputs
from ultradian.cli.recordings import summaries
from ultradian.cli.recordings.members import Choice, StoredMember
from ultradian.cli.recordings.stored import updates_of
from ultradian.errors import InputError, listed, quoted, suggest
from ultradian.offline.analyses.summary import Summary, by_group, names_of, summarise, summarise_stages
from ultradian.offline.cohort.inputs import PATH_FLAGS
from ultradian.offline.cohort.jobs import for_each
from ultradian.offline.cohort.members import READ_CHUNK_S, Member
from ultradian.offline.cohort.parallel import Workers
from ultradian.offline.recorded import read_sessions
from ultradian.offline.report import sections, timelines, writer
from ultradian.offline.report.text import describe_all
from ultradian.tables import FileOrTable, live_updates, opened, tidy, timestamps

_COLUMNS_OF_SECONDS = {"t": "time", "start": "start_time", "rem_end_s": "rem_end_time"}
_COLUMNS_OF_ISO_TIMES = ("time", "start_time", "end_time")


class Analysis:
    """What `analyze` found. Each part is computed when it is first asked for."""

    def __init__(
        self,
        found: Sequence[Summary],
        failures: Sequence[Mapping[str, Any]],
        read_updates: Callable[[], Iterable[dict[str, Any]]],
    ) -> None:
        if not found:
            raise InputError("there are no data to analyse.")
        self._summaries = found
        self._failures = failures
        self._read_updates = read_updates
        zones = {one.settings.timezone for one in found}
        self._timezone = zones.pop() if len(zones) == 1 else "UTC"

    def __repr__(self) -> str:
        staged = [one for one in self._summaries if one.stages]
        if len(staged) == len(self._summaries) == 1:
            return describe_all(staged, hourly=False)
        return f"<Analysis of {listed(names_of(self._summaries), 8)}>"

    @property
    def summary(self) -> dict[str, Any]:
        """The usual statistics, as `ultradian.summary` gives them. For many recordings, see `tables`."""
        return summaries.as_dict(_only(self._summaries, 'Use tables["sleep_statistics"].'))

    @cached_property
    def hypnogram(self) -> pd.DataFrame:
        """One row an epoch, with any corrections applied. `time` is the epoch's start."""
        parts = []
        for one in _staged(self._summaries):
            starts_s = pd.Series(one.epochs.ends_s - one.durations_s)
            columns = {"start": starts_s, "duration_s": one.durations_s, "stage": one.stages}
            parts.append(pd.DataFrame({"time": self._times(one.start + starts_s), "subject": one.subject, **columns}))
        return pd.concat(parts, ignore_index=True)

    @cached_property
    def updates(self) -> dict[str, pd.DataFrame]:
        """The live pipeline's updates, as `ultradian.tidy` lays them out: one table for each kind."""
        return tidy(self._read_updates(), self._timezone)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's CSV tables by name, with real timestamps."""
        return {name: self._with_timestamps(table) for name, table in writer.tables_of(self._report).items()}

    @property
    def results(self) -> dict[str, Any]:
        """The content of results.json."""
        return writer.results_of(self._report)

    def plot_hypnogram(self, ax: Axes | None = None) -> Figure:
        """Draw the hypnogram on clock time, on `ax` if it is given. Those of many recordings are stacked."""
        staged = _staged(self._summaries)
        if ax is not None:
            timelines.plot_on_clock(ax, _only(staged, "Leave ax out, to have them stacked."))
            figure = ax.figure.figure
            assert isinstance(figure, Figure)
            return figure
        return timelines.draw_night(staged[0]) if len(staged) == 1 else timelines.draw_stack(by_group(staged))

    def write(self, folder: str | Path) -> Path:
        """Write report.html, results.json and the CSV tables, and return the report's path."""
        writer.write_report(Path(folder), self._report)
        return Path(folder) / "report.html"

    @cached_property
    def _report(self) -> sections.Report:
        return sections.analyse(self._summaries, self._failures)

    def _times(self, unix: pd.Series) -> pd.Series:
        return pd.to_datetime(unix, unit="s", utc=True).dt.round("us").dt.tz_convert(self._timezone)

    def _with_timestamps(self, table: pd.DataFrame) -> pd.DataFrame:
        """Seconds give a time only for a subject with one recording, since they count from its start."""
        times = {name: timestamps(table[name], self._timezone) for name in _COLUMNS_OF_ISO_TIMES if name in table}
        starts = pd.Series([one.start for one in self._summaries], [one.subject for one in self._summaries])
        starts = starts[~starts.index.duplicated(keep=False)]
        for seconds, name in _COLUMNS_OF_SECONDS.items():
            if seconds in table and pd.api.types.is_numeric_dtype(table[seconds]):
                times[name] = self._times(table.subject.map(starts) + table[seconds])
        return table.assign(**times)


def analyze(
    *,
    eeg: FileOrTable | BaseRaw | None = None,
    hypnogram: FileOrTable | None = None,
    activity: FileOrTable | None = None,
    cohort: str | Path | None = None,
    data: str | Path | None = None,
    subject: str | Sequence[str] | None = None,
    session: str | None = None,
    restage: bool = False,
    out: str | Path | None = None,
    **options: Any,
) -> Analysis:
    """Analyse a recording, a cohort or stored sessions, as the command ``ultradian analyze`` does.

    Parameters
    ----------
    eeg : path, DataFrame, Series or mne.io.Raw, optional
        The EEG, as for `run`.
    hypnogram : path, DataFrame or Series, optional
        A scorer's stages. Without them, the model scores the EEG.
    activity : path, DataFrame or Series, optional
        Raw acceleration or activity counts.
    cohort : path, optional
        A table with one recording a row, in place of those three.
    data : path, optional
        A monitor's data folder, to take stored sessions from.
    subject : str or sequence of str, optional
        The name of the recording, or the stored subjects to take. By default, all that are stored.
    session : str, optional
        A stored session's id, or ``"all"``. By default, each subject's latest.
    restage : bool
        Have the model score the EEG anew, with hindsight. Corrections stay.
    out : path, optional
        A folder to write the report to.
    **options
        The other arguments and the settings of `run`, such as ``species="mouse"``. With `cohort`, the command's
        flags, which fill empty cells. Stored sessions take only ``lights``.

    Returns
    -------
    Analysis
        It has ``summary``, ``hypnogram``, ``updates``, ``tables``, ``results``, ``plot_hypnogram()`` and ``write()``.

    Raises
    ------
    InputError
        If an input or a setting cannot be used.

    Examples
    --------
    >>> import pandas as pd
    >>> import ultradian
    >>> stages = pd.Series(["W"] * 20 + ["N2"] * 140 + ["REM"] * 40)
    >>> night = ultradian.analyze(hypnogram=stages, epoch_s=30, start="2026-01-05T23:00", timezone="UTC")
    >>> night.summary["rem_latency_min"]
    70.0
    >>> night.tables["hourly"][["time", "minutes_REM"]]
                           time  minutes_REM
    0 2026-01-05 23:00:00+00:00          0.0
    1 2026-01-06 00:00:00+00:00         20.0
    >>> figure = night.plot_hypnogram()
    """
    signals = {"eeg": eeg, "hypnogram": hypnogram, "activity": activity}
    if cohort or data:
        members = _members("ultradian.analyze", signals, cohort, data, subject, session, options)
        results, failures = for_each(partial(summaries.whole, restage=restage), members, Workers(1))
        lost = {(failure["subject"], failure["line"]) for failure in failures}
        read_updates = partial(_updates_of_members, [one for one in members if (one.subject, one.line) not in lost])
        analysis = Analysis([one for result in results for one in result], failures, read_updates)
    else:
        name = _name_of_files(subject, session)
        found = _of_files("ultradian.analyze", partial(summarise, restage=restage), name, signals | options)
        analysis = Analysis(found, [], partial(_updates_of_files, name, signals | options))
    if out:
        analysis.write(out)
    return analysis


def summary(
    *,
    eeg: FileOrTable | BaseRaw | None = None,
    hypnogram: FileOrTable | None = None,
    data: str | Path | None = None,
    subject: str | None = None,
    session: str | None = None,
    **options: Any,
) -> dict[str, Any]:
    """The usual sleep statistics of one recording, as ``ultradian summary --json`` prints them.

    Parameters
    ----------
    eeg : path, DataFrame, Series or mne.io.Raw, optional
        The EEG, which the model scores if there is no `hypnogram`.
    hypnogram : path, DataFrame or Series, optional
        A scorer's stages.
    data : path, optional
        A monitor's data folder, to take a stored session from, with its corrections and lights marks.
    subject : str, optional
        The name of the recording, or the stored subject. It is needed if the store has several.
    session : str, optional
        A stored session's id. By default, the latest.
    **options
        The other arguments and the settings of `run`, such as ``lights="07:00-19:00"``.

    Returns
    -------
    dict
        The fields of docs/reports.md.

    Raises
    ------
    InputError
        If an input or a setting cannot be used, or there are no stages.

    Examples
    --------
    >>> import pandas as pd
    >>> import ultradian
    >>> found = ultradian.summary(hypnogram=pd.Series(["W", "N2", "W", "REM"]), epoch_s=30)
    >>> found["tst_min"], found["efficiency"], found["awakenings"]
    (1.0, 0.5, 1)
    """
    signals = {"eeg": eeg, "hypnogram": hypnogram}
    if data:
        found = summaries.with_stages(_members("ultradian.summary", signals, None, data, subject, session, options))
    else:
        found = _of_files("ultradian.summary", summarise_stages, _name_of_files(subject, session), signals | options)
    return summaries.as_dict(_only(found, "Name one subject and session, or use ultradian.analyze."))


def _staged(found: Sequence[Summary]) -> list[Summary]:
    staged = [one for one in found if one.stages]
    if not staged:
        raise InputError(summaries.NO_STAGES)
    return staged


def _only(found: Sequence[Summary], remedy: str) -> Summary:
    staged = _staged(found)
    if len(staged) > 1:
        raise InputError(f"there are {len(staged)} recordings: {listed(names_of(staged), 8)}. {remedy}")
    return staged[0]


def _name_of_files(subject: str | Sequence[str] | None, session: str | None) -> str:
    if session or not isinstance(subject, str | None):
        raise InputError("a session, or several subjects, must come from a store. Give its folder as data.")
    return subject or "subject"


def _of_files(caller: str, job: Callable[..., Summary], subject: str, arguments: Mapping[str, Any]) -> list[Summary]:
    with opened(caller, **arguments) as (recording, settings):
        sessions = read_sessions(recording.packets(READ_CHUNK_S), settings)
        return [job(subject, "", "", recorded, settings) for recorded in sessions]


def _updates_of_files(subject: str, arguments: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    with opened("ultradian.analyze", **arguments) as (recording, settings):
        yield from live_updates(subject, recording, settings)


def _members(
    caller: str,
    signals: Mapping[str, object],
    cohort: str | Path | None,
    data: str | Path | None,
    subject: str | Sequence[str] | None,
    session: str | None,
    options: Mapping[str, Any],
) -> list[Member]:
    if any(given is not None for given in signals.values()):
        raise InputError(f"{caller}: give either signals, or a cohort or a data folder.")
    known = [field.name for field in fields(Inputs)] if cohort else ["lights"]
    for name in options.keys() - known:
        raise InputError(f"{caller}: {quoted(name)} does not apply to a cohort or a store. {suggest(name, known)}")
    flags: dict[str, Any] = {name: Path(value) if name in PATH_FLAGS else value for name, value in options.items()}
    subjects = [subject] if isinstance(subject, str) else subject or ()
    table = Path(cohort) if cohort else None
    return Choice(Inputs(**flags), table, Path(data) if data else None, subjects, session, None, not subjects).members()


def _updates_of_members(members: Sequence[Member]) -> Iterator[dict[str, Any]]:
    for member in members:
        if isinstance(member, StoredMember):
            yield from updates_of(member.open())
        else:
            yield from live_updates(member.subject, *member.inputs.open(member.subject))
