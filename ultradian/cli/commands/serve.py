"""The command `ultradian serve`."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Annotated
lazy import threading
lazy import webbrowser

from typer import Argument, Option

from ultradian.cli import open_files
lazy from ultradian.server.config import Config
lazy from ultradian.server.launch import new_service
lazy from ultradian.stream.event_loop import run_async

Host = Annotated[str | None, Option(metavar="ADDRESS", help="Default: 127.0.0.1. Any other needs ULTRADIAN_TOKEN.")]
Port = Annotated[int | None, Option(min=0, max=65535, help="Default: 8765. 0 picks a free one.")]
OpenBrowser = Annotated[bool, Option("--open", help="Open the dashboard in a browser.")]


def serve(
    config: Annotated[Path | None, Argument(metavar="[CONFIG.toml]")] = None,
    host: Host = None,
    port: Port = None,
    data: Annotated[Path | None, Option(metavar="DIR", help="The journal's folder. Default: ultradian-data.")] = None,
    open_browser: OpenBrowser = False,
) -> None:
    """Run the live monitor. With no configuration, it finds LSL streams on this machine."""
    run_service(Config.load(config), host, port, data, open_browser)


def run_service(
    config: Config,
    host: str | None,
    port: int | None,
    data: Path | None,
    open_browser: bool,
    on_ready: Callable[[], None] | None = None,
) -> None:
    """Serve until stopped. Those flags that are given take the place of the configuration's values."""
    flags = {key: value for key, value in (("host", host), ("port", port)) if value is not None}
    config.file = config.file.model_copy(update={"server": config.file.server.model_copy(update=flags)})
    config.data = data or config.data
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING, force=True)
    open_files.warn_if_too_low(config.file.limits.clients, len(config.routes()), config.file.lsl.scope != "off")

    def announce(address: str) -> None:
        print(f"Dashboard: {address}", flush=True)
        if on_ready:
            on_ready()
        if open_browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    run_async(new_service(config).run(announce))
