"""The command `ultradian streams`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ultradian.cli.console import READER_EXPECTS_UTF8
lazy from ultradian.server.config import Config
lazy from ultradian.stream.survey import escape_non_ascii, survey


def streams(
    config: Annotated[Path | None, Argument(metavar="[CONFIG.toml]", help="Look where this file would.")] = None,
    mqtt: Annotated[str | None, Option(metavar="URL", help="A broker to listen to.")] = None,
    lan: Annotated[bool, Option("--lan", help="Search the network for LSL streams.")] = False,
    wait: Annotated[float, Option(min=0.1, max=600, metavar="SECONDS", help="How long to look.")] = 2.0,
) -> None:
    """List the LSL streams and MQTT subjects in reach, with a configuration to paste."""
    file = Config.load(config).file
    toml = survey("lan" if lan else file.lsl.scope, mqtt or file.mqtt.url, wait, file.mqtt.mappings)
    # PowerShell reads redirected output in a code page of its own, and only ASCII is the same in all of them.
    print(toml if READER_EXPECTS_UTF8 else escape_non_ascii(toml), end="")
