"""The commands that look after a store."""

from ultradian.cli.commands.store import delete, upkeep

COMMANDS = (upkeep.backup, upkeep.restore, upkeep.identity, upkeep.check, upkeep.migrate, upkeep.fetch, delete.delete)
