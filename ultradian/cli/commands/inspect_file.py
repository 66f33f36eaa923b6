from dataclasses import fields
from pathlib import Path
from typing import Annotated

from typer import Argument

from ultradian.cli.inputs import Inputs, takes_inputs


@takes_inputs
def inspect(inputs: Inputs, file: Annotated[Path, Argument(metavar="FILE")]) -> None:
    """Say what a file is recognised as, and how to run it."""
    from ultradian.stream.files.describe import describe_file

    flags = []
    for field in fields(inputs):
        flag = f"--{field.name.replace('_', '-')}"
        given = getattr(inputs, field.name)
        for value in given if isinstance(given, list) else [given] if given else []:
            flags += [flag] if value is True else [flag, str(value)]
    print(describe_file(file, inputs.read_options(inputs.settings()), flags))
