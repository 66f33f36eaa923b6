"""A job for each recording of a cohort. A bad recording is left out, and an interrupted run can be resumed."""

import hashlib
import logging
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec

from ultradian.errors import InputError
from ultradian.offline.cohort.members import Member
from ultradian.offline.cohort.parallel import Failure, Workers
from ultradian.offline.output import writing
from ultradian.stream import codec

log = logging.getLogger(__name__)

_EEG_BYTES_PER_S = 3e6  # roughly what one core analyses of a file


def portable(member: Member) -> Member:
    """The same recording on another machine, whatever its working folder and time zone."""
    paths: dict[str, Any] = {flag: path.absolute() for flag, path in member.inputs.paths.items()}
    inputs = replace(member.inputs, **paths)
    with suppress(InputError):  # the job will report it
        inputs.timezone = inputs.settings(member.subject).timezone
    return replace(member, inputs=inputs)


class Progress:
    """Finished recordings' results, kept until the command is done. One whose files or settings change is done anew."""

    def __init__(self, folder: Path, result_type: Any, options: object = None) -> None:
        self._options = options  # of the job, on which the results depend too
        self._folder = folder
        self._result_type = result_type

    def file_of(self, member: Member) -> Path:
        """Where the member's result is kept. The name is a hash of all that the result depends on."""
        facts: list[object] = [version("ultradian"), member.subject, member.group, member.condition, member.inputs]
        facts += [self._options, member.covariates, member.time_range]
        with suppress(InputError, OSError):
            facts += member.fingerprint()
        return self._folder / hashlib.sha256(repr(facts).encode()).hexdigest()[:32]

    def load(self, file: Path) -> Any:
        """The result in the file, or None if it is absent or unreadable."""
        try:
            return codec.decode(file.read_bytes(), self._result_type)
        except OSError, msgspec.MsgspecError, ValueError, LookupError:
            return None

    def save(self, file: Path, result: object) -> None:
        with writing(file) as draft:
            draft.write_bytes(codec.encode(result))

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


def for_each[T](
    job: Callable[[Member], T], members: Sequence[Member], workers: Workers, progress: Progress | None = None
) -> tuple[list[T], list[dict[str, Any]]]:
    """The results in the members' order, and those left out."""
    is_one_of_many = members[0].may_be_left_out
    if is_one_of_many or workers.scheduler:
        members = [portable(member) for member in members]
    if not is_one_of_many:
        return workers.map(job, [(member,) for member in members], "Recordings"), []
    outcomes = _attempt_all(job, members, workers, progress)
    results = []
    failures = []
    for member, outcome in zip(members, outcomes, strict=True):
        if isinstance(outcome, Failure):
            failures.append({"subject": member.subject, "line": member.line, "cause": outcome.cause})
        else:
            results.append(outcome)
    if not results:
        raise InputError(str(failures[0]["cause"]))
    for failure in failures:
        line = f", line {failure['line']}" if failure["line"] else ""
        log.warning("Left out %r%s: %s", failure["subject"], line, failure["cause"])
    return results, failures


def _attempt_all[T](
    job: Callable[[Member], T], members: Sequence[Member], workers: Workers, progress: Progress | None
) -> list[T | Failure]:
    """Each member's result or failure. Those that `progress` holds are not computed again."""
    outcomes: dict[int, T | Failure] = {}
    files = []
    if progress:
        files = [progress.file_of(member) for member in members]
        saved = enumerate(map(progress.load, files))
        outcomes = {number: result for number, result in saved if result is not None}
    if outcomes:
        log.info("Going on after the %d of %d recordings that are done.", len(outcomes), len(members))
    remaining = {number: (member,) for number, member in enumerate(members) if number not in outcomes}
    expected_s = sum(_expected_s(member) for (member,) in remaining.values())
    for number, outcome in workers.attempt(job, remaining, "Recordings", expected_s):
        outcomes[number] = outcome
        if progress and not isinstance(outcome, Failure):
            progress.save(files[number], outcome)
    return [outcomes[number] for number in range(len(members))]


def _expected_s(member: Member) -> float:
    """Only an EEG file tells beforehand that there is much to do."""
    with suppress(OSError):  # the job will report it
        return member.inputs.eeg.stat().st_size / _EEG_BYTES_PER_S if member.inputs.eeg else 0.0
    return 0.0
