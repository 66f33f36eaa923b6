"""The `ultradian` command."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Callable
from typing import Annotated
lazy from importlib.metadata import version

import typer

from ultradian.cli import console, manual, open_files
from ultradian.cli.commands import (
    analyze,
    demo,
    export,
    inspect_file,
    refit,
    replay,
    run,
    serve,
    store,
    streams,
    summary,
    train,
    validate,
)
from ultradian.errors import InputError
from ultradian.progress import showing_bars

# Each command, under its heading in the help.
_COMMANDS: dict[str, tuple[Callable[..., None], ...]] = {
    "Monitor": (demo.demo, serve.serve, streams.streams, replay.replay),
    "Read the results": (summary.summary, analyze.analyze, export.export),
    "Work with files": (inspect_file.inspect, run.run, validate.validate),
    "Fit your own models": (refit.refit, train.train),
    "Look after a store": store.COMMANDS,
}

_GC_THRESHOLD_OBJECTS = 30_000

app = typer.Typer(
    cls=manual.GroupedCommands,
    help="A real-time sleep monitor for research. Not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for heading, commands in _COMMANDS.items():
    for command in commands:
        app.command(cls=manual.GroupedOptions, rich_help_panel=heading)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ultradian {version('ultradian')}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Log only warnings and errors.")] = False,
) -> None:
    logging.getLogger("ultradian").setLevel(logging.WARNING if quiet else logging.INFO)
    if not quiet:
        context.with_resource(showing_bars())


def main() -> None:
    # Our arrays are small, so the threads of a linear algebra library only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator, which pandas uses for text, reserves a gigabyte of addresses, and `ulimit` counts those.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # Loading the libraries makes many objects and no garbage. Searching them now and at exit is slow.
    gc.set_threshold(_GC_THRESHOLD_OBJECTS)
    atexit.register(gc.freeze)
    console.write_any_text()
    console.stop_on_ctrl_break()
    open_files.raise_limit()
    logging.basicConfig(format="%(message)s", level=logging.WARNING, handlers=[console.StandardErrorHandler()])
    arguments = console.expand_paths(sys.argv[1:]) if sys.platform == "win32" else sys.argv[1:]
    try:
        app(arguments, prog_name="ultradian")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
