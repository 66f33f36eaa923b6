"""The command `ultradian inspect`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from ultradian.cli.inputs import Inputs, takes_inputs
lazy from ultradian.stream.files.describe import describe_file


@takes_inputs
def inspect(inputs: Inputs, file: Annotated[Path, Argument(metavar="FILE")]) -> None:
    """Say what a file is recognised as, and how to run it."""
    print(describe_file(file, inputs.read_options(inputs.settings()), inputs.as_arguments()))
