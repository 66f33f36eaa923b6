"""The poller and the engine keep out of each other's way, and neither can stop the other."""

import threading

from ultradian.stream import turns
from ultradian.stream.lsl.poller import Poller

A_WHILE_S = 0.2
FOR_LONG_S = 20


def poll_once(polled):
    poller = Poller()
    poller.start()
    poller.carry(polled.set)  # which gives None, and so ends the carrying
    poller.stop()


def test_no_stream_is_polled_during_anothers_turn(monkeypatch):
    monkeypatch.setattr(turns, "_LONGEST_WAIT_S", FOR_LONG_S)
    polled = threading.Event()
    with turns.take_turn():
        threading.Thread(target=poll_once, args=(polled,)).start()
        assert not polled.wait(A_WHILE_S)
    assert polled.wait(FOR_LONG_S)


def test_streams_are_still_polled_if_a_turn_does_not_end():
    polled = threading.Event()
    with turns.take_turn():
        threading.Thread(target=poll_once, args=(polled,)).start()
        assert polled.wait(FOR_LONG_S)
