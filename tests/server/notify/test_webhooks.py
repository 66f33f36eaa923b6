"""Alerts to a real web server that is slow, busy or wants a password."""

import base64
import json
import threading
import time
from email.utils import formatdate

import pytest

from tests.support.bench import Bench
from tests.support.processes import wait_until
from tests.support.updates import START, alerts, of_kind
from ultradian import InputError, Pipeline
from ultradian.server.config import Webhook
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.server.notify import courier as courier_module
from ultradian.server.notify.courier import Courier
from ultradian.server.notify.endpoint import Endpoint, retry_after_s
from ultradian.server.notify.silences import Silences
from ultradian.server.problems import Problems
from ultradian.stream.packets import Scored
from ultradian.updates import Alert

ALERT = Alert(t=0, subject="a", id="x-1", name="n", state="firing", severity="critical", message="m").to_json()


@pytest.fixture
def new_courier(tmp_path):
    journal = SqliteJournal(tmp_path)
    yield lambda url: Courier(1, Webhook(url=url), Silences(journal), Problems())
    journal.close()


def test_retry_after_is_honoured(hook, new_courier):
    hook.answers = [(429, {"Retry-After": "2"})]
    assert new_courier(hook.url).deliver(ALERT)
    first, second = hook.calls
    assert second.time - first.time >= 2
    assert first.headers["Idempotency-Key"] == second.headers["Idempotency-Key"]


@pytest.mark.parametrize(
    ("header", "seconds"), [("7", 7), ("soon", 0), ("-5", 0), (None, 0), ("9" * 400, 3600), ("²", 0)]
)
def test_any_retry_after_is_a_bounded_wait(header, seconds):
    assert retry_after_s(header) == seconds
    assert retry_after_s(formatdate(time.time() + 1000, usegmt=True)) == pytest.approx(1000, abs=30)


def test_a_slow_endpoint_is_given_longer_and_gets_the_later_alerts(hook, new_courier, monkeypatch):
    monkeypatch.setattr(courier_module, "_FIRST_TIMEOUT_S", 0.3)
    hook.delay_s = 0.8
    courier = new_courier(hook.url)
    assert courier.deliver(ALERT)
    tries = len(hook.calls)
    hook.delay_s = 0.4  # still longer than the first time-out
    assert courier.deliver(ALERT.replace("x-1", "x-2"))
    assert len(hook.calls) == tries + 1


def test_stuck_delivery_is_a_fault_until_it_gets_through(hook, new_courier, monkeypatch):
    monkeypatch.setattr(courier_module, "_STUCK_AFTER_S", 0.2)
    hook.down = True
    courier = new_courier(hook.url)
    sender = threading.Thread(target=courier.deliver, args=[ALERT])
    sender.start()
    wait_until(lambda: courier.fault and "status 503" in courier.fault.message, "the fault")
    hook.down = False
    sender.join(60)
    assert (courier.fault, len(hook.taken)) == (None, 1)


def test_a_user_and_password_in_the_address_are_basic_authentication(hook, new_courier):
    assert new_courier(hook.url.replace("//", "//me:p%40ss%2F@") + "/näme?a=%20").deliver(ALERT)
    assert base64.b64decode(hook.calls[0].headers["Authorization"].removeprefix("Basic ")) == b"me:p@ss/"
    assert hook.taken[0][0] == "/n%C3%A4me?a=%20"


@pytest.mark.parametrize(
    "address", ["http://", "http://me:s3c/ret@127.0.0.1/", "http://127.0.0.1:s3c", "http://[s3c", "s3c"]
)
def test_a_bad_address_is_refused_without_being_repeated(address):
    with pytest.raises(InputError, match="not of the form") as refusal:
        Endpoint("webhook 1", address)
    assert "s3c" not in str(refusal.value)


def test_old_data_page_nobody_and_a_refusing_webhook_is_an_alert(broker, serve, hook):
    rule = '[[alerts]]\nname = "rem"\nwhen = "stage.stage == REM"\n'
    hooks = f'[[webhooks]]\nurl = "{hook.url}/default"\n[[webhooks]]\nurl = "{hook.url}/all"\nold_data = true\n'
    service = serve(f'{broker.config}[defaults]\nno_data_after = "1h"\n[limits]\nmin_free_mb = 0\n{rule}{hooks}')

    def send(subject, t):
        broker.publish([(f"{subject}/stage", {"t": t, "duration": 30, "stage": "REM"}), (f"{subject}/end", {})])

    def paged(path):
        return [json.loads(body) for own, body in hook.taken if own == path]

    send("replay", START)
    send("live", time.time() - 30)
    wait_until(lambda: len(paged("/all")) == 4 and len(paged("/default")) >= 2, "the pages")
    assert [(alert["subject"], alert["old_data"]) for alert in paged("/default")] == [("live", False)] * 2
    assert [alert["old_data"] for alert in service.updates("replay", kind="alert")] == [True, True]
    assert any("old data of 'replay'" in problem for problem in service.problems())

    hook.refusing = "/all"
    send("replay", START)
    wait_until(lambda: ("webhook-2-failing", "firing") in alerts(paged("/default")), "the other webhook to be told")


def test_an_alert_that_began_in_old_data_fires_again_once_they_are_fresh(tmp_path):
    start = time.time() - 3 * 3600
    with Bench(tmp_path, alerts=[{"name": "rem", "when": "stage.stage == REM"}]) as bench:
        bench.deliver("a", [Scored(start + 30 * number, 30, "REM") for number in range(360)])
        bench.work_off()
        changes = of_kind(bench.stored("a"), "alert")
    assert [(alert["state"], alert["old_data"]) for alert in changes] == [
        ("firing", True),
        ("resolved", True),
        ("firing", False),
    ]
    assert changes[2]["t"] == pytest.approx(90 * 60, abs=60)


@pytest.mark.parametrize(("start", "is_old"), [("2000-01-01", True), ("2900-01-01", False)])
def test_the_python_api_marks_alerts_by_the_clock(start, is_old):
    (alert,) = [u for u in Pipeline(start=start).feed_eeg([0.0] * 128 * 80, 128) if u.kind == "alert"]
    assert (alert.name, alert.old_data) == ("bad-lead", is_old)
