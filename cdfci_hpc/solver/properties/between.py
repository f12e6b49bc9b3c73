"""One-particle matrices between any two stored states, of any irrep and spin."""

import numpy as np

from cdfci_hpc.arrays import Floats, Keys, distinct_keys
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_count
from cdfci_hpc.hamiltonian.symmetry import Symmetry
from cdfci_hpc.job.settings import State
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci.selected.space import SelectedSpace
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.properties.determinants import Stored


def _bare_problem(norb: int, nelec: tuple[int, int], runtime: Runtime) -> Problem:
    """Density matrices need no integrals."""
    one, two = np.zeros((norb, norb)), np.zeros((pair_count(norb, packed=True),) * 2)
    h = BaseHamiltonian(nelec, 0.0, (one, one), (two, two, two), Symmetry((0,) * norb, 0, {}))
    return Problem(h, State(), runtime)


def _on(problem: Problem, spin_flip: int, keys: Keys, c: Floats) -> SelectedWavefunction:
    psi = SelectedWavefunction(SelectedSpace(problem, 0, spin_flip, keys))
    psi.c, psi.energies = psi.space.scatter(keys, c[:, None]), np.zeros(1)
    return psi


def bare_wavefunction(state: Stored, runtime: Runtime) -> SelectedWavefunction:
    problem = _bare_problem(state.norb, state.nelec, runtime)
    return _on(problem, state.spin_flip, state.keys(np.arange(len(state.c))), state.c)


def _raised(keys: Keys, c: Floats, norb: int) -> tuple[Keys, Floats]:
    """S+ = the sum of a+_p b_p, but for a sign that is the same for all states."""
    found, words = list[tuple[Keys, Floats]](), np.arange(keys.shape[2])
    for word, bit in (divmod(p, 64) for p in range(norb)):
        own = np.uint64(1 << bit)
        below = np.where(words < word, ~np.uint64(0), (words == word) * (own - np.uint64(1)))
        rows = np.flatnonzero(keys[:, 1, word] & ~keys[:, 0, word] & own)
        moved = keys[rows]
        moved[:, :, word] ^= own
        found.append((moved, c[rows] * (-1.0) ** np.bitwise_count(moved & below).sum(axis=(1, 2))))
    keys, c = (np.concatenate(part) for part in zip(*found, strict=True))
    first, which = distinct_keys(keys)
    return keys[first], np.bincount(which, c).astype(float)


class PlainStates:
    """States with equal numbers of electrons, as plain determinants."""

    def __init__(self, runtime: Runtime, most: int | None = None) -> None:
        """Of each state the `most` largest coefficients are kept."""
        self._runtime, self._most, self._problem = runtime, most, list[Problem]()
        self._states = list[SelectedWavefunction]()

    def add(self, state: Stored, is_raised: bool = False) -> int:
        """Returns its number. A state that `is_raised` gets one more unit of Ms."""
        most = min(self._most or len(state.c), len(state.c))
        floor = float(np.partition(np.abs(state.c), -most)[-most] / np.linalg.norm(state.c))
        keys, c = state.plain(0.0 if most == len(state.c) else floor / 1.001)
        keys, c = _raised(keys, c, state.norb) if is_raised else (keys, c)
        nelec = state.nelec[0] + is_raised, state.nelec[1] - is_raised
        self._problem = self._problem or [_bare_problem(state.norb, nelec, self._runtime)]
        self._states.append(_on(self._problem[0], 0, keys, c / np.linalg.norm(c)))
        return len(self._states) - 1

    def between(self, bra: int, ket: int) -> Floats:
        """<bra| p+ q |ket> at [spin, p, q]."""
        return np.asarray(density.transition(self._states[bra], 0, self._states[ket], 0).mT)


def natural_transitions(by_spin: Floats) -> tuple[Floats, Floats, Floats]:
    """Weights, holes and particles, from <excited| p+ q |lowest>. Between unlike spins the sum over
    spin vanishes, and the difference takes its place."""
    matrix = max(by_spin[0] + by_spin[1], by_spin[0] - by_spin[1], key=np.linalg.norm)
    particles, values, holes = np.linalg.svd(matrix)
    return values**2 / 2, holes.T, particles
