"""What a full CI space costs in time and memory, known before any of it is built."""

import math
import os

import numpy as np

from cdfci_hpc.kernel.full import TILE, Tiling
from cdfci_hpc.solver.ci.full.layout import Layout, carriers
from cdfci_hpc.solver.ci.full.strings import MOST_ORBITALS
from cdfci_hpc.solver.ci.full.terms import is_lattice
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import FullCICost

_HELD_PER_STATE = 40
"""Bytes for c, b, p, Hp and the next direction."""


def opposite_terms(layout: Layout, tiling: Tiling) -> float:
    """About how many multiplications a product over the tiles makes."""
    rows = tiling.rows.shape[1] / len(layout.blocks)
    return float(len(tiling.rows) * len(tiling.excitations) * rows**2 * layout.sides / 2)


def _strings(problem: Problem) -> tuple[list[int], list[int], list[int]]:
    """By spin: the electrons or holes, the strings that lack one, and the rows above those."""
    norb = problem.hamiltonian.norb
    counts = list(carriers(norb, problem.nelec)[0])
    shorter = [math.comb(norb, n - 1) if n else 0 for n in counts]
    return counts, shorter, [norb - n + 1 for n in counts]


def product_cycles(problem: Problem, irrep: int, spin_flip: int) -> float:
    """Of one iteration on one state."""
    h, size = problem.hamiltonian, problem.dimension(irrep, spin_flip)
    if h.norb > MOST_ORBITALS:
        return math.inf
    counts, shorter, above = _strings(problem)
    cycles = FullCICost.PER_ITERATION + size * FullCICost.PER_COEFFICIENT
    if is_lattice(h):
        return cycles
    share = problem.dimension(irrep, 0) / math.prod(math.comb(h.norb, n) for n in counts)
    same = sum(math.comb(n, 2) * math.comb(h.norb - n + 2, 2) for n in counts) * size * share
    excitations = (
        (shorter[0] + TILE / share / 2) * shorter[1] * above[1] ** 2 / (2 if spin_flip else 1)
    )
    each = FullCICost.PER_EXCITATION + FullCICost.PER_TERM * (above[0] * share) ** 2
    return cycles + FullCICost.PER_TERM * same + excitations * each


def listed_cycles(layout: Layout) -> float:
    """The same among some of the strings, by the excitations that join those."""
    links = [(s.above(1).sizes ** 2).sum() / len(s.keys) if s.count else 0 for s in layout.strings]
    terms = 2 * links[0] * links[1]
    each = FullCICost.PER_COEFFICIENT + FullCICost.PER_TERM * terms
    return float(FullCICost.PER_ITERATION + layout.size * each)


def _excitations(problem: Problem) -> int:
    _, shorter, above = _strings(problem)
    return sum(k * rows**2 for k, rows in zip(shorter, above, strict=True))


def table_cycles(problem: Problem) -> float:
    """Spent once. With few electrons in many orbitals, they outweigh all the iterations."""
    return FullCICost.PER_TABLE_ENTRY * _excitations(problem)


def peak_bytes(problem: Problem, irrep: int, spin_flip: int, states: int) -> float:
    """On each rank. It gathers one state, with its sums, in double precision."""
    norb, runtime, size = (
        problem.hamiltonian.norb,
        problem.runtime,
        problem.dimension(irrep, spin_flip),
    )
    counts, _, above = _strings(problem)
    strings = [math.comb(norb, n) for n in counts]
    groups = sum(total * math.comb(n, 2) for total, n in zip(strings, counts, strict=True))
    tables = 80 * _excitations(problem) + 40 * groups + 64 * norb**4
    widest = np.bincount(problem.hamiltonian.symmetry.irreps).max()
    tile = 2 * strings[1] * min(widest, above[0]) + norb**2 * min(widest, above[0]) ** 2
    scratch = runtime.budget.threads * max(32 * int(tile) + 8 * norb**4, 192 * max(strings))
    gathered = 32 + 8 * (runtime.comm.size > 1)
    own = _HELD_PER_STATE * states + 4 + 16 * (states > 1)
    return size * (own / runtime.comm.size + gathered) + tables + scratch


def fits(problem: Problem, irrep: int, spin_flip: int, states: int) -> bool:
    if os.environ.get("CDFCI_SELECTED_ONLY") or problem.hamiltonian.norb > MOST_ORBITALS:
        return False
    needed = peak_bytes(problem, irrep, spin_flip, states)
    return bool(problem.runtime.rooms(-math.ceil(needed)).min() >= 0)
