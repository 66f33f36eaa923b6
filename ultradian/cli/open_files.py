"""The limit on open files, which sockets count towards. macOS starts a process at 256 and Linux at 1024."""

import contextlib
import logging
import sys

log = logging.getLogger(__name__)

# macOS refuses an unlimited value, and any above a ceiling that it does not give as the hard limit.
_LIMITS_TO_TRY = (65536, 24576, 10240, 4096, 1024)
_FILES_PER_LSL_STREAM = 11
_OWN_FILES = 64  # the journal, the broker, webhooks and downloads
_LSL_STREAMS_TO_EXPECT = 32  # streams are also found without being configured


def raise_limit() -> None:
    """Raises the soft limit as far as is useful and allowed. Windows has none."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for limit in _LIMITS_TO_TRY:
            wanted = limit if hard == resource.RLIM_INFINITY else min(limit, hard)
            if soft == resource.RLIM_INFINITY or soft >= wanted:
                return
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return


def warn_if_too_low(clients: int, configured_streams: int, uses_lsl: bool) -> None:
    """Says so at the start, since at the limit streams and clients fail with errors that do not name the cause."""
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        streams = max(configured_streams, _LSL_STREAMS_TO_EXPECT) if uses_lsl else 0
        needed = _OWN_FILES + clients + _FILES_PER_LSL_STREAM * streams
        if limit != resource.RLIM_INFINITY and limit < needed:
            log.warning(
                "The open-file limit is %d and cannot be raised, but %d clients and %d LSL streams would need %d. "
                "Raise the hard limit (ulimit -Hn, or LimitNOFILE in a systemd unit), or lower limits.clients.",
                limit,
                clients,
                streams,
                needed,
            )
