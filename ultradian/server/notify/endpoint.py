"""One HTTP request to an address from the configuration. The address may be a secret, so no message holds any of it."""

import base64
import contextlib
import time
import urllib.error
import urllib.request
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from ultradian.errors import InputError

_LONGEST_RETRY_AFTER_S = 3600.0
_PASSING_STATUSES = (408, 429)  # beside all from 500 on
_URL_CHARACTERS = "!#$%&'()*+,/:;=?@[]~"


class Failure(NamedTuple):
    """Why a request was not taken."""

    cause: str
    may_pass: bool  # so another try is worth while
    retry_after_s: float = 0.0
    timed_out: bool = False


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow one with an empty GET, and call that a success."""

    def redirect_request(self, *_: Any) -> None:
        return None


class Endpoint:
    """A `user:password@` in the address is sent as basic authentication."""

    def __init__(self, name: str, address: str) -> None:
        self.name = name
        try:
            parts = urlsplit(address.strip())
            is_address = parts.scheme in ("http", "https") and parts.port != 0 and bool(parts.hostname)
            host = parts.netloc.rpartition("@")[2].encode("idna").decode()
        except ValueError:
            is_address = False
        if not is_address or " " in host:
            raise InputError(
                f"{name}: its address is not of the form https://HOST/PATH. "
                "In a password, write /, ? and # as %2F, %3F and %23."
            )
        self._url = quote(parts._replace(netloc=host).geturl(), safe=_URL_CHARACTERS)
        self._headers = {}
        if parts.username is not None:
            credentials = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
            self._headers["Authorization"] = f"Basic {base64.b64encode(credentials.encode()).decode()}"

    def call(self, body: bytes | None, headers: dict[str, str], timeout_s: float) -> Failure | None:
        """A POST, or with no body a GET."""
        request = urllib.request.Request(self._url, body, self._headers | headers)
        try:
            with contextlib.closing(urllib.request.build_opener(_NoRedirects).open(request, timeout=timeout_s)):
                return None
        except urllib.error.HTTPError as error:
            may_pass = error.code >= 500 or error.code in _PASSING_STATUSES
            return Failure(f"status {error.code}", may_pass, retry_after_s(error.headers.get("Retry-After")))
        except TimeoutError:  # one while connecting comes wrapped in URLError
            return Failure(f"no answer in {timeout_s:g} s", may_pass=True, timed_out=True)
        except (OSError, HTTPException, ValueError) as error:
            return Failure(type(getattr(error, "reason", error)).__name__, may_pass=not isinstance(error, ValueError))


def retry_after_s(header: str | None) -> float:
    """The header is a number of seconds or a date."""
    text = (header or "").strip()
    try:
        wait_s = int(text) if text.isdecimal() else parsedate_to_datetime(text).timestamp() - time.time()
    except ValueError, OverflowError:
        return 0.0
    return min(max(wait_s, 0.0), _LONGEST_RETRY_AFTER_S)
