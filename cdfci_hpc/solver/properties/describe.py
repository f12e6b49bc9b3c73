"""What is reported of each state beside its energy."""

import dataclasses

import numpy as np

from cdfci_hpc.arrays import Floats, unpack_keys
from cdfci_hpc.hamiltonian import axial, terms
from cdfci_hpc.solver.ci.angular import lambda_of
from cdfci_hpc.solver.ci.largest import largest_determinants
from cdfci_hpc.solver.ci.partners import Top
from cdfci_hpc.solver.ci.wavefunction import Wavefunction
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.problem.spin import multiplicity_of, spin_square
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.properties.real_determinants import largest_real_determinants
from cdfci_hpc.solver.properties.result import Densities, LeadingDeterminant, StateResult
from cdfci_hpc.solver.tuning import Spin
from cdfci_hpc.units import EV_PER_HARTREE

DEBYE_PER_ATOMIC_UNIT = 2.541746472
_LEADING = 8
"""Determinants that are listed."""


def leading_determinants(psi: Wavefunction, column: int) -> tuple[LeadingDeterminant, ...]:
    if axis := psi.problem.hamiltonian.axis:
        keys, values = largest_real_determinants(psi, column, _LEADING, 1e-4, axis)
    else:
        keys, values = largest_determinants(psi, column, _LEADING, 1e-4)
    strings = unpack_keys(keys, psi.problem.hamiltonian.norb)
    return tuple(
        LeadingDeterminant(float(v * np.sign(values[0])), "".join("0ab2"[n] for n in a + 2 * b))
        for v, (a, b) in zip(values, strings, strict=True)
    )


def spin_of(psi: Wavefunction, column: int) -> tuple[float, int]:
    """<S^2>, and the nearest multiplicity that the sector has."""
    square = psi.problem.lowest_spin_square + float(psi.spin_excess()[column])
    # Spin-flip symmetry allows every other spin only.
    lowest = abs(psi.problem.nelec[0] - psi.problem.nelec[1]) + 1 + 2 * (psi.spin_flip < 0)
    spacing = 4 if psi.spin_flip else 2
    return square, lowest + spacing * round((multiplicity_of(square) - lowest) / spacing)


def with_spin(state: StateResult, root: Root) -> StateResult:
    if not root.psi.problem.hamiltonian.has_known_spin:
        return state
    square, multiplicity = spin_of(root.psi, root.column)
    is_pure = abs(square - spin_square(multiplicity)) <= Spin.NAMED
    return dataclasses.replace(
        state, spin_square=square, multiplicity=multiplicity if is_pure else None
    )


def with_term(state: StateResult, root: Root) -> StateResult:
    line = root.psi.problem.hamiltonian.line
    if line is None or state.irrep is None:
        return state
    angular, is_pure = lambda_of(root.psi, root.column)
    name = terms.name_of(line.abelian[state.irrep], angular) if is_pure else None
    return dataclasses.replace(state, term=name and f"{state.multiplicity or ''}{name}")


def with_degeneracy(state: StateResult, root: Root) -> StateResult:
    problem = root.psi.problem
    if problem.hamiltonian.axis:  # complex orbitals are only for a closed shell
        return dataclasses.replace(state, degeneracy=1)
    if problem.operations is None:
        return state
    top = Top(root.psi, root.column, problem.operations.generators)
    return dataclasses.replace(state, degeneracy=problem.runtime.comm.bcast(top.degeneracy))


def _moment(dipole: Floats, matrices: Floats) -> Floats:
    return np.asarray(np.einsum("sxpq,sqp->x", dipole, matrices))


def with_densities(state: StateResult, root: Root, lowest: Root, keep: bool) -> StateResult:
    """With what follows from the density matrices, and with those themselves if `keep`."""
    psi, column = root.psi, root.column
    h = psi.problem.hamiltonian
    one, two = (
        density.one_and_two_particle(psi, column, keep=True)
        if keep
        else (density.one_particle(psi, column, keep=True), None)
    )
    if h.axis:  # which is only for a single state
        one = axial.real_one_body(one, h.axis)
    if h.axis and two is not None:
        two = np.array(
            [axial.real_two_body(block, h.axis, psi.runtime.budget.threads) for block in two]
        )
    summed, transition = one.sum(axis=0), one
    has_dipole = h.orbitals is not None and h.orbitals.dipole is not None
    if root != lowest and (keep or has_dipole):
        transition = density.transition(lowest.psi, lowest.column, psi, column, keep=True)

    state = dataclasses.replace(state, leading_determinants=leading_determinants(psi, column))
    if h.restricted:
        occupations = tuple(np.linalg.eigvalsh(summed)[::-1].tolist())
        state = dataclasses.replace(state, natural_occupations=occupations)
    if h.orbitals and h.orbitals.dipole is not None and h.orbitals.fixed_dipole is not None:
        moment = DEBYE_PER_ATOMIC_UNIT * (_moment(h.orbitals.dipole, one) + h.orbitals.fixed_dipole)
        state = dataclasses.replace(state, dipole_debye=tuple(moment.tolist()))
        if root != lowest:
            square = float((_moment(h.orbitals.dipole, transition) ** 2).sum())
            strength = 2 / 3 * state.excitation_energy_ev / EV_PER_HARTREE * square
            state = dataclasses.replace(state, oscillator_strength=strength)
    if two is not None:
        orbitals = h.orbitals.coefficients if h.orbitals else None
        matrices = Densities(
            summed, one, density.spin_summed(two), two, transition.sum(axis=0), orbitals
        )
        state = dataclasses.replace(state, densities=matrices)
    return state
