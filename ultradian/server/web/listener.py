"""The web server: its socket, its TLS files, and how uvicorn is set up."""

import contextlib
import logging
import socket
import ssl
from collections.abc import Iterator
from typing import NamedTuple

import uvicorn
from fastapi import FastAPI

from ultradian.errors import InputError
from ultradian.server.config import Config, ServerConfig
from ultradian.server.web.access import is_loopback
from ultradian.server.web.frames import FramesProtocol

log = logging.getLogger(__name__)

_WAITING_CONNECTIONS = 1024
_LARGEST_CLIENT_MESSAGE_BYTES = 4096  # a websocket client has nothing to say
_STOP_WAIT_S = 2  # for requests that are being answered
_LOOPBACK_OF_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class TlsFiles(NamedTuple):
    """The paths of the PEM files for HTTPS, which may be one file."""

    certificate: str
    key: str


class WebServer(uvicorn.Server):
    """uvicorn, with signals left to the service."""

    def __init__(self, app: FastAPI, tls: TlsFiles | None) -> None:
        options = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            lifespan="off",
            ws=FramesProtocol,
            ws_max_size=_LARGEST_CLIENT_MESSAGE_BYTES,
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=_STOP_WAIT_S,
            ssl_certfile=tls.certificate if tls else None,
            ssl_keyfile=tls.key if tls else None,
        )
        super().__init__(options)

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """uvicorn's own raises the signal again on leaving, before the journal is closed."""
        yield


def listen(server: ServerConfig) -> socket.socket:
    """Open the socket here and not in uvicorn, so that a port in use is an error with a remedy."""
    family = socket.AF_INET6 if ":" in server.host else socket.AF_INET
    try:
        listener = socket.create_server((server.host, server.port), family=family, backlog=_WAITING_CONNECTIONS)
    except (OSError, TypeError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (")[0]
        raise InputError(
            f"cannot listen on {server.host}:{server.port}: {cause}. Choose another --port or --host."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def tls_files(config: Config) -> TlsFiles | None:
    """The configured files, once they are known to load. None for plain HTTP."""
    server = config.file.server
    if not (server.tls_cert or server.tls_key):
        if not is_loopback(server.host):
            log.warning("Tokens and data cross the network unencrypted. Set server.tls_cert and server.tls_key.")
        return None
    certificate = str(config.folder / (server.tls_cert or ""))
    key = str(config.folder / server.tls_key) if server.tls_key else certificate
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"server.tls_cert, server.tls_key: cannot load {certificate} and {key}: {error}. Give PEM files."
        ) from None
    return TlsFiles(certificate, key)


def dashboard_address(host: str, port: int, has_tls: bool) -> str:
    """Where a browser on this machine finds the dashboard."""
    scheme = "https" if has_tls else "http"
    host = _LOOPBACK_OF_ANY_ADDRESS.get(host, host)
    if ":" in host:
        host = f"[{host}]"
    return f"{scheme}://{host}:{port}/"
