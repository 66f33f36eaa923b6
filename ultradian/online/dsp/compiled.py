"""Loops that Numba compiles on first use, and keeps on disk.

A kernel fills arrays that its caller made, and uses no array expressions: either would multiply the time to compile it.
Its arrays are C-ordered float64 or int64, since each other kind is compiled anew. Numba notices a change to a kernel's
own file only, so kernels call no kernel in another.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be regrouped for vector instructions. NaN keeps its meaning, and division by zero gives it.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Cache(FunctionCache):
    """That of `cache=True` raises on a full disk, where the analysis must go on."""

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


def kernel(function: F) -> F:
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # there is no folder that it may write to
        compiled._cache = _Cache(function)  # type: ignore[no-untyped-call]
    return compiled
