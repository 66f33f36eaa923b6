"""The command `ultradian delete`."""

import json
import logging
import os
import sys
import time
from pathlib import Path
from typing import Annotated, Any
lazy from urllib.error import HTTPError
lazy from urllib.parse import quote
lazy from urllib.request import Request, urlopen

from typer import Argument, Option, prompt

from ultradian.errors import InputError, quoted
lazy from ultradian.server.admin.deleting import NOT_REACHED, delete_from_folder

log = logging.getLogger(__name__)

_ANSWER_TIMEOUT_S = 60.0
_POLL_S = 1.0


def delete(
    subject: Annotated[str, Argument(metavar="SUBJECT")],
    data: Annotated[Path | None, Option(metavar="DIR", help="A stopped service's data folder, or a backup.")] = None,
    url: Annotated[
        str | None, Option(metavar="http://HOST:PORT", help="A running monitor. It uses ULTRADIAN_TOKEN.")
    ] = None,
    confirm: Annotated[
        str | None, Option(metavar="SUBJECT", help="The name again. Without it, you are asked to type it.")
    ] = None,
) -> None:
    """Erase all of a subject's data for good, as when a participant withdraws."""
    if (data is None) == (url is None):
        raise InputError("give either --url, for a monitor that runs, or --data, for a folder that none is using.")
    if confirm is None and sys.stdin.isatty():
        confirm = prompt(f"This erases all data of {quoted(subject)}, and cannot be undone. Type its name", err=True)
    if confirm != subject:
        raise InputError(f"nothing was deleted. Repeat the subject's name, {quoted(subject)}, with --confirm.")
    if data is None:
        not_reached = _delete_through_monitor(str(url), subject)
    else:
        delete_from_folder(data, subject)
        not_reached = [*NOT_REACHED]
    print(f"The data of {quoted(subject)} are erased. This has not reached:")
    for place in not_reached:
        print(f"  {place}")


def _delete_through_monitor(url: str, subject: str) -> list[str]:
    """Waits until all is erased, and gives what that has not reached."""
    if not url.startswith(("http://", "https://")):
        raise InputError(f"--url: {quoted(url)} is not the monitor's address. Write it as http://127.0.0.1:8765")
    address = f"{url.rstrip('/')}/api/subjects/{quote(subject, safe='')}"
    answer = _call(f"{address}/delete", json.dumps({"confirm": subject}).encode())
    if answer["state"] != "erased":
        log.info("The subject is deleted. The monitor goes on erasing its data, even if you stop waiting.")
    while answer["state"] != "erased":
        time.sleep(_POLL_S)
        answer = _call(f"{address}/deletion", None)
    return list(answer["not_reached"])


def _call(address: str, body: bytes | None) -> Any:
    """A POST, or with no body a GET."""
    request = Request(address, body, {"Content-Type": "application/json"})
    if token := os.environ.get("ULTRADIAN_TOKEN"):
        request.add_unredirected_header("Authorization", f"Bearer {token}")
    try:
        with urlopen(request, timeout=_ANSWER_TIMEOUT_S) as answer:
            return json.load(answer)
    except HTTPError as error:
        is_ours = error.headers.get_content_type() == "application/json"
        cause = json.load(error).get("detail") if is_ours else error.reason
        raise InputError(f"--url: the answer is {error.code}: {cause}") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"--url: no monitor answers: {error}. If it is stopped, give its folder with --data."
        ) from None
