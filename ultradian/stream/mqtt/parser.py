"""Parsing one MQTT message, here or in a child process. Parsing holds the interpreter, so a thread would not do."""

import contextlib
import gc
import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Sequence
from typing import NamedTuple

from ultradian.errors import InputError, encodable
from ultradian.stream.delivery import Sender
from ultradian.stream.mqtt.mappings import JsonMapping, read_mapped
from ultradian.stream.mqtt.messages import parse_payload, parse_topic
from ultradian.stream.packets import Packet, Samples

log = logging.getLogger(__name__)

_LONGEST_PARSE_S = 120.0
_NICENESS = 5  # live subjects come first when cores are few
_MOST_VALUES = 4_000_000  # only a message of one or two bytes a value has more
_PIECE_VALUES = 1_000_000
_CHILD_PROGRAM = f"from {__name__} import serve_parent; serve_parent()"


class Parsed(NamedTuple):
    """What a message held: packets with their subjects, causes for refusing it, and assumptions that were made."""

    packets: Sequence[tuple[str, Packet]] = ()
    sender: Sender = Sender()
    receipt: str | None = None
    refusals: Sequence[str] = ()
    notices: Sequence[str] = ()


class ParserError(Exception):
    """The child process met an exception, or died."""


def parse_message(mappings: Sequence[JsonMapping], topic: str, payload: bytes) -> Parsed:
    """Bad input gives refusals. An exception is a fault of ours."""
    try:
        mapped = read_mapped(mappings, topic, payload)
        if mapped is not None:
            refusals = [encodable(cause) for cause in mapped.refusals]
            return Parsed(mapped.packets, refusals=refusals, notices=mapped.notices)
        subject, signal_name = parse_topic(topic)
        packet, sender, receipt = parse_payload(signal_name, payload)
    except InputError as error:
        return Parsed(refusals=[encodable(str(error))])
    return Parsed([(subject, piece) for piece in _pieces(packet)], sender, receipt)


def _pieces(packet: Packet) -> list[Packet]:
    """A packet is stored and copied in one step, for which all subjects wait. So a huge one becomes several."""
    if not isinstance(packet, Samples) or packet.values.size <= _MOST_VALUES or not packet.layout.rate_hz:
        return [packet]
    rows = _PIECE_VALUES // packet.values.shape[1]
    return [
        Samples(packet.signal, packet.t + row / packet.layout.rate_hz, packet.layout, packet.values[row : row + rows])
        for row in range(0, len(packet.values), rows)
    ]


class ChildParser:
    """Starts its process on first use. `parse` blocks, and is for one thread at a time."""

    def __init__(self, mappings: Sequence[JsonMapping]) -> None:
        self._mappings = mappings
        self._child: subprocess.Popen[bytes] | None = None
        self._is_closed = False

    def parse(self, topic: str, payload: bytes) -> Parsed:
        try:
            answer = self._ask(topic, payload)
        except ParserError:
            answer = self._ask(topic, payload)  # the message need not be what killed it
        if isinstance(answer, str):
            raise ParserError(answer)
        return answer

    def rest(self) -> None:
        """End the process, to give its memory back. The next message starts another."""
        child = self._child
        self._child = None
        if child:
            child.kill()
            with contextlib.suppress(OSError), child:  # leaving it closes the pipes and collects the process
                pass

    def close(self) -> None:
        """Make a `parse` that is under way fail, and every later one."""
        self._is_closed = True
        child = self._child
        if child:
            child.kill()

    def _ask(self, topic: str, payload: bytes) -> Parsed | str:
        if self._is_closed:
            raise ParserError("the service is stopping")
        try:
            child = self._child or _start_child()
            self._child = child
        except OSError as error:
            log.warning("Cannot start a process to parse a large message (%s), so other subjects wait for it.", error)
            return parse_message(self._mappings, topic, payload)
        assert child.stdin and child.stdout
        time_limit = threading.Timer(_LONGEST_PARSE_S, child.kill)
        time_limit.daemon = True
        time_limit.start()
        try:
            pickle.dump((self._mappings, topic, payload), child.stdin, pickle.HIGHEST_PROTOCOL)
            child.stdin.flush()
            return pickle.load(child.stdout)
        except OSError, EOFError, pickle.UnpicklingError:
            self.rest()
            raise ParserError(f"the parsing process ended with status {child.returncode}") from None
        finally:
            time_limit.cancel()


def _start_child() -> subprocess.Popen[bytes]:
    """It imports from where we do, and stays out of reach of the terminal's Ctrl-C."""
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _CHILD_PROGRAM],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        process_group=0,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),  # which does the same on Windows
    )


def serve_parent() -> None:
    """The child's whole life. It ends when its pipes close, as they do however the parent ends."""
    for number in (signal.SIGINT, signal.SIGTERM):  # a supervisor signals the whole group, and the parent ends us
        signal.signal(number, signal.SIG_IGN)
    if sys.platform != "win32":
        os.nice(_NICENESS)
    gc.freeze()
    gc.disable()  # collecting amid millions of new lists takes longer than parsing them
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
        while True:
            pickle.dump(_answer(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
            sys.stdout.buffer.flush()
            gc.collect()
    os._exit(0)  # a normal exit would complain of the broken pipe


def _answer(mappings: Sequence[JsonMapping], topic: str, payload: bytes) -> Parsed | str:
    try:
        return parse_message(mappings, topic, payload)
    except Exception:
        return traceback.format_exc()
