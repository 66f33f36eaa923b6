"""Websocket frames that are made once for all clients, and written many at a time.

ASGI sends one message a call, each framed anew and with its own system call. With 500 subjects and 100 clients
(`python -m benchmarks.load 500 --clients 100 --history 0 --seconds 36`), the service took 22.3 s of CPU that way and
8.7 s this way. With one client it took 7.6 s and 7.0 s.

The price is a subclass of uvicorn's protocol, which is no public interface, so uvicorn's version is bounded.
"""

import struct
from typing import Any

from uvicorn.protocols.utils import ClientDisconnected
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

_FINAL_TEXT_FRAME = 0x81
_LENGTH_IN_2_BYTES = 126
_LENGTH_IN_8_BYTES = 127


def text_frame(text: str) -> bytes:
    """As RFC 6455, section 5.2, has a server send it: final, with no mask and no compression."""
    content = text.encode()
    length = len(content)
    if length < _LENGTH_IN_2_BYTES:
        header = struct.pack("!BB", _FINAL_TEXT_FRAME, length)
    elif length < 2**16:
        header = struct.pack("!BBH", _FINAL_TEXT_FRAME, _LENGTH_IN_2_BYTES, length)
    else:
        header = struct.pack("!BBQ", _FINAL_TEXT_FRAME, _LENGTH_IN_8_BYTES, length)
    return header + content


class FramesProtocol(WebSocketsSansIOProtocol):
    """Also takes a `websocket.send` message with whole `frames`."""

    async def send(self, message: Any) -> None:
        if "frames" not in message:
            await super().send(message)
            return
        await self.writable.wait()  # a slow client's updates pile up in its subscription, where they are counted
        if self.close_sent or self.transport.is_closing():
            raise ClientDisconnected
        self.transport.write(message["frames"])
