"""What a whole sector costs in time and memory, known before any of it is built."""

import math

import numpy as np

from cdfci_hpc.kernel.whole import TILE, Tiling
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.whole.layout import Layout, carriers
from cdfci_hpc.solver.whole.strings import MOST_ORBITALS
from cdfci_hpc.solver.whole.terms import is_lattice

_PER_TERM, _PER_MOVE, _PER_COEFFICIENT, _PER_STEP = 0.2, 1.5, 150.0, 4e6
"""Cycles of one core, estimated. On 10 to 20 orbitals an AMD Zen takes up to twice as many."""
_HELD_PER_STATE = 40
"""Bytes for c, b, p, Hp and the next direction."""


def opposite_terms(layout: Layout, tiling: Tiling) -> float:
    """About how many multiplications a pass over the tiles makes."""
    rows = tiling.rows.shape[1] / len(layout.blocks)
    return float(len(tiling.rows) * len(tiling.moves) * rows**2 * layout.sides / 2)


def _strings(problem: Problem) -> tuple[list[int], list[int], list[int]]:
    """By spin: the electrons or holes, the strings that lack one, and the rows above those."""
    norb = problem.hamiltonian.norb
    counts = list(carriers(norb, problem.nelec)[0])
    shorter = [math.comb(norb, n - 1) if n else 0 for n in counts]
    return counts, shorter, [norb - n + 1 for n in counts]


def product_cycles(problem: Problem, irrep: int, parity: int) -> float:
    """Of one step on one state."""
    h, size = problem.hamiltonian, problem.dimension(irrep, parity)
    if h.norb > MOST_ORBITALS:
        return math.inf
    counts, shorter, above = _strings(problem)
    cycles = _PER_STEP + size * _PER_COEFFICIENT
    if is_lattice(h):
        return cycles
    share = problem.dimension(irrep, 0) / math.prod(math.comb(h.norb, n) for n in counts)
    same = sum(math.comb(n, 2) * math.comb(h.norb - n + 2, 2) for n in counts) * size * share
    moves = (shorter[0] + TILE / share / 2) * shorter[1] * above[1] ** 2 / (2 if parity else 1)
    return cycles + _PER_TERM * same + moves * (_PER_MOVE + _PER_TERM * (above[0] * share) ** 2)


def peak_bytes(problem: Problem, irrep: int, parity: int, states: int) -> float:
    """On each member of the team. It gathers one state, with its sums, in double precision."""
    norb, engine, size = problem.hamiltonian.norb, problem.engine, problem.dimension(irrep, parity)
    counts, shorter, above = _strings(problem)
    strings = [math.comb(norb, n) for n in counts]
    moves = sum(k * rows**2 for k, rows in zip(shorter, above, strict=True))
    groups = sum(total * math.comb(n, 2) for total, n in zip(strings, counts, strict=True))
    tables = 80 * moves + 40 * groups + 64 * norb**4
    widest = np.bincount(problem.hamiltonian.symmetry.irreps).max()
    tile = 2 * strings[1] * min(widest, above[0]) + norb**2 * min(widest, above[0]) ** 2
    scratch = engine.threads * max(32 * int(tile) + 8 * norb**4, 192 * max(strings))
    gathered = 32 + 8 * (engine.team.size > 1)
    own = _HELD_PER_STATE * states + 4 + 16 * (states > 1)
    return size * (own / engine.team.size + gathered) + tables + scratch
