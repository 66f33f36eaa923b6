"""Loads what commands need once, then forks a process for each request. `forks.py` starts it and is its client.

python fork_server.py SOCKET_DESCRIPTOR product|libraries
"""

import atexit
import gc
import importlib
import json
import os
import pkgutil
import runpy
import signal
import socket
import sys
import tempfile

REQUEST_BYTES = 1 << 17
LIBRARIES = (
    "aiomqtt",
    "edfio",
    "fastapi",
    "msgspec",
    "prometheus_client",
    "pywt",
    "river.stats",
    "scipy.signal",
    "scipy.stats",
    "typer",
    "uvicorn",
    "websockets.asyncio.server",
)
LOADED_ON_DEMAND = ("lightgbm", "pyarrow.parquet", "sklearn.neural_network")


def load_libraries():
    import numba

    for name in LIBRARIES:
        importlib.import_module(name)
    numba.njit(lambda: 0)()  # Numba loads most of itself for its first kernel


def load_product():
    import ultradian
    from ultradian.online.pipeline.warm_up import warm_up

    for module in pkgutil.walk_packages(ultradian.__path__, "ultradian."):
        if module.name != "ultradian.__main__":
            importlib.import_module(module.name)
    for name in (*LIBRARIES, *LOADED_ON_DEMAND):
        importlib.import_module(name)
    warm_up()


def serve(requests):
    """Returns only in a new process, with what that is to do. Its parent stays to report its id and its status."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        request, descriptors, _, _ = socket.recv_fds(requests, REQUEST_BYTES, 3)
        if not request:
            os._exit(0)
        if not os.fork():
            break
        for descriptor in descriptors:
            os.close(descriptor)
    requests.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    report, stdout, stderr = descriptors
    if pid := os.fork():
        try:
            os.write(report, b"%d" % pid)
            _, status = os.waitpid(pid, 0)
            os.write(report, b"%d" % os.waitstatus_to_exitcode(status))
        finally:
            os._exit(0)
    os.dup2(stdout, sys.stdout.fileno())
    os.dup2(stderr, sys.stderr.fileno())
    for descriptor in descriptors:
        os.close(descriptor)
    return json.loads(request)


def run_command(arguments, env, cwd, code_folder):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    tempfile.tempdir = None
    sys.path.insert(0, code_folder)
    sys.argv[1:] = arguments
    runpy.run_module("ultradian", run_name="__main__", alter_sys=True)


def leave(statuses):
    """The last exit handler. Taking all the loaded modules apart would cost more than most commands do."""
    if statuses:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(statuses[0])


def main(descriptor, loaded):
    statuses = []
    atexit.register(leave, statuses)
    # As the command does, before these libraries load
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    gc.disable()
    {"product": load_product, "libraries": load_libraries}[loaded]()
    gc.freeze()
    gc.enable()
    try:
        run_command(**serve(socket.socket(fileno=int(descriptor))))
    except SystemExit as end:
        if isinstance(end.code, int):
            statuses.append(end.code)
        raise


if __name__ == "__main__":
    main(*sys.argv[1:])
