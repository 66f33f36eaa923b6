"""Kernels: hot loops that Numba compiles on first use, and keeps on disk for the next start.

Rules for writing one:

- It fills arrays that its caller made, and uses no array expressions. Either would multiply the time to compile it.
- Its arrays are C-ordered float64 or int64, since each other kind is compiled anew.
- It uses no kernel or constant from another file, since Numba notices changes to the kernel's own file only.
- It is called with positional arguments.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, cast

import numba
from numba.extending import overload

_OPTIONS: Any = {
    "fastmath": {"reassoc", "contract"},  # sums may be regrouped for vector instructions, but NaN keeps its meaning
    "error_model": "numpy",  # division by zero gives NaN or infinity, not an exception
    "no_cfunc_wrapper": True,  # nothing calls a kernel from C, and it compiles sooner without
}


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile `function` on first use. A read-only install or a full disk slows the start, and stops nothing."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no folder that it may write to
        compiled = numba.njit(**_OPTIONS)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except OSError:  # a kernel touches no file, so it is the cache that failed, before the kernel began
            compiled = numba.njit(**_OPTIONS)(function)
            return compiled(*arguments)

    # Where one kernel calls another, Numba is to compile `function` in place of `call`.
    overload(call, jit_options=_OPTIONS, strict=False)(lambda *argument_types: function)
    return cast(Function, call)
