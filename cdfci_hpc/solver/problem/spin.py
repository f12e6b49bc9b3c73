"""The arithmetic of a total spin."""

import math


def spin_square(multiplicity: int) -> float:
    """S(S + 1)"""
    return (multiplicity**2 - 1) / 4


def multiplicity_of(square: float) -> float:
    return math.sqrt(1 + 4 * max(square, 0))


def most_unpaired(norb: int, nelec: tuple[int, int]) -> int:
    return min(sum(nelec), 2 * norb - sum(nelec))
