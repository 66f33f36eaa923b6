"""The `ultradian` command."""

import logging
import os
import sys
from typing import Annotated

import typer

from ultradian.cli import (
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
) -> None:
    pass


def main() -> None:
    # Our arrays are small, so the threads of a linear algebra library only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    logging.getLogger("ultradian").setLevel(logging.INFO)
    try:
        app(prog_name="ultradian")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
