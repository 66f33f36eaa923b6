"""A small client for a running monitor."""

import json
import logging
import os
import ssl
import time
import urllib.parse
import urllib.request
from collections.abc import Iterator, Sequence
from http import HTTPStatus
from urllib.error import HTTPError

import msgspec
from websockets.exceptions import ConnectionClosed, InvalidHandshake, InvalidStatus
from websockets.sync.client import connect

from ultradian.errors import InputError, quoted
from ultradian.updates import CLASSES, Update
lazy from ultradian.online.registry import update_classes

log = logging.getLogger(__name__)

_BAD_QUERY = 1008  # the code with which the monitor closes a websocket that it cannot serve
_ANSWER_TIMEOUT_S = 10
_FIRST_WAIT_S = 0.1
_LONGEST_WAIT_S = 5.0


def follow(
    url: str,
    subject: str,
    *,
    kinds: Sequence[str] = (),
    after: int | None = None,
    token: str | None = None,
    tls: ssl.SSLContext | None = None,
) -> Iterator[Update]:
    """Yield a subject's updates from a running monitor, for ever.

    It reconnects by itself, and neither misses nor repeats an update. The updates of a laboratory's own measure are
    yielded if its package is installed here too. Other unknown kinds are left out, with a warning in the log.

    Parameters
    ----------
    url : str
        The dashboard's address, such as ``"http://127.0.0.1:8765"``.
    subject : str
        Whose updates. The subject need not exist yet.
    kinds : sequence of str, optional
        Only updates of these kinds. By default, all.
    after : int, optional
        Begin with the stored updates after this ``seq``. By default, begin with the next live one.
    token : str, optional
        By default, the environment's ULTRADIAN_READ_TOKEN, or else its ULTRADIAN_TOKEN.
    tls : ssl.SSLContext, optional
        For a monitor whose certificate the system does not trust.

    Yields
    ------
    Update
        In the order of ``seq``.

    Raises
    ------
    InputError
        If the monitor refuses the token or the query.

    Examples
    --------
    Nothing connects until the loop asks for an update.

    >>> import ultradian
    >>> stages = ultradian.follow("http://127.0.0.1:8765", "bed1", kinds=["stage"])
    >>> for update in stages:  # doctest: +SKIP
    ...     print(update.time, update.stage)
    """
    token = token or os.environ.get("ULTRADIAN_READ_TOKEN") or os.environ.get("ULTRADIAN_TOKEN")
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    base = url.rstrip("/")
    if not base.startswith(("http://", "https://")):
        raise InputError(f"{url!r} is not the monitor's address. Write it as http://127.0.0.1:8765")
    websocket_url = base.replace("http", "ws", 1) + "/ws"
    unknown_kinds: set[str] = set()
    wait_s = 0.0
    while True:
        time.sleep(wait_s)
        wait_s = min(_LONGEST_WAIT_S, 2 * wait_s + _FIRST_WAIT_S)
        try:
            if after is None:
                after = _latest_seq(base, subject, headers, tls)
            query = urllib.parse.urlencode({"subject": subject, "kind": kinds, "after": after}, doseq=True)
            with connect(f"{websocket_url}?{query}", additional_headers=headers, ssl=tls) as socket:
                for text in socket:
                    fields = json.loads(text)
                    wait_s = 0.0
                    after = fields["seq"]
                    kind = fields["kind"]
                    update_class = _class_of(kind)
                    if update_class:
                        yield msgspec.convert(fields, update_class)
                    elif kind not in unknown_kinds:
                        unknown_kinds.add(kind)
                        log.warning("Leaving out updates of kind %s. Install their measure here too.", quoted(kind))
        except (OSError, InvalidHandshake, ConnectionClosed) as error:
            _raise_if_refused(error, url)
            log.warning("No connection to %s (%s). Trying again.", url, error)


def _latest_seq(base: str, subject: str, headers: dict[str, str], tls: ssl.SSLContext | None) -> int:
    """The number of the subject's latest update, or 0 if it has none."""
    request = urllib.request.Request(f"{base}/api/subjects", headers=headers)
    with urllib.request.urlopen(request, timeout=_ANSWER_TIMEOUT_S, context=tls) as answer:
        subjects = json.load(answer)
    return next((item["seq"] for item in subjects if item["subject"] == subject), 0)


def _class_of(kind: str) -> type[Update] | None:
    if kind in CLASSES:
        return CLASSES[kind]
    return update_classes().get(kind)


def _raise_if_refused(error: Exception, url: str) -> None:
    """Trying again is of no use when the monitor has refused the token or the query."""
    status = None
    if isinstance(error, HTTPError):
        status = error.code
    elif isinstance(error, InvalidStatus):
        status = error.response.status_code
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        raise InputError(f"{url} refuses this client. Check the token.") from None
    if isinstance(error, ConnectionClosed) and error.rcvd and error.rcvd.code == _BAD_QUERY:
        raise InputError(error.rcvd.reason) from None
