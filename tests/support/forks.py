"""Starts the command by forking a process that has its imports behind it, which saves seconds each time.

A fork is a process of its own, with its own arguments, environment, output, signals and exit status.
"""

import json
import os
import select
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_READ_AT_START = ("PYTHON", "NUMBA_", "LANG", "LC_", "TZ")
_REPORT_BYTES = 16


class Fork:
    """What the tests use of `subprocess.Popen`."""

    def __init__(self, arguments, reports):
        self.args = arguments
        self.returncode = None
        self._reports = reports
        self._reading = threading.Lock()
        self.pid = self._next_report()

    def _next_report(self):
        report = self._reports.recv(_REPORT_BYTES)
        assert report, "the fork server has ended"
        return int(report)

    def _status_within(self, timeout_s):
        if self.returncode is None:
            select.select([self._reports], [], [], timeout_s)
        with self._reading:
            if self.returncode is None and select.select([self._reports], [], [], 0)[0]:
                self.returncode = self._next_report()
        return self.returncode

    def poll(self):
        return self._status_within(0)

    def wait(self, timeout=None):
        if self._status_within(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __del__(self):
        self._reports.close()


class ForkServer:
    """Starts when first needed. `loaded` is "product", or "libraries" for other code than the checkout's."""

    def __init__(self, loaded):
        self._loaded = loaded
        self._env = os.environ | {"PYTHONPATH": str(ROOT)}
        self._starting = threading.Lock()
        self._process = None

    def fork(self, request, stdout, stderr):
        with self._starting:
            if not self._process:
                self._start()
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            descriptors = [file.fileno() for file in (theirs, stdout, stderr)]
            socket.send_fds(self._requests, [json.dumps(request).encode()], descriptors)
        return Fork(request["arguments"], ours)

    def _start(self):
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", Path(__file__).with_name("fork_server.py"), str(theirs.fileno()), self._loaded],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                env=self._env,
                pass_fds=[theirs.fileno()],
            )

    def stop(self):
        if self._process:
            self._requests.close()
            self._process.wait()


class Forks:
    """It is off until the tests turn it on, so benchmarks measure the real command."""

    def __init__(self):
        self.is_on = False
        self._servers = {}

    def turn_on(self):
        self.is_on = sys.platform == "linux"  # macOS's own libraries do not survive a fork
        self._usual = _read_at_start(os.environ)
        self._servers = {loaded: ForkServer(loaded) for loaded in ("product", "libraries")}

    def turn_off(self):
        self.is_on = False
        for server in self._servers.values():
            server.stop()

    def start(self, arguments, stdout, stderr, env=None, cwd=None, **other_options):
        """The running command, or None if only a new interpreter would do what is asked."""
        if not self.is_on or other_options:
            return None
        env = {name: os.fspath(value) for name, value in (os.environ if env is None else env).items()}
        folder = env.get("PYTHONPATH", "")
        if _read_at_start(env) == self._usual:
            folder = str(ROOT)
        elif os.pathsep in folder or _read_at_start(env) != self._usual | code_environment(folder):
            return None
        request = {"arguments": arguments, "env": env, "cwd": str(cwd or Path.cwd()), "code_folder": folder}
        return self._servers["product" if folder == str(ROOT) else "libraries"].fork(request, stdout, stderr)


def code_environment(folder):
    """What makes Python run the package in `folder`."""
    # Without a safe path, `python -m` would put the working directory, which is the checkout, first.
    return {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}


def _read_at_start(env):
    return {name: value for name, value in env.items() if name.startswith(_READ_AT_START)}


FORKS = Forks()
