"""The decorators that compile kernels."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    """A cache that is damaged, or cannot be written, only costs the time to compile again."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, data)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first call, release the GIL, and cache on disk wherever that is possible.

    Fast math stays off, so that a kernel's floating-point results are the same on every machine.
    """
    compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    # This is what cache=True does. It fails if there is no folder that can be written.
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _ForgivingCache(function)
    return compiled


def step(function: Callable[..., Any]) -> Any:
    """A part of a kernel's inner loop. It allocates nothing, so it counts no references."""
    return numba.njit(function, error_model="numpy", forceinline=True, _nrt=False)
