"""Messages that are huge, empty or cannot be stored, beside a good subject."""

import json

import numpy as np
import psutil

from tests.support.processes import wait_until
from tests.support.updates import START, analyse, assert_same, eeg_messages, eeg_packets, noise

GIVEN = '[defaults]\nstages = "given"\nno_data_after = "1h"\n'


def padded(body, size):
    return json.dumps(body | {"padding": "x" * size}).encode()


def test_hard_messages_are_all_acknowledged_and_disturb_nobody(broker, serve):
    service = serve(broker.config + GIVEN)
    x = noise(40)
    good = eeg_messages("good", x)
    sizes = np.random.default_rng(0).choice([0, 30_000, 400_000, 3_000_000], len(good))
    mixed = [(topic, padded(body, size)) for (topic, body), size in zip(eeg_messages("mixed", x), sizes, strict=True)]
    bad = [
        ("bad/eeg", good[0][1] | {"channels": ["C3 \udcb5V"]}),
        ("bad/eeg", padded(good[0][1] | {"unit": "\udcb5V"}, 400_000)),
        ("bad/eeg", padded(good[0][1], 17 << 20)),
        ("good/end", b""),
        ("good/eeg", b""),
    ]
    broker.publish([*good[:20], *mixed[:20], *bad, *good[20:], *mixed[20:], ("mixed/end", {}), ("good/end", {})])
    for name in ("good", "mixed"):
        assert_same(service.finished(name), analyse(eeg_packets(x), stages="given"))
    wait_until(lambda: len(service.problems()) == 3, "three refusals")
    problems = "\n".join(service.problems())
    for cause in (r"channel label 'C3 \udcb5V' is not valid", r"unit '\udcb5V' is not valid", "over the limit"):
        assert cause in problems
    assert service.subject("bad") is None

    receipts = []
    client = broker.client()
    client.on_message = lambda *_: receipts.append(True)
    client.subscribe("ultradian-receipts/token/1")
    client.publish("ultradian/good/end", json.dumps({"receipt": "token/1"}), qos=1)
    wait_until(lambda: receipts, "the receipt, which follows the acknowledgements")
    parsers = psutil.Process(service.process.pid).children()
    assert parsers
    service.kill()
    wait_until(lambda: not any(map(is_alive, parsers)), "the parsers to end")
    service.start()
    broker.publish([("last/counts", {"t": START, "duration": 60, "count": 1})])
    wait_until(lambda: service.subject("last"), "all that the broker had kept")
    assert service.problems() == []


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
