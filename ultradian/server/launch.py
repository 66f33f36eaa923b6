"""Chooses the kind of service that a configuration asks for."""

from ultradian.extras import require
from ultradian.server.config import Config
from ultradian.server.service import Service
lazy from ultradian.server.cluster.worker import Worker


def new_service(config: Config) -> Service:
    """One process on its own, or with `[nats]` a worker among others."""
    if not config.nats.servers:
        return Service(config)
    require("[nats]", "nats")
    return Worker(config)
