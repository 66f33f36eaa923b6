"""The commands that look after a store."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from ultradian.cli.options import DataFolder, OutFolder
from ultradian.errors import InputError
from ultradian.extras import require


def backup(out: OutFolder, data: DataFolder = Path("ultradian-data")) -> None:
    """Copy the journal. It is safe while the service runs, and the copy is a data folder."""
    from ultradian.server.sqlite_journal import SqliteJournal

    SqliteJournal(data, writable=False).back_up(out)


def migrate(
    config: Annotated[Path, Argument(metavar="CONFIG.toml")], data: DataFolder = Path("ultradian-data")
) -> None:
    """Copy a stopped service's store to the NATS JetStream that the configuration names."""
    require("migrate", "nats")
    import asyncio

    from ultradian.server.cluster import migration
    from ultradian.server.config import Config

    nats = Config.load(config).nats
    if not nats.servers:
        raise InputError(f"{config}: it names no NATS server. Add servers under [nats].")
    asyncio.run(migration.migrate(data, nats))


COMMANDS = (backup, migrate)
