"""Websocket frames that are made once for all clients, and written many at a time.

ASGI sends one message a call, each with its own system call. Only this file reaches into uvicorn.
"""

from typing import Any

from uvicorn.protocols.utils import ClientDisconnected
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol


def text_frame(text: str) -> bytes:
    """As RFC 6455 has a server send it: final, with no mask and no compression."""
    content = text.encode()
    if len(content) < 126:
        return b"\x81%c%b" % (len(content), content)
    mark, width = (126, 2) if len(content) < 1 << 16 else (127, 8)
    return b"\x81%c%b%b" % (mark, len(content).to_bytes(width), content)


class FramesProtocol(WebSocketsSansIOProtocol):
    """Also takes a `websocket.send` message with whole `frames`."""

    async def send(self, message: Any) -> None:
        if "frames" not in message:
            await super().send(message)
            return
        await self.writable.wait()
        if self.close_sent or self.transport.is_closing():
            raise ClientDisconnected
        self.transport.write(message["frames"])
