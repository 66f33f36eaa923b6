"""What a plain install lacks: the clients of NATS and Dask, and other people's servers."""

import os
import shutil
from importlib.util import find_spec

from ultradian.errors import InputError

# The packages are named, and not the extras, because pip can look up an extra only in a checkout or a wheel.
OPTIONAL_PACKAGES = {"nats": "nats-py>=2.17,<3", "distributed": "dask[distributed]>=2027.1"}


def require(purpose: str, module: str) -> None:
    """Refuse `purpose` if the optional `module` is not installed, and say how to get it."""
    if find_spec(module) is None:
        raise InputError(
            f"{purpose} needs a package that a plain install leaves out. "
            f'In the environment that has Ultradian, run: pip install "{OPTIONAL_PACKAGES[module]}"'
        )


def find_program(name: str) -> str | None:
    """Servers are installed in sbin, which an ordinary user's PATH leaves out."""
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]
    return shutil.which(name, path=os.pathsep.join(folders))
