"""Independent jobs, run here, on local processes or on a Dask cluster, with progress."""

import logging
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

from ultradian.errors import InputError
from ultradian.progress import bars_are_shown, tracked

log = logging.getLogger(__name__)

T = TypeVar("T")
_REPORT_EVERY_S = 2.0
_WORTH_PROCESSES_S = 8.0  # a new process takes seconds to load SciPy


class Failure(NamedTuple):
    """Stands for the result of a job that failed."""

    cause: str


CRASH = Failure("it ended the process that worked on it, perhaps for lack of memory.")


def _attempt(job: Callable[..., T], *arguments: Any) -> T | Failure:
    try:
        return job(*arguments)
    except InputError as error:
        return Failure(str(error))
    except Exception as error:  # one odd recording among thousands must not cost the rest
        log.exception("A fault in Ultradian ended a job.")
        return Failure(f"a fault in Ultradian: {error!r}")


@dataclass(frozen=True)
class Workers:
    """Results never depend on where they are made. `scheduler` is the address of a Dask cluster."""

    processes: int | None = None
    scheduler: str | None = None

    def map(self, job: Callable[..., T], arguments: Sequence[tuple[Any, ...]], what: str) -> list[T]:
        """All results in order, or the error of a job that failed."""
        jobs = {number: partial(job, *values) for number, values in enumerate(arguments)}
        results = {}
        for number, result in self._each(jobs, what):
            if isinstance(result, Failure):
                raise InputError(f"{what}, number {number + 1}: {result.cause}")
            results[number] = result
        return [results[number] for number in range(len(arguments))]

    def attempt(
        self, job: Callable[..., T], arguments: Mapping[int, tuple[Any, ...]], what: str
    ) -> Iterator[tuple[int, T | Failure]]:
        """Each result with its number, as it comes. A job that fails stops no other."""
        return self._each({number: partial(_attempt, job, *values) for number, values in arguments.items()}, what)

    def _each(self, jobs: Mapping[int, Callable[[], T]], what: str) -> Iterator[tuple[int, T | Failure]]:
        if self.scheduler and jobs:
            from ultradian.offline.cohort.dask_jobs import run_on_dask

            results = run_on_dask(self.scheduler, jobs, CRASH)
        else:
            results = self._locally(jobs)
        reported = time.monotonic()
        for done, result in enumerate(tracked(results, what, len(jobs)), 1):
            yield result
            if bars_are_shown() or len(jobs) == 1:
                continue
            if time.monotonic() - reported > _REPORT_EVERY_S or done == len(jobs):
                log.info("%s: %d of %d.", what, done, len(jobs))
                reported = time.monotonic()

    def _locally(self, jobs: Mapping[int, Callable[[], T]]) -> Iterator[tuple[int, T | Failure]]:
        """Begins in this process, and moves to a pool once the rest look long enough to be worth one."""
        processes = self.processes or os.cpu_count() or 1
        began = time.monotonic()
        left = dict(jobs)
        for done, (number, job) in enumerate(jobs.items()):
            expected_s = (time.monotonic() - began) / done * len(left) if done else 0.0
            if processes > 1 and len(left) > 1 and expected_s > _WORTH_PROCESSES_S:
                break
            del left[number]
            yield number, job()
        while left:
            yield from _in_pool(left, list(left), processes)
            # A process has died, and taken the pool with it. The jobs that may have been running get one each.
            for number in list(left)[: processes + 1]:
                yield from _in_pool(left, [number], 1)
                if left.pop(number, None):
                    yield number, CRASH


def _in_pool(left: dict[int, Callable[[], T]], numbers: list[int], processes: int) -> Iterator[tuple[int, T]]:
    """Takes each job that is done out of `left`."""
    pool = ProcessPoolExecutor(min(processes, len(numbers)), multiprocessing.get_context("spawn"), _end_with_parent)
    try:
        futures = {pool.submit(left[number]): number for number in numbers}
        for future in as_completed(futures):
            if not isinstance(future.exception(), BrokenProcessPool):
                del left[futures[future]]
                yield futures[future], future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    """A pool's processes would wait for ever for a command that has been killed."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
