"""Names for the array types that pass between modules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Keys = NDArray[np.uint64]
"""Determinants as (count, spin, word): bit p of a string is orbital p, low word first."""


def words_for(norb: int) -> int:
    return 1 if norb <= 64 else 2 if norb <= 128 else 4


def pack_keys(occupied: Array) -> Keys:
    """From booleans of shape (count, 2, norb)."""
    count, _, norb = occupied.shape
    padded = np.zeros((count, 2, 64 * words_for(norb)), bool)
    padded[:, :, :norb] = occupied
    return np.packbits(padded, axis=2, bitorder="little").view(np.uint64)


def unpack_keys(keys: Keys, norb: int) -> Array:
    raw = np.ascontiguousarray(keys).view(np.uint8)
    return np.unpackbits(raw, axis=2, count=norb, bitorder="little").astype(bool)


def distinct_keys(keys: Keys) -> tuple[Array, Array]:
    """A row for each different key, and for each row the number of its key among those."""
    words = keys.reshape(len(keys), 2 * keys.shape[2])
    order = np.lexsort(words.T)
    is_new = np.ones(len(keys), bool)
    is_new[1:] = (words[order[1:]] != words[order[:-1]]).any(axis=1)
    which = np.empty(len(keys), np.int64)
    which[order] = np.cumsum(is_new) - 1
    return order[is_new], which
