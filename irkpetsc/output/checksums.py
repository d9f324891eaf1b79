"""The CRC-32 of bytes that are spread over ranks: what zlib would give for them in one piece."""

from __future__ import annotations

import functools
import operator
from typing import Any

# Polynomials over GF(2), with the constant term in the highest bit.
_MODULUS, _ONE, _ONE_BYTE = 0xEDB88320, 1 << 31, 1 << 23


def share(crc: int, following: int) -> int:
    """What a piece with this CRC adds to the whole, if so many bytes follow it there."""
    return _product(crc, _shift(following))


def whole(shares: int, comm: Any) -> int:
    """The CRC of all the pieces, given the exclusive or of each rank's shares. Collective."""
    return comm.allreduce(shares, op=operator.xor)


@functools.cache
def _shift(size: int) -> int:
    """x to the power of the bits in ``size`` bytes."""
    if size == 0:
        return _ONE
    root = _shift(size // 2)
    return _product(_product(root, root), _ONE_BYTE if size % 2 else _ONE)


def _product(first: int, second: int) -> int:
    product = 0
    for bit in reversed(range(32)):
        if first >> bit & 1:
            product ^= second
        second = (second >> 1) ^ (_MODULUS if second & 1 else 0)
    return product
