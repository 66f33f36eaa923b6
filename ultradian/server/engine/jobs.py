"""Work that other threads ask of the engine, such as a note, a correction or a reload."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

from ultradian.server.engine.scheduler import Scheduler
from ultradian.server.journal.records import Batch


class _Job(NamedTuple):
    """The arguments of `Engine.submit`, and the future that it gave."""

    run: Callable[[Batch], Any]
    subject: str | None
    after_backlog: bool
    future: Future[Any]


class Jobs:
    """Any thread may add. The engine runs each job, commits what it has put into `batch`, and only then answers."""

    def __init__(self, scheduler: Scheduler, batch: Batch) -> None:
        self._scheduler = scheduler
        self._batch = batch
        self._waiting: deque[_Job] = deque()
        self._results: list[tuple[Future[Any], Any]] = []

    def __len__(self) -> int:
        """How many have yet to be started."""
        return len(self._waiting)

    @property
    def await_commit(self) -> bool:
        return bool(self._results)

    def add[T](self, run: Callable[[Batch], T], subject: str | None, after_backlog: bool) -> Future[T]:
        future: Future[T] = Future()
        self._waiting.append(_Job(run, subject, after_backlog, future))
        return future

    def start_all(self) -> None:
        """One for a subject that is in the middle of a packet is left with the scheduler."""
        while self._waiting:
            job = self._waiting.popleft()
            if job.subject is None:
                self._run(job)
            else:
                self._scheduler.between_packets(job.subject, partial(self._run, job), job.after_backlog)

    def answer(self) -> None:
        """Call just after a commit."""
        for future, result in self._results:
            future.set_result(result)
        self._results = []

    def _run(self, job: _Job) -> None:
        if job.future.set_running_or_notify_cancel():
            try:
                self._results.append((job.future, job.run(self._batch)))
            except Exception as error:  # it belongs to whoever asked
                job.future.set_exception(error)
