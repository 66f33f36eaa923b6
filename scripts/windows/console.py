"""Runs on Windows: starts `ultradian` in a console of its own, and presses a key there when told to.

Its arguments are a temporary folder and then the command's. A line on standard input names the key,
`C` or `Break`. If the input ends instead, the command is killed. The exit status is the command's.
"""

import ctypes
import os
import signal
import subprocess
import sys
import threading

_KERNEL = ctypes.WinDLL("kernel32", use_last_error=True)
_EVERY_PROCESS = 0
_ALL_ACCESS = 0x1FFFFF


def press_ctrl_c(process_id: int) -> bool:
    _KERNEL.FreeConsole()
    return _KERNEL.AttachConsole(process_id) and _KERNEL.GenerateConsoleCtrlEvent(signal.CTRL_C_EVENT, _EVERY_PROCESS)


def press_ctrl_break(process_id: int) -> bool:
    """Wine 8's console cannot send this key. Windows' own does so by starting a thread at CtrlRoutine, as here."""
    process = ctypes.c_void_p(_KERNEL.OpenProcess(_ALL_ACCESS, False, process_id))
    event = ctypes.c_void_p(signal.CTRL_BREAK_EVENT)
    return _KERNEL.CreateRemoteThread(process, None, ctypes.c_size_t(0), _KERNEL.CtrlRoutine, event, 0, None)


def press_when_told(command: subprocess.Popen[bytes]) -> None:
    key = os.read(sys.stdin.fileno(), 100).decode().strip()
    if not key:
        command.kill()
    elif not {"C": press_ctrl_c, "Break": press_ctrl_break}[key](command.pid):
        print(f"Ctrl+{key} could not be pressed: {ctypes.WinError(ctypes.get_last_error())}", flush=True)
        command.kill()


if __name__ == "__main__":
    signal.signal(signal.SIGINT, lambda *_: None)
    command = subprocess.Popen(
        [sys.executable, "-m", "ultradian", *sys.argv[2:]],
        stdin=subprocess.DEVNULL,
        stdout=sys.stdout,
        stderr=sys.stderr,
        env=os.environ | {"TMPDIR": sys.argv[1]},
        creationflags=subprocess.CREATE_NO_WINDOW,
    )
    threading.Thread(target=press_when_told, args=[command], daemon=True).start()
    os._exit(command.wait())
