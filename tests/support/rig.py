"""The far end of a trigger's serial port, and stages that are stamped as live ones are."""

import os
import select
import termios
import threading
import time
import tty
from contextlib import suppress

from tests.support.processes import wait_until
from ultradian.stream.packets import Scored

STAGES = {"R": "REM", "N": "NREM", "W": "W"}


class Device:
    """A pseudo-terminal behind the link `path`, so that it can be unplugged and come back under the same name."""

    def __init__(self, path):
        self.path = path
        self.heard = []  # (Unix time, character)
        self.plug_in()

    @property
    def text(self):
        return "".join(letter for _, letter in self.heard)

    def hears(self, text):
        """Waits for as many bytes, and asserts that they are these."""
        wait_until(lambda: len(self.heard) >= len(text), f"{text!r} on the port", 20)
        assert self.text == text

    def plug_in(self):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path.symlink_to(os.ttyname(self._slave))
        self._is_plugged = True
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def unplug(self):
        if self._is_plugged:
            self._is_plugged = False
            self._reader.join()
            self.path.unlink()
            os.close(self._master)
            os.close(self._slave)

    def block(self, is_blocked=True):
        """The port takes no bytes meanwhile, as under flow control."""
        termios.tcflow(self._slave, termios.TCOOFF if is_blocked else termios.TCOON)

    def _read(self):
        with suppress(OSError):
            while self._is_plugged:
                if select.select([self._master], [], [], 0.05)[0]:
                    content = os.read(self._master, 4096).decode("latin-1")
                    now = time.time()
                    self.heard += [(now, letter) for letter in content]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.unplug()


class Scorer:
    """Epochs of 1 s, of which the first ends `age_s` ago. Later ones may run ahead of the clock, as markers do."""

    def __init__(self, age_s=0.0):
        self.t = time.time() - 1 - age_s

    def __call__(self, letters):
        packets = [Scored(self.t + i, 1.0, STAGES[letter]) for i, letter in enumerate(letters)]
        self.t += len(letters)
        return packets
