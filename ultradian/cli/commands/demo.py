"""The command `ultradian demo`."""

from pathlib import Path
from typing import Annotated
lazy import tempfile

from typer import Option

from ultradian.cli.commands.serve import Host, OpenBrowser, Port, run_service
lazy from ultradian.server.config import SIGNALS, Config
lazy from ultradian.simulators.demo import DemoSubjects


def demo(
    host: Host = None,
    port: Port = None,
    data: Annotated[Path | None, Option(metavar="DIR", help="Default: a folder that is removed afterwards.")] = None,
    open_browser: OpenBrowser = False,
) -> None:
    """Run the monitor with a simulated person and mouse. Needs no broker, device or file."""
    subjects = DemoSubjects()
    streams = {name: {signal: {"lsl": stream} for signal in SIGNALS} for name, stream in subjects.streams.items()}
    config = Config({"lsl": {"discover": False}, "subjects": streams})
    with tempfile.TemporaryDirectory(prefix="ultradian-demo-") as folder:
        try:
            run_service(config, host, port, data or Path(folder), open_browser, subjects.start)
        finally:
            subjects.stop()
