"""How live sources hand packets to the service."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import msgspec

from ultradian.stream.packets import Packet, Samples, Species


class Sender(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a sender may say of its subject. The configuration has the last word."""

    species: Species | None = None
    simulated: bool = False


@dataclass(slots=True)
class Delivery:
    """One packet for a subject, or no packet and only a callback that must wait its turn.

    Both callbacks run on the event loop. `on_stored` is called once this delivery and every earlier one are on disk.
    `on_analysed` is called once this one and the subject's earlier ones have been through its pipeline too.
    """

    subject: str
    packet: Packet | None
    sender: Sender = Sender()  # noqa: RUF009 (frozen)
    retained: bool = False
    dedup_key: int | None = None  # the same again when a broker sends this very message again
    redelivered: bool = False
    on_stored: Callable[[], None] | None = None
    on_analysed: Callable[[], None] | None = None

    @property
    def size_bytes(self) -> int:
        return self.packet.values.nbytes if isinstance(self.packet, Samples) else 0

    @property
    def is_kept_by_broker(self) -> bool:
        """Whether it comes again unless it is acknowledged. Then its key holds an MQTT packet identifier."""
        return self.dedup_key is not None and (self.dedup_key >> 32) & 0xFFFF != 0


class Receiver(Protocol):
    def deliver(self, delivery: Delivery) -> None:
        """Never blocks. Deliveries are stored in this order."""

    def has_room(self, most: int = ...) -> bool:
        """False while sources that can wait should."""

    def refuse(self, origin: str, cause: str) -> None:
        """Report input that cannot be used."""

    def set_aside(self, origin: str, content: bytes, error: Exception) -> None:
        """Report and keep a message that met a fault of ours."""
