"""Seeds, and the random stream that each draw of each stage has to itself.

Nothing here comes from NumPy's generators, whose streams may change between its versions.
"""

import hashlib
import secrets
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from resem_dsl.arrays import Floats, Words
from resem_dsl.errors import ResemError, shown

# Which draw a seed gives. It goes into records, and changes only if a draw would.
SAMPLER_VERSION = 1


def seed_or_new(seed: Any) -> int:
    if seed is None:
        # Short enough to copy by hand and to survive a spreadsheet or JavaScript.
        return secrets.randbelow(10**15)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**256:
        raise ResemError(
            f"seed must be a whole number from 0 to 2**256 - 1, not {shown(seed)}. "
            "Leave it out to have one picked."
        )
    return int(seed)


def _digest(seed: int, purpose: str, index: int) -> bytes:
    return hashlib.sha256(f"resem {SAMPLER_VERSION} {seed} {purpose} {index}".encode()).digest()


def states(seed: int, purpose: str, indices: Iterable[int]) -> Words:
    """A starting state of xoshiro256++ for each index."""
    digests = b"".join(_digest(seed, purpose, index) for index in indices)
    return np.frombuffer(digests, "<u8").astype(np.uint64).reshape(-1, 4)


class Stream(NamedTuple):
    """The randomness that fixes one draw's counts, apart from that of its search."""

    seed: int
    purpose: str
    number: int

    @property
    def state(self) -> Words:
        """A starting state of xoshiro256++. The word "lot" is hashed, so draws depend on it."""
        return states(self.seed, f"{self.purpose} lot", [self.number])[0]

    def below(self, bound: int) -> int:
        """A whole number below `bound`, uniform to within bound / 2**256."""
        digest = _digest(self.seed, f"{self.purpose} lot", self.number)
        return int.from_bytes(digest, "little") % bound


def uniforms(seed: int, purpose: str, index: int, count: int) -> Floats:
    """Independent uniform numbers from 0 to 1."""
    words = np.frombuffer(hashlib.shake_256(_digest(seed, purpose, index)).digest(8 * count), "<u8")
    return (words >> np.uint64(11)) / 2.0**53
