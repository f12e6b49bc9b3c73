"""The CRC-32 of a whole from those of its pieces, so that threads can each take a piece."""

import functools

_POLYNOMIAL, _ONE = 0xEDB88320, 1 << 31
"""Polynomials over GF(2) have x^0 in their highest bit."""


def _times(a: int, b: int) -> int:
    product = 0
    for power in range(32):
        product ^= b * (a >> (31 - power) & 1)
        b = (b >> 1) ^ (_POLYNOMIAL * (b & 1))
    return product


@functools.cache
def _power_of_x(exponent: int) -> int:
    if exponent < 2:
        return _ONE >> exponent
    half = _power_of_x(exponent // 2)
    return _times(_times(half, half), _ONE >> exponent % 2)


def joined(first: int, second: int, second_bytes: int) -> int:
    """crc(A B) = crc(A) x^(8 |B|) + crc(B), modulo the polynomial."""
    return _times(first, _power_of_x(8 * second_bytes)) ^ second if first else second
