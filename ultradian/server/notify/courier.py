"""Takes one alert to one webhook, in that webhook's format, and keeps trying."""

import html
import json
import threading
import time
from collections.abc import Callable
from typing import Any

from ultradian.errors import InputError
from ultradian.server.config import Webhook
from ultradian.server.faults import Fault
from ultradian.server.notify.endpoint import Endpoint
from ultradian.server.notify.silences import Silences
from ultradian.server.problems import Problems

_SEVERITIES = ("info", "warning", "critical")
_NTFY_PRIORITIES = {"info": "3", "warning": "4", "critical": "5"}
_NTFY_LOW_PRIORITY = "2"
_FIRST_RETRY_S = 0.5
_LONGEST_RETRY_S = 60.0
_FIRST_TIMEOUT_S = 30.0  # an endpoint that answers late has had the alert, so each further try waits longer
_LONGEST_TIMEOUT_S = 240.0
_STUCK_AFTER_S = 30.0


def webhook_endpoint(number: int, hook: Webhook) -> Endpoint:
    if not hook.address:
        raise InputError(f"webhook {number}: set the environment variable {hook.url_env} to its http(s) address.")
    return Endpoint(f"webhook {number}", hook.address)


def request_for(hook: Webhook, text: str) -> tuple[bytes, dict[str, str]]:
    """The body and the headers. Users' text goes in the body only."""
    alert = json.loads(text)
    words = f"{alert['subject']}: {alert['name']} is {alert['state']}. {alert['message']}"
    if alert.get("old_data"):
        words += " This is about old data."
    headers = {"Content-Type": "application/json", "Idempotency-Key": f"{alert['id']}-{alert['state']}"}
    if hook.format == "ntfy":
        priority = _NTFY_PRIORITIES[alert["severity"]] if alert["state"] == "firing" else _NTFY_LOW_PRIORITY
        ntfy_headers = {"Title": "Ultradian", "Priority": priority, "Content-Type": "text/plain; charset=utf-8"}
        return words.encode(), headers | ntfy_headers
    if hook.format == "slack":
        return json.dumps({"text": html.escape(words, quote=False), "mrkdwn": False}).encode(), headers
    return text.encode(), headers


class Courier:
    """`deliver` blocks, and is for one thread. `fault` and `stop` are for any."""

    def __init__(self, number: int, hook: Webhook, silences: Silences, problems: Problems) -> None:
        self._endpoint = webhook_endpoint(number, hook)
        self._hook = hook
        self._silences = silences
        self._problems = problems
        self._stopping = threading.Event()
        self._timeout_s = _FIRST_TIMEOUT_S
        self._trying_since: float | None = None
        self._last_failure = "no answer"
        self._refusal: str | None = None  # of the last alert, if it was given up

    def stop(self) -> None:
        self._stopping.set()

    @property
    def fault(self) -> Fault | None:
        """The alert about this reaches the dashboard and the other webhooks."""
        name = self._endpoint.name
        since = self._trying_since
        if since is not None and time.monotonic() - since > _STUCK_AFTER_S:
            message = f"Alerts are not getting through to {name} ({self._last_failure}). They wait, in order."
        elif self._refusal:
            message = f"An alert was refused by {name} ({self._refusal}), and is not sent again. Check its address."
        else:
            return None
        return Fault(f"{name.replace(' ', '-')}-failing", "critical", message)

    def deliver(self, text: str, is_withdrawn: Callable[[], bool] = lambda: False) -> bool:
        """Returns once the alert has been taken, refused for good or found to be unwanted. False if stopped first."""
        alert = json.loads(text)
        wait_s = _FIRST_RETRY_S
        self._trying_since = time.monotonic()
        self._last_failure = "no answer"
        try:
            while self._is_wanted(alert) and not is_withdrawn():
                failure = self._endpoint.call(*request_for(self._hook, text), self._timeout_s)
                if failure is None:
                    self._refusal = None
                    break
                self._last_failure = failure.cause
                outlook = " Trying again." if failure.may_pass else ""
                self._problems.add(self._endpoint.name, f"an alert was not taken: {failure.cause}.{outlook}")
                if not failure.may_pass:
                    self._refusal = failure.cause
                    break
                if failure.timed_out:
                    self._timeout_s = min(2 * self._timeout_s, _LONGEST_TIMEOUT_S)
                if self._stopping.wait(max(wait_s, failure.retry_after_s)):
                    return False
                wait_s = min(2 * wait_s, _LONGEST_RETRY_S)
            return True
        finally:
            self._trying_since = None

    def _is_wanted(self, alert: dict[str, Any]) -> bool:
        is_grave_enough = _SEVERITIES.index(alert["severity"]) >= _SEVERITIES.index(self._hook.min_severity)
        if not is_grave_enough or self._silences.covers(alert["subject"], alert["name"]):
            return False
        if alert.get("old_data") and not self._hook.old_data:
            message = (
                f"alerts about old data of {alert['subject']!r} are not sent. "
                "If the data are live, set the sender's clock. To send such alerts too, set old_data = true."
            )
            self._problems.tell(self._endpoint.name, message)
            return False
        return True
