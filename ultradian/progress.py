"""Progress bars on standard error. They are drawn only for the command line, and only on a terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache

lazy from rich.console import Console
lazy from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_REDRAWS_PER_S = 4

_are_shown = ContextVar("bars_are_shown", default=False)


@contextmanager
def showing_bars() -> Iterator[None]:
    """Within it, `bar` and `tracked` draw. Each bar vanishes when its work is done."""
    token = _are_shown.set(sys.stderr is not None and sys.stderr.isatty())
    try:
        yield
    finally:
        _are_shown.reset(token)
        if _display.cache_info().currsize:
            _display().stop()  # an error may have left a bar standing
            _display.cache_clear()


def bars_are_shown() -> bool:
    return _are_shown.get()


@cache
def _display() -> Progress:
    """Rich is loaded only now, so that a command with no bar does not wait for it."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # what is piped must stay on standard output
        refresh_per_second=_REDRAWS_PER_S,
    )


@contextmanager
def bar(what: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes how much of `total` is done. With no total, the bar shows only that work goes on."""
    if not bars_are_shown() or total == 0:
        yield lambda _done: None
        return
    display = _display()
    with ExitStack() as cleanup:
        if not display.tasks:
            cleanup.enter_context(display)
        task = display.add_task(what, total=total)
        cleanup.callback(display.remove_task, task)
        yield lambda done: display.update(task, completed=done)


def tracked[T](items: Iterable[T], what: str, total: int | None = None) -> Iterator[T]:
    """The items, with a bar that moves on as each is finished with."""
    with bar(what, len(items) if isinstance(items, Sized) else total) as move_to:
        for done, item in enumerate(items, 1):
            yield item
            move_to(done)
