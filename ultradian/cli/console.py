"""Makes a command's arguments, output and stop keys behave alike on every platform."""

import codecs
import glob
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence

# What the other end of standard output expects, noted before `write_any_text` changes it.
READER_EXPECTS_UTF8 = codecs.lookup(getattr(sys.stdout, "encoding", None) or "utf-8").name == "utf-8"


class StandardErrorHandler(logging.Handler):
    """Looks standard error up for each line, because a progress bar stands in for it to keep lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(f"{self.format(record)}\n")
            sys.stderr.flush()
        except Exception:
            self.handleError(record)


def write_any_text() -> None:
    """Files and pipes get UTF-8, whatever the code page. A terminal gets escapes for what it cannot show."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace")


def stop_on_ctrl_break() -> None:
    """Ctrl+Break then does what Ctrl+C does. By default it ends the process with no cleaning up."""
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, lambda *_: signal.raise_signal(signal.SIGINT))


def expand_paths(arguments: Sequence[str]) -> list[str]:
    """Expands `~` and wildcards, which Windows' shells leave to the program. `--flag=value` is taken as it is.

    Typer's own expansion also replaces `%NAME%` and `$NAME` in every argument, and these may be in a subject's name.
    """
    expanded = []
    for argument in arguments:
        if argument.startswith("--"):
            expanded.append(argument)
            continue
        path = os.path.expanduser(argument)  # noqa: PTH111 (pathlib would rewrite a URL)
        expanded += sorted(glob.glob(path, recursive=True)) or [path]  # noqa: PTH207
    return expanded
