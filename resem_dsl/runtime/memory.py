"""Refusing work that the machine has no room for, before it starts."""

import contextlib
import math
import os
import sys
from pathlib import Path

from resem_dsl.errors import DataError

_ALWAYS_FITS = 2e8  # Bytes. For less, the system is not asked.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require_memory(numbers: float, what: str, cure: str) -> None:
    """Refuse `what` if so many `numbers`, of 8 bytes each, would not fit."""
    needed = 8 * numbers
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise DataError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and "
            f"{max(available, 0) / 1e9:,.1f} GB is available. {cure}"
        )


def available_bytes() -> float:
    """The least that the machine, any container and any limit on this process leave."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped = resident = 0
    with contextlib.suppress(OSError):  # Only Linux has this file.
        mapped, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
    left = [page * (os.sysconf("SC_PHYS_PAGES") - resident)]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            left.append(int(Path(path).read_text()) - page * resident)
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, resident)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(limit - page * used)
    return min(left)
