"""A small client for a running monitor."""

import json
import logging
import os
import ssl
import time
import urllib.parse
import urllib.request
from collections.abc import Iterator, Sequence
from urllib.error import HTTPError

import msgspec
from websockets.exceptions import ConnectionClosed, InvalidHandshake, InvalidStatus
from websockets.sync.client import connect

from ultradian.errors import InputError
from ultradian.updates import CLASSES, Update

log = logging.getLogger(__name__)

_REFUSED = 1008


def follow(
    url: str,
    subject: str,
    *,
    kinds: Sequence[str] = (),
    after: int | None = None,
    token: str | None = None,
    tls: ssl.SSLContext | None = None,
) -> Iterator[Update]:
    """A subject's updates, for ever, from now on or from after a `seq`. It reconnects, and misses and repeats none.

    `url` is the dashboard's address. `token` defaults to ULTRADIAN_READ_TOKEN or ULTRADIAN_TOKEN.
    """
    token = token or os.environ.get("ULTRADIAN_READ_TOKEN") or os.environ.get("ULTRADIAN_TOKEN")
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    base = url.rstrip("/")
    wait_s = 0.0
    if not base.startswith(("http://", "https://")):
        raise InputError(f"{url!r} is not the monitor's address. Write it as http://127.0.0.1:8765")
    while True:
        time.sleep(wait_s)
        wait_s = min(5.0, 2 * wait_s + 0.1)
        try:
            if after is None:
                request = urllib.request.Request(f"{base}/api/subjects", headers=headers)
                with urllib.request.urlopen(request, timeout=10, context=tls) as answer:
                    after = next((item["seq"] for item in json.load(answer) if item["subject"] == subject), 0)
            query = urllib.parse.urlencode({"subject": subject, "kind": kinds, "after": after}, doseq=True)
            with connect(f"ws{base[4:]}/ws?{query}", additional_headers=headers, ssl=tls) as socket:
                for text in socket:
                    fields = json.loads(text)
                    wait_s = 0.0
                    after = fields["seq"]
                    if fields["kind"] in CLASSES:  # a newer monitor may have more
                        yield msgspec.convert(fields, CLASSES[fields["kind"]])
        except (OSError, InvalidHandshake, ConnectionClosed) as error:
            status = (
                error.code
                if isinstance(error, HTTPError)
                else error.response.status_code
                if isinstance(error, InvalidStatus)
                else 0
            )
            if status in (401, 403):
                raise InputError(f"{url} refuses this client. Check the token.") from None
            if isinstance(error, ConnectionClosed) and error.rcvd and error.rcvd.code == _REFUSED:
                raise InputError(error.rcvd.reason) from None
            log.warning("No connection to %s (%s). Trying again.", url, error)
