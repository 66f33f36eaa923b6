"""Who may ask: tokens, the login cookie, and Host and Origin checks. Every request passes here."""

import hashlib
import hmac
import ipaddress
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal
from urllib.parse import urlsplit

from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ultradian.errors import InputError
from ultradian.server.config import ServerConfig

Role = Literal["full", "read"]
COOKIE = "ultradian"
_LARGEST_REQUEST = 32_768
COOKIE_S = 30 * 86400
_POLICY = b"default-src 'self'; script-src 'self'; frame-ancestors 'none'; base-uri 'none'"
_HEADERS = [
    (b"content-security-policy", _POLICY),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-cache"),
]


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@dataclass(frozen=True, repr=False)
class Tokens:
    by_role: dict[Role, str]

    @classmethod
    def from_environment(cls, host: str) -> "Tokens":
        full = os.environ.get("ULTRADIAN_TOKEN")
        read = os.environ.get("ULTRADIAN_READ_TOKEN")
        if not full and (read or not is_loopback(host)):
            why = "ULTRADIAN_READ_TOKEN is set" if read else f"the host {host!r} can be reached from other machines"
            raise InputError(f"{why}, so a token is needed. Set ULTRADIAN_TOKEN to a long random text.")
        roles: dict[Role, str | None] = {"full": full, "read": read}
        return cls({role: token for role, token in roles.items() if token})

    def role_of(self, offered: str) -> Role | None:
        given = offered.encode(errors="replace")
        return next((role for role, token in self.by_role.items() if hmac.compare_digest(token.encode(), given)), None)

    def cookie(self, role: Role, expires: int) -> str:
        """Proves the token without holding it, and outlives a restart."""
        proof = hmac.new(self.by_role[role].encode(), f"{role}.{expires}".encode(), hashlib.sha256)
        return f"{expires}.{proof.hexdigest()}"

    def role(self, connection: HTTPConnection) -> Role | None:
        if not self.by_role:
            return "full"
        scheme, _, offered = connection.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return self.role_of(offered.strip())
        cookie = connection.cookies.get(COOKIE, "")
        expires = cookie.partition(".")[0][:12]
        if not (cookie.isascii() and expires.isdigit() and int(expires) > time.time()):
            return None
        return next(
            (role for role in self.by_role if hmac.compare_digest(self.cookie(role, int(expires)), cookie)), None
        )


class Gate:
    """Closed by default: a new route is guarded without anyone having to remember it."""

    def __init__(self, app: ASGIApp, tokens: Tokens, server: ServerConfig, refuse: Callable[[str, str], None]) -> None:
        self._report = refuse
        self._app = app
        self._tokens = tokens
        self._server = server

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                given = {name for name, _ in message["headers"]}
                message["headers"] = [*message["headers"], *(pair for pair in _HEADERS if pair[0] not in given)]
            await send(message)

        refusal = self._refusal(HTTPConnection(scope))
        if refusal and scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await (refusal or self._app)(scope, receive, send_with_headers)

    def _refusal(self, connection: HTTPConnection) -> Response | None:
        path = connection.scope["path"]
        headers = connection.headers
        server = self._server
        changes = connection.scope.get("method", "GET") not in ("GET", "HEAD")
        host = headers.get("host", "")
        origin = headers.get("origin")
        if not self._knows_host(host):
            return _refuse(403, "this Host is not served. Add its name to server.allowed_hosts.")
        if origin is not None and origin.partition("://")[2] != host and origin not in server.allowed_origins:
            return _refuse(403, "pages from this Origin may not call. Add it to server.allowed_origins.")
        length = headers.get("content-length", "0")
        if (
            "transfer-encoding" in headers
            or len(length) > 9
            or max(int(length), len(connection.scope["query_string"])) > _LARGEST_REQUEST
        ):
            self._report(
                "HTTP", cause := f"a query or body must state its length, and be at most {_LARGEST_REQUEST} bytes."
            )
            return _refuse(413, cause)
        if path in ("/healthz", "/login", "/logout") or path.startswith("/static/"):
            return None
        role = connection.scope["role"] = self._tokens.role(connection)
        connection.scope["locked"] = bool(self._tokens.by_role)
        if role is None and path == "/" and not changes:
            return RedirectResponse("login", 303)
        if role is None:
            return _refuse(401, "send Authorization: Bearer TOKEN, or log in.", {"WWW-Authenticate": "Bearer"})
        return _refuse(403, "this token may only read.") if changes and role != "full" else None

    def _knows_host(self, host: str) -> bool:
        """A page elsewhere can point its own name at this machine, and then only the Host gives it away."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        server = self._server
        if is_loopback(name) or name in (server.host, *(allowed.lower() for allowed in server.allowed_hosts)):
            return True
        return not is_loopback(server.host) and not server.allowed_hosts


def _refuse(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": detail}, status, headers)
