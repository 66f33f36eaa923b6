"""A job for each recording of a cohort, of which a bad one is left out and an interrupted run goes on."""

import hashlib
import logging
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from ultradian.cli.cohort import PATH_FLAGS, Member
from ultradian.errors import InputError
from ultradian.offline.cohort.parallel import Failure, Workers
from ultradian.offline.output import writing
from ultradian.stream import codec

log = logging.getLogger(__name__)

T = TypeVar("T")


def portable(member: Member) -> Member:
    """The same recording on another machine, whatever its working folder and time zone."""
    paths = {flag: path.absolute() for flag in PATH_FLAGS if (path := getattr(member.inputs, flag))}
    inputs = replace(member.inputs, **paths)
    with suppress(InputError):  # the job will tell of it
        inputs.timezone = inputs.settings(member.subject).timezone
    return replace(member, inputs=inputs)


class Progress:
    """Finished recordings' results, kept until the command is done. One whose files or settings change is done anew."""

    def __init__(self, folder: Path, kind: Any) -> None:
        self._folder = folder
        self._kind = kind

    def place(self, member: Member) -> Path:
        facts: list[object] = [version("ultradian"), member.subject, member.group, member.condition, member.inputs]
        with suppress(InputError, OSError):
            facts.append(member.inputs.settings(member.subject).model_dump_json())
            files = (path.stat() for flag in PATH_FLAGS if (path := getattr(member.inputs, flag)))
            facts += [(file.st_size, file.st_mtime_ns) for file in files]
        return self._folder / hashlib.sha256(repr(facts).encode()).hexdigest()[:32]

    def load(self, place: Path) -> Any:
        try:
            return codec.decode(place.read_bytes(), self._kind)
        except (OSError, msgspec.MsgspecError, ValueError, LookupError):
            return None

    def save(self, place: Path, result: object) -> None:
        with writing(place) as draft:
            draft.write_bytes(codec.encode(result))

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


def for_each(
    job: Callable[[Member], T], members: Sequence[Member], workers: Workers, progress: Progress | None = None
) -> tuple[list[T], list[dict[str, Any]]]:
    """The results in the members' order, and those left out. Only the rows of a cohort table may be left out."""
    if not members[0].line:
        jobs = [(portable(member) if workers.scheduler else member,) for member in members]
        return workers.map(job, jobs, "Recordings"), []
    members = list(map(portable, members))
    places = [progress.place(member) for member in members] if progress else []
    results = {i: kept for i, place in enumerate(places) if progress and (kept := progress.load(place)) is not None}
    if results:
        log.info("Going on after the %d of %d recordings that are done.", len(results), len(members))
    left = {number: (member,) for number, member in enumerate(members) if number not in results}
    for number, result in workers.attempt(job, left, "Recordings"):
        results[number] = result
        if progress and not isinstance(result, Failure):
            progress.save(places[number], result)
    good = []
    failures = []
    for number, member in enumerate(members):
        if isinstance(results[number], Failure):
            failures.append({"subject": member.subject, "line": member.line, "cause": results[number].cause})
        else:
            good.append(results[number])
    if not good:
        raise InputError(str(failures[0]["cause"]))
    for failure in failures:
        log.warning("Left out %r, line %d: %s", *failure.values())
    return good, failures
