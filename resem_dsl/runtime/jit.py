"""The decorators that compile kernels."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first call, release the GIL, and cache on disk wherever that is possible.

    Fast math stays off, so that a kernel's floating-point results are the same on every machine.
    """
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(function, **options)


def step(function: Callable[..., Any]) -> Any:
    """A part of a kernel's inner loop. It allocates nothing, so it counts no references."""
    return numba.njit(function, error_model="numpy", forceinline=True, _nrt=False)
