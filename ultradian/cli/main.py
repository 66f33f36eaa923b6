"""The `ultradian` command."""

import logging
import os
import sys
from typing import Annotated

import typer

from ultradian.cli import console, open_files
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
    train,
    validate,
)
from ultradian.errors import InputError

app = typer.Typer(
    help="A real-time sleep monitor for research. Not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    serve.serve,
    run.run,
    replay.replay,
    streams.streams,
    analyze.analyze,
    validate.validate,
    refit.refit,
    train.train,
    inspect_file.inspect,
    export.export,
    *store.COMMANDS,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ultradian {version('ultradian')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Log only warnings and errors.")] = False,
) -> None:
    logging.getLogger("ultradian").setLevel(logging.WARNING if quiet else logging.INFO)


def main() -> None:
    # Our arrays are small, so the threads of a linear algebra library only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    console.write_any_text()
    console.stop_on_ctrl_break()
    open_files.raise_limit()
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    arguments = console.expand_paths(sys.argv[1:]) if sys.platform == "win32" else sys.argv[1:]
    try:
        app(arguments, prog_name="ultradian")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
