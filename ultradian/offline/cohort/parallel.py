"""Independent jobs, run here, on local processes or on a Dask cluster, with progress."""

import atexit
import gc
import logging
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from ultradian.errors import InputError
from ultradian.progress import bars_are_shown, tracked
lazy from ultradian.offline.cohort.dask_jobs import run_on_dask

log = logging.getLogger(__name__)

_REPORT_EVERY_S = 2.0
_WORTH_PROCESSES_S = 8.0  # a new process takes seconds to load SciPy


class Failure(NamedTuple):
    """Stands for the result of a job that failed."""

    cause: str


CRASH = Failure("it ended the process that worked on it, perhaps for lack of memory.")


def _attempt[T](job: Callable[..., T], *arguments: Any) -> T | Failure:
    try:
        return job(*arguments)
    except InputError as error:
        return Failure(str(error))
    except Exception as error:  # one odd recording among thousands must not cost the rest
        log.exception("A fault in Ultradian ended a job.")
        return Failure(f"a fault in Ultradian: {error!r}")


@dataclass
class Workers:
    """Results never depend on where they are made. `scheduler` is the address of a Dask cluster."""

    processes: int | None = None
    scheduler: str | None = None
    _keeps_pool: bool = field(default=False, init=False)
    _pool: ProcessPoolExecutor | None = field(default=None, init=False)

    @contextmanager
    def keeping_processes(self) -> Iterator[None]:
        """Within it, local processes stay after their jobs, since they have loaded what `begin` will need."""
        self._keeps_pool = True
        try:
            yield
        finally:
            self._keeps_pool = False
            self._close_pool()

    def begin[T](self, job: Callable[[], T]) -> Callable[[], T]:
        """Starts the job if processes have been kept. Calling what is returned acts as calling the job would."""
        if self._pool:
            with suppress(BrokenProcessPool):
                return partial(_result_or_again, self._pool.submit(job), job)
        return job

    def map[T](self, job: Callable[..., T], arguments: Sequence[tuple[Any, ...]], what: str) -> list[T]:
        """All results in order, or the error of a job that failed."""
        jobs = {number: partial(job, *values) for number, values in enumerate(arguments)}
        results = {}
        for number, result in self._each(jobs, what):
            if isinstance(result, Failure):
                raise InputError(f"{what}, number {number + 1}: {result.cause}")
            results[number] = result
        return [results[number] for number in range(len(arguments))]

    def attempt[T](
        self, job: Callable[..., T], arguments: Mapping[int, tuple[Any, ...]], what: str, expected_s: float = 0.0
    ) -> Iterator[tuple[int, T | Failure]]:
        """Each result with its number, as it comes. A job that fails stops no other.

        `expected_s` is about how long they would all take in one process, if that is known.
        """
        jobs = {number: partial(_attempt, job, *values) for number, values in arguments.items()}
        return self._each(jobs, what, expected_s)

    def _each[T](
        self, jobs: Mapping[int, Callable[[], T]], what: str, expected_s: float = 0.0
    ) -> Iterator[tuple[int, T | Failure]]:
        if self.scheduler and jobs:
            results = run_on_dask(self.scheduler, jobs, CRASH)
        else:
            results = self._locally(jobs, expected_s)
        reported = time.monotonic()
        for done, result in enumerate(tracked(results, what, len(jobs)), 1):
            yield result
            if bars_are_shown() or len(jobs) == 1:
                continue
            if time.monotonic() - reported > _REPORT_EVERY_S or done == len(jobs):
                log.info("%s: %d of %d.", what, done, len(jobs))
                reported = time.monotonic()

    def _locally[T](self, jobs: Mapping[int, Callable[[], T]], expected_s: float) -> Iterator[tuple[int, T | Failure]]:
        """Begins in this process, and moves to a pool once the rest look long enough to be worth one."""
        processes = self.processes or os.cpu_count() or 1
        began = time.monotonic()
        left = dict(jobs)
        for done, (number, job) in enumerate(jobs.items()):
            if done:
                expected_s = (time.monotonic() - began) / done * len(left)
            if processes > 1 and len(left) > 1 and expected_s > _WORTH_PROCESSES_S:
                break
            del left[number]
            yield number, job()
        while left:
            yield from self._in_pool(left, list(left), processes)
            # A process has died, and taken the pool with it. The jobs that may have been running get one each.
            for number in list(left)[: processes + 1]:
                yield from self._in_pool(left, [number], 1)
                if left.pop(number, None):
                    yield number, CRASH

    def _in_pool[T](
        self, left: dict[int, Callable[[], T]], numbers: list[int], processes: int
    ) -> Iterator[tuple[int, T]]:
        """Takes each job that is done out of `left`."""
        self._close_pool()
        context = multiprocessing.get_context("spawn")
        self._pool = ProcessPoolExecutor(min(processes, len(numbers)), context, _prepare, gc.get_threshold())
        try:
            futures = {self._pool.submit(left[number]): number for number in numbers}
            for future in as_completed(futures):
                if not isinstance(future.exception(), BrokenProcessPool):
                    del left[futures[future]]
                    yield futures[future], future.result()
        finally:
            if left or not self._keeps_pool:
                self._close_pool()

    def _close_pool(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None


def _result_or_again[T](future: Future[T], job: Callable[[], T]) -> T:
    """A job that failed, or lost its process, is run here. So its error, if it has one, is raised as usual."""
    return job() if future.cancelled() or future.exception() else future.result()


def _prepare(*gc_thresholds: int) -> None:
    """As in the command's own process, the many objects of the libraries are spared searches for garbage."""
    gc.set_threshold(*gc_thresholds)
    atexit.register(gc.freeze)
    _end_with_parent()


def _end_with_parent() -> None:
    """A pool's processes would wait for ever for a command that has been killed."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
