"""The poller and the engine keep out of each other's way, and neither can stop the other."""

import threading
from contextlib import contextmanager
from functools import partial

import pytest

from tests.support.processes import wait_until
from ultradian.stream import turns
from ultradian.stream.lsl.poller import Polled, Poller

A_WHILE_S = 0.2
FOR_LONG_S = 20


def poll_once(polled):
    def poll():
        polled.set()
        return Polled.LEAVING

    poller = Poller()
    poller.start()
    poller.carry(poll)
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


@pytest.mark.parametrize(("flowing", "looks_at_the_rest"), [("abc", 2), ("a", 1)])
def test_once_most_streams_have_had_samples_the_rest_get_a_second_look_in_the_same_turn(
    monkeypatch, flowing, looks_at_the_rest
):
    looks_by_turn = []
    ending = threading.Event()

    @contextmanager
    def noted_turn():
        looks_by_turn.append([])
        yield

    def poll(name):
        looks_by_turn[-1].append(name)
        if ending.is_set():
            return Polled.LEAVING
        return Polled.SAMPLES if name in flowing else Polled.NOTHING

    monkeypatch.setattr("ultradian.stream.lsl.poller.take_turn", noted_turn)
    poller = Poller()
    poller.start()
    readers = [threading.Thread(target=poller.carry, args=(partial(poll, name),)) for name in "abcd"]
    for reader in readers:
        reader.start()
    try:
        wait_until(lambda: [looks for looks in looks_by_turn[:-1] if len(set(looks)) == 4], "a whole turn")
        looks = next(looks for looks in looks_by_turn if len(set(looks)) == 4)
    finally:
        ending.set()
        for reader in readers:
            reader.join()
        poller.stop()
    assert (looks.count("a"), looks.count("d")) == (1, looks_at_the_rest)
