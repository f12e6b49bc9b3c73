"""How many coefficients fit in the memory that is left."""

from cdfci_hpc.arrays import words_for
from cdfci_hpc.solver.state.wavefunction import Wavefunction

_RESERVE = 6_000_000
_RESERVE_PER_THREAD = 3_000_000
"""Bytes for a checkpoint's pieces, and for each thread's tables."""


def bytes_per_coefficient(states: int) -> int:
    """At a step's peak: the index; c, b, p and Hp; p as sources, twice; the sorted links;
    and the flags of the pass."""
    return 1 + 12 + 4 * 8 * states + 2 * (4 + 8 * states) + 8


def _string_bytes(psi: Wavefunction, link_bytes: int) -> float:
    """The strings, their links, and each thread's index of them."""
    counts = psi.space.counts
    return counts.bytes - 12 * psi.size + link_bytes + counts.strings * (8 + 5 * psi.engine.threads)


def capacity(psi: Wavefunction, link_bytes: int, passing_bytes: int = 0) -> int:
    """The size that this wavefunction may grow to, on the member with the least memory."""
    engine, counts = psi.engine, psi.space.counts
    held = counts.bytes + counts.link_bytes + psi.c.nbytes + psi.b.nbytes + passing_bytes
    room = engine.free_memory() + held - _RESERVE - _RESERVE_PER_THREAD * engine.threads
    # Wide keys make the new determinants the larger cost while they are sorted in.
    each = bytes_per_coefficient(psi.states) + 24 * (words_for(psi.problem.hamiltonian.norb) - 1)
    size = room / (each + _string_bytes(psi, link_bytes) / psi.size)
    return int(-engine.team.highest(-size)[0])
