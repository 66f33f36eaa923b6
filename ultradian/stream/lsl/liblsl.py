"""Loading LSL, with discovery confined to this machine unless the network is asked for."""

import importlib
import importlib.util
import os
from pathlib import Path
from typing import Any, Literal

from ultradian.errors import InputError

Scope = Literal["machine", "lan"]

_COMMON = "[log]\nlevel = -3\n[ports]\nPortRange = 512\n"
LOOPBACK_CONFIG = _COMMON + (
    "IPv6 = disable\n"
    "[multicast]\nResolveScope = machine\nMachineAddresses = {127.0.0.1}\nListenAddress = 127.0.0.1\n"
    "Interfaces = {127.0.0.1}\n"
    "[lab]\nKnownPeers = {127.0.0.1}\n"
)

_loaded: dict[Scope, Any] = {}


def load_lsl(scope: Scope = "machine") -> Any:
    """The pylsl module. LSL reads its configuration once, so a process has one scope."""
    if _loaded and scope not in _loaded:
        raise InputError(f"LSL is already in use with the scope {next(iter(_loaded))!r}.")
    if not _loaded:
        pylsl = _import_pylsl()
        if scope == "machine":
            pylsl.set_config_content(LOOPBACK_CONFIG)
        elif not _user_has_config():
            pylsl.set_config_content(_COMMON)
        _loaded[scope] = pylsl
    return _loaded[scope]


def _user_has_config() -> bool:
    places = (os.environ.get("LSLAPICFG", ""), "lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
    return any(Path(place).expanduser().is_file() for place in places)


def _import_pylsl() -> Any:
    try:
        return importlib.import_module("pylsl")
    except RuntimeError as error:
        # pylsl's wheel has no usable liblsl on ARM Linux or an old glibc. MNE-LSL ships one.
        spec = importlib.util.find_spec("mne_lsl")
        shipped = sorted(Path(spec.origin).parent.glob("lsl/lib/*lsl*")) if spec and spec.origin else []
        if not shipped or os.environ.get("PYLSL_LIB") == str(shipped[0]):
            raise InputError(f'liblsl cannot be loaded: {error} Or set scope = "off" under [lsl].') from None
        os.environ["PYLSL_LIB"] = str(shipped[0])
        return _import_pylsl()
