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
COOKIE_S = 30 * 86400
_LARGEST_REQUEST_BYTES = 32_768
_MOST_LENGTH_DIGITS = 9
_MOST_EXPIRY_DIGITS = 12
_POLICY_VIOLATION = 1008  # a websocket's close code
_OPEN_PATHS = ("/healthz", "/login", "/logout")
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
    """The secret of each role. With none, anyone who can reach the service may do anything."""

    by_role: dict[Role, str]

    @classmethod
    def from_environment(cls, host: str) -> Tokens:
        """Refuses to leave open a service on a `host` that other machines can reach."""
        full = os.environ.get("ULTRADIAN_TOKEN")
        read = os.environ.get("ULTRADIAN_READ_TOKEN")
        if not full and (read or not is_loopback(host)):
            why = "ULTRADIAN_READ_TOKEN is set" if read else f"the host {host!r} can be reached from other machines"
            raise InputError(f"{why}, so a token is needed. Set ULTRADIAN_TOKEN to a long random text.")
        roles: dict[Role, str | None] = {"full": full, "read": read}
        return cls({role: token for role, token in roles.items() if token})

    def role_of(self, offered: str) -> Role | None:
        """The role whose token this is."""
        given = offered.encode(errors="replace")
        for role, token in self.by_role.items():
            if hmac.compare_digest(token.encode(), given):
                return role
        return None

    def cookie(self, role: Role, expires: int) -> str:
        """Proves the token without holding it, and outlives a restart."""
        proof = hmac.new(self.by_role[role].encode(), f"{role}.{expires}".encode(), hashlib.sha256)
        return f"{expires}.{proof.hexdigest()}"

    def role(self, connection: HTTPConnection) -> Role | None:
        """The caller's role, by its bearer token or else its cookie."""
        if not self.by_role:
            return "full"
        scheme, _, offered = connection.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return self.role_of(offered.strip())
        return self._role_of_cookie(connection.cookies.get(COOKIE, ""))

    def _role_of_cookie(self, cookie: str) -> Role | None:
        expires = cookie.partition(".")[0][:_MOST_EXPIRY_DIGITS]
        if not (cookie.isascii() and expires.isdigit() and int(expires) > time.time()):
            return None
        for role in self.by_role:
            if hmac.compare_digest(self.cookie(role, int(expires)), cookie):
                return role
        return None


class Gate:
    """Middleware that is closed by default: a new route is guarded without anyone having to remember it.

    It leaves the caller's `role` in the request's scope, with `locked`, which says whether there are tokens at all.
    """

    def __init__(self, app: ASGIApp, tokens: Tokens, server: ServerConfig, report: Callable[[str, str], None]) -> None:
        self._app = app
        self._tokens = tokens
        self._server = server
        self._report = report

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                given = {name for name, _ in message["headers"]}
                missing = [(name, value) for name, value in _HEADERS if name not in given]
                message["headers"] = [*message["headers"], *missing]
            await send(message)

        refusal = self._refusal(HTTPConnection(scope))
        if refusal is None:
            await self._app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": _POLICY_VIOLATION})
        else:
            await refusal(scope, receive, send_with_headers)

    def _refusal(self, connection: HTTPConnection) -> Response | None:
        """The answer to a request that may not pass."""
        host = connection.headers.get("host", "")
        if not self._knows_host(host):
            return _refuse(403, "this Host is not served. Add its name to server.allowed_hosts.")
        if not self._knows_origin(connection.headers.get("origin"), host):
            return _refuse(403, "pages from this Origin may not call. Add it to server.allowed_origins.")
        if not _is_small(connection):
            cause = f"a query or body must state its length, and be at most {_LARGEST_REQUEST_BYTES} bytes."
            self._report("HTTP", cause)
            return _refuse(413, cause)
        path = connection.scope["path"]
        if path in _OPEN_PATHS or path.startswith("/static/"):
            return None
        return self._refusal_by_role(connection)

    def _refusal_by_role(self, connection: HTTPConnection) -> Response | None:
        scope = connection.scope
        role = self._tokens.role(connection)
        scope["role"] = role
        scope["locked"] = bool(self._tokens.by_role)
        only_reads = scope.get("method", "GET") in ("GET", "HEAD")
        if role is None and only_reads and scope["path"] == "/":
            return RedirectResponse("login", 303)
        if role is None:
            return _refuse(401, "send Authorization: Bearer TOKEN, or log in.", {"WWW-Authenticate": "Bearer"})
        if role != "full" and not only_reads:
            return _refuse(403, "this token may only read.")
        return None

    def _knows_origin(self, origin: str | None, host: str) -> bool:
        """Only browsers send an Origin. It must be the service's own, or one that is allowed."""
        return origin is None or origin.partition("://")[2] == host or origin in self._server.allowed_origins

    def _knows_host(self, host: str) -> bool:
        """A page elsewhere can point its own name at this machine, and then only the Host gives it away."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        server = self._server
        allowed_hosts = [allowed.lower() for allowed in server.allowed_hosts]
        if is_loopback(name) or name == server.host or name in allowed_hosts:
            return True
        # On the network a token guards the service, and any name will do unless some are listed.
        return not is_loopback(server.host) and not allowed_hosts


def _is_small(connection: HTTPConnection) -> bool:
    """Whether the query and the body are known to be within the limit, before any of the body is read."""
    length = connection.headers.get("content-length", "0")
    if "transfer-encoding" in connection.headers or len(length) > _MOST_LENGTH_DIGITS:
        return False
    return max(int(length), len(connection.scope["query_string"])) <= _LARGEST_REQUEST_BYTES


def _refuse(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": detail}, status, headers)
