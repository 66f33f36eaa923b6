"""The messages of sd_notify(3), by which systemd knows that the service is ready and still alive."""

import os
import socket
from contextlib import suppress


def tell_systemd(state: str) -> None:
    """Such as `READY=1`. It does nothing unless systemd has started the service with `Type=notify`."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address or not hasattr(socket, "AF_UNIX"):
        return
    if address.startswith("@"):  # a name in Linux's abstract namespace
        address = f"\0{address[1:]}"
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:  # systemd acts on silence
        channel.setblocking(False)
        channel.sendto(state.encode(), address)
