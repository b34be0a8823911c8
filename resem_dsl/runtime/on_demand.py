"""Kernels that a short analysis can do without, since loading Numba would take longer than they do.

Each has a slower form that needs no compiler. That form serves until it has taken about as long
as loading Numba would, or until something else has loaded it.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

_LOADING_SECONDS = 0.3
_INTERPRETED_STEP_SECONDS = 3e-7  # One pass through an inner loop that indexes arrays.
_seconds_spent = 0.0


def is_worth_compiling(seconds: float) -> bool:
    """Whether to call a kernel in place of its slower form, which would take about `seconds`."""
    global _seconds_spent
    if "resem_dsl.runtime.jit" in sys.modules:
        return True
    _seconds_spent += seconds
    return _seconds_spent > _LOADING_SECONDS


def kernel_on_demand(steps: Callable[..., int]) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for a kernel that calls no other, and whose slower form is its own source.

    `steps` takes the kernel's arguments, and returns the number of passes through its inner loop.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.cache
        def compiled() -> Any:
            from resem_dsl.runtime.jit import kernel

            return kernel(function)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if is_worth_compiling(steps(*arguments) * _INTERPRETED_STEP_SECONDS):
                return compiled()(*arguments)
            with np.errstate(all="ignore"):  # A kernel gives no warnings either.
                return function(*arguments)

        return call

    return decorate
