"""The commands that copy, check and move a store."""

import logging
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated
lazy import asyncio

from typer import Argument, Exit, Option

from ultradian.cli.options import DataFolder, OutFolder
from ultradian.errors import InputError
from ultradian.extras import require
lazy from ultradian.server.cluster.jetstream import migration
lazy from ultradian.server.cluster.replica import fetching
lazy from ultradian.server.config import Config, NatsConfig
lazy from ultradian.server.integrity.copies import as_original, back_up, check_is_free, copy_store, renew_identity
lazy from ultradian.server.integrity.salvage import salvage
lazy from ultradian.server.integrity.verify import Verdict, verify
lazy from ultradian.server.journal.partial import how_to_complete
lazy from ultradian.server.journal.sqlite.files import FILE_NAME, held_still, journal_in
lazy from ultradian.server.journal.sqlite.journal import SqliteJournal

log = logging.getLogger(__name__)


def _counts(verdict: Verdict) -> str:
    text = f"{verdict.verified_rows} rows match their checksums."
    if verdict.unverified_rows:
        text += f" {verdict.unverified_rows} rows are from format 1, which had none, and could not be verified."
    return text


def backup(out: OutFolder, data: DataFolder = Path("ultradian-data")) -> None:
    """Make a verified copy of the store. It is safe while the service runs, and the copy is a data folder."""
    with closing(SqliteJournal(data, writable=False)) as journal:
        verdict = back_up(journal.path, out, partial(_complete, data))
    log.info("Copied %s to %s. %s", data, out, _counts(verdict))


def _complete(replica: Path, copy: Path) -> None:
    require("A backup of a worker's replica", "nats")
    log.info("%s has raw input only for its worker's shards. Fetching the rest from JetStream.", replica)
    try:
        fetching.complete_copy(copy, replica)
    except InputError as error:
        raise InputError(f"{replica}: a backup needs the raw input that this worker's replica lacks. {error}") from None


def restore(
    copy: Annotated[Path, Option("--from", metavar="COPY", help="The folder that `backup` wrote.")],
    data: DataFolder = Path("ultradian-data"),
) -> None:
    """Put a backup in the original's place, so that what the broker has queued for the original arrives."""
    if not (copy / FILE_NAME).is_file():
        raise InputError(f"{copy}: there is no journal in it. Give the folder that `backup` wrote with --from.")
    verdict = copy_store(copy / FILE_NAME, data, as_original)
    log.info("Restored %s to %s. %s Do not serve the original beside it.", copy, data, _counts(verdict))


def identity(
    data: DataFolder = Path("ultradian-data"),
    new: Annotated[bool, Option("--new", help="Give it a new one first, as a copy made by hand needs.")] = False,
) -> None:
    """Show the store's identity, by which the MQTT broker knows the service."""
    if new:
        renew_identity(journal_in(data))
    with closing(SqliteJournal(data, writable=False)) as journal:
        print(journal.identity)


def check(
    data: DataFolder = Path("ultradian-data"),
    salvage: Annotated[
        Path | None, Option(metavar="NEW", help="Save all that is sound to this folder, to take the store's place.")
    ] = None,
) -> None:
    """Verify a store without changing it. Exits with 1 if it is damaged."""
    path = journal_in(data)
    if salvage:
        check_is_free(salvage)
    verdict = verify(path)
    print(f"{data} is damaged:" if verdict.findings else f"{data} is sound. {_counts(verdict)}")
    for finding in verdict.findings:
        print(f"  {finding}")
    if verdict.is_partial:
        print("It is a worker's replica, and lacks some raw input. `backup` makes a whole copy of it.")
        print(f"To make it whole itself: {how_to_complete(data)}")
    if salvage:
        _salvage(path, salvage, bool(verdict.findings) or verdict.is_partial)
    elif verdict.findings:
        print("Stop the service, and save the rest by adding --salvage NEW.")
    if verdict.findings:
        raise Exit(1)


def _salvage(path: Path, folder: Path, has_losses: bool) -> None:
    report = []
    with held_still(path.parent):
        if has_losses:
            report = salvage(path, folder)
        else:
            copy_store(path, folder, lambda _: {})
    print(f"Salvaged to {folder}. Serve it in place of {path.parent}, and never beside it.")
    for line in report or ["Nothing was found to be lost."]:
        print(f"  {line}")


def migrate(
    config: Annotated[Path, Argument(metavar="CONFIG.toml")], data: DataFolder = Path("ultradian-data")
) -> None:
    """Copy a stopped service's store to the NATS JetStream that the configuration names."""
    nats = _nats_of("migrate", config)
    asyncio.run(migration.migrate(data, nats))


def fetch(config: Annotated[Path, Argument(metavar="CONFIG.toml")], data: DataFolder = Path("ultradian-data")) -> None:
    """Make a stopped worker's folder, or an empty one, a whole store from the configuration's NATS JetStream."""
    nats = _nats_of("fetch", config)
    asyncio.run(fetching.fetch(data, nats))
    log.info("%s now has all that JetStream holds of %r.", data, nats.name)


def _nats_of(command: str, config: Path) -> NatsConfig:
    require(command, "nats")
    nats = Config.load(config).nats
    if not nats.servers:
        raise InputError(f"{config}: it names no NATS server. Add servers under [nats].")
    return nats
