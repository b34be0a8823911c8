"""The digest of a column, which a change of value alters and a change of file format does not.

Formats disagree about a number's last digits, so only 36 binary ones count, which is 11 decimal.
But wherever a rounding has its edges, some of many numbers lie so near one that saving them with 15
digits moves them across. So each block of rows has its edges put where none of its numbers is near,
and the digest says where.
"""

import hashlib
import json
import re

import numpy as np

from resem_dsl.arrays import Array, Floats, Ints

_BLOCK = 2048
_DROPPED = 17  # Of a double's 53 bits.
_STEP = 7  # Edges are 128 units in the last place apart. The 15th digit is at most 90 of those.
_EDGES = 1 << (_DROPPED - _STEP)
_FORM = re.compile(r"((?:[0-3][0-9a-f]{2})*):[0-9a-f]{64}")


def digest(values: Array, like: str | None = None) -> str:
    """With `like`, an earlier digest, numbers are rounded as they were for that."""
    if values.dtype == object:
        return _sha(json.dumps(values.tolist(), separators=(",", ":")).encode())
    if like is not None and is_format_1(like):
        return _format_1(values)
    bits = np.abs(values).view(np.int64)
    bits[np.isnan(values)] = 0x7FF8 << 48
    blocks, known = -(-len(values) // _BLOCK), _FORM.fullmatch(like or "")
    if known and len(known[1]) in (0, 3 * blocks):
        edges = np.array([int(known[1][3 * at : 3 * at + 3] or "200", 16) for at in range(blocks)])
    else:
        edges = _clear_edges(bits, blocks)
    cells = (bits - np.repeat(edges << _STEP, _BLOCK)[: len(bits)] >> _DROPPED) * 2 + (values < 0)
    where = "".join(f"{edge:03x}" for edge in edges) if (edges != _EDGES // 2).any() else ""
    return f"{where}:{_sha(cells.astype('<i8').tobytes())}"


def is_format_1(numbers_digest: str) -> bool:
    return ":" not in numbers_digest


def _clear_edges(bits: Ints, blocks: int) -> Ints:
    """For each block, the first edge from the middle on that has no number within a step."""
    is_taken = np.zeros((blocks, _EDGES), dtype=bool)
    is_taken[np.arange(len(bits)) // _BLOCK, (bits >> _STEP) % _EDGES] = True
    is_near = np.roll(is_taken | np.roll(is_taken, 1, axis=1), _EDGES // 2, axis=1)
    return (is_near.argmin(1) + _EDGES // 2) % _EDGES


def _format_1(values: Floats) -> str:
    fraction, exponent = np.frexp(values)
    rounded = np.ldexp(np.rint(np.ldexp(fraction, 36)), exponent - 36) + 0.0
    bits = np.where(np.isnan(values), np.uint64(2**64 - 1), rounded.view(np.uint64))
    return _sha(bits.astype("<u8").tobytes())


def _sha(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
