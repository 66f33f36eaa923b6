"""Jobs on a Dask cluster, which runs again whatever a lost worker had."""

import logging
import operator
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from importlib.metadata import version
from typing import Any

lazy from distributed import Client, KilledWorker, as_completed

from ultradian.errors import InputError, listed, quoted
from ultradian.extras import require

log = logging.getLogger(__name__)

_CONNECT_S = 15


def _connect(scheduler: str) -> Any:
    """A client of the cluster, whose workers must all have this version of Ultradian."""
    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {quoted(scheduler)} ({error}). Write tcp://HOST:PORT."
        ) from None
    theirs = client.run(version, "ultradian", on_error="return")
    ours = version("ultradian")
    others = [address for address, found in theirs.items() if found != ours]
    if others:
        client.close()
        raise InputError(f"--scheduler: the workers {listed(others, 4)} lack Ultradian {ours}. Install it there.")
    if not theirs:
        log.warning("The scheduler has no workers yet. Waiting for some.")
    return client


def run_on_dask[T, F](scheduler: str, jobs: Mapping[int, Callable[[], T]], crash: F) -> Iterator[tuple[int, T | F]]:
    """`crash` stands for the result of a job that ended every worker that took it."""
    require("--scheduler", "distributed")
    with _connect(scheduler) as client:
        futures = client.map(operator.call, list(jobs.values()), pure=False)
        numbers = dict(zip(futures, jobs, strict=True))
        for future in as_completed(list(numbers), loop=client.loop):
            try:
                result = future.result()
            except KilledWorker:
                result = crash
            except CancelledError, OSError:
                raise InputError("--scheduler: the connection was lost. Run the command again.") from None
            yield numbers.pop(future), result
            future.release()
