"""What is reported of each state beside its energy."""

import dataclasses
import math

import numpy as np

from cdfci_hpc.arrays import Floats, unpack_keys
from cdfci_hpc.solver.method import Root
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.result import Densities, LeadingDeterminant, StateResult
from cdfci_hpc.solver.state.wavefunction import PIECE, Wavefunction

EV_PER_HARTREE = 27.211386245981
DEBYE_PER_ATOMIC_UNIT = 2.541746472
_LEADING = 8


def leading_determinants(psi: Wavefunction, column: int) -> tuple[LeadingDeterminant, ...]:
    best = np.zeros(0, int)
    for first in range(0, psi.size, PIECE):
        floor = np.abs(psi.c[best[-1], column]) if len(best) == 2 * _LEADING else 0
        above = np.flatnonzero(np.abs(psi.c[first : first + PIECE, column]) > max(floor, 1e-4))
        best = np.concatenate([best, first + above])
        best = best[np.argsort(-np.abs(psi.c[best, column]), kind="stable")[: 2 * _LEADING]]
    found = []
    for row in best:
        alpha, beta = unpack_keys(psi.space.keys(row, row + 1), psi.problem.hamiltonian.norb)[0]
        value = float(psi.c[row, column] * np.sign(psi.c[best[0], column]))
        twins = [(value, alpha, beta)]
        if psi.parity and (alpha != beta).any():
            twins = [
                (value / math.sqrt(2), alpha, beta),
                (psi.parity * value / math.sqrt(2), beta, alpha),
            ]
        found += [LeadingDeterminant(v, "".join("0ab2"[n] for n in a + 2 * b)) for v, a, b in twins]
    return tuple(sorted(found, key=lambda d: -abs(d.coefficient))[:_LEADING])


def with_spin(state: StateResult, root: Root) -> StateResult:
    psi = root.sweep.psi
    if not psi.problem.hamiltonian.restricted:
        return state
    square = psi.problem.lowest_spin_square + float(psi.spin_excess()[root.column])
    # Spin-flip parity allows every other spin only.
    lowest = abs(psi.problem.nelec[0] - psi.problem.nelec[1]) + 1 + 2 * (psi.parity < 0)
    spacing = 4 if psi.parity else 2
    multiplicity = lowest + spacing * round((math.sqrt(1 + 4 * square) - lowest) / spacing)
    return dataclasses.replace(state, spin_square=square, multiplicity=multiplicity)


def _moment(dipole: Floats, matrices: Floats) -> Floats:
    return np.asarray(np.einsum("sxpq,sqp->x", dipole, matrices))


def with_densities(state: StateResult, root: Root, lowest: Root, keep: bool) -> StateResult:
    """With what follows from the density matrices, and with those themselves if `keep`."""
    psi, column = root.sweep.psi, root.column
    h = psi.problem.hamiltonian
    one, two = (
        density.one_and_two_particle(psi, column)
        if keep
        else (density.one_particle(psi, column), None)
    )
    summed = transition = one.sum(axis=0)
    has_dipole = h.orbitals is not None and h.orbitals.dipole is not None
    if root != lowest and (keep or has_dipole):
        transition = density.transition(lowest.sweep.psi, lowest.column, psi, column)

    state = dataclasses.replace(state, leading_determinants=leading_determinants(psi, column))
    if h.restricted:
        occupations = tuple(np.linalg.eigvalsh(summed)[::-1].tolist())
        state = dataclasses.replace(state, natural_occupations=occupations)
    if h.orbitals and h.orbitals.dipole is not None and h.orbitals.fixed_dipole is not None:
        moment = DEBYE_PER_ATOMIC_UNIT * (_moment(h.orbitals.dipole, one) + h.orbitals.fixed_dipole)
        state = dataclasses.replace(state, dipole_debye=tuple(moment.tolist()))
        if root != lowest:
            square = float((_moment(h.orbitals.dipole[:1], transition[None]) ** 2).sum())
            strength = 2 / 3 * state.excitation_energy_ev / EV_PER_HARTREE * square
            state = dataclasses.replace(state, oscillator_strength=strength)
    if two is not None:
        orbitals = h.orbitals.coefficients if h.orbitals else None
        matrices = Densities(summed, one, density.spin_summed(two), two, transition, orbitals)
        state = dataclasses.replace(state, densities=matrices)
    return state
