"""Spin-orbit coupling by state interaction, with the mean-field Breit-Pauli operator (Hess and
others, Chem. Phys. Lett. 251, 365 (1996)).

Each state is solved for one Ms. The Wigner-Eckart theorem gives the others.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf.data import nist
from pyscf.scf import jk

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.basis.described import rebuilt
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.properties.between import PlainStates
from cdfci_hpc.solver.properties.determinants import Stored
from cdfci_hpc.solver.properties.result import SpinOrbit
from cdfci_hpc.units import WAVENUMBERS_PER_HARTREE

_APART = 1.0
"""1/cm. A pair of levels that is closer to a third is no doublet."""


def check_all_electron(mol: Any) -> None:
    if mol.has_ecp():
        raise InputError("spin_orbit: it needs an all-electron basis for every atom")


def mean_field_operator(mol: Any, density: Floats) -> Array:
    """h, over atomic orbitals, of H = the sum of h . s over the electrons:

    h = i alpha^2 / 2 (nuclear + J - 3/2 K - 3/2 K').
    """
    scripts = ["ijkl,lk->ij", "ijkl,jk->il", "ijkl,li->kj"]
    j, k, other = jk.get_jk(mol, [density] * 3, scripts, "int2e_p1vxp1", aosym="s1", comp=3)
    nuclear = mol.intor_asymmetric("int1e_pnucxp", 3)
    return np.asarray(0.5j * nist.ALPHA**2 * (nuclear + j - 1.5 * (k + other)))


def _clebsch_gordan(final: float, initial: float, m: float, q: int) -> float:
    """<initial m; 1 q | final, m + q>."""
    j, up, down = initial, initial + m + q, initial - m - q
    if abs(m + q) > final or abs(final - j) > 1 or final == j == 0:
        return 0.0
    if final > j:
        squares = down * (down + 1) / 2, (down + 1) * (up + 1), up * (up + 1) / 2
        return math.sqrt(squares[q + 1] / ((2 * j + 1) * (j + 1)))
    if final == j:
        values = math.sqrt(down * (up + 1) / 2), m, -math.sqrt(max(up * (down + 1) / 2, 0))
        return values[q + 1] / math.sqrt(j * (j + 1))
    squares = up * (up + 1) / 2, up * down, down * (down + 1) / 2
    return (1 if q else -1) * math.sqrt(squares[q + 1] / (j * (2 * j + 1)))


def _vector_operator(final: float, initial: float) -> Array:
    """x, y and z of one whose reduced element is 1, with Ms ascending along both axes."""
    spherical = np.zeros((3, round(2 * final + 1), round(2 * initial + 1)))
    for q, column in itertools.product((-1, 0, 1), range(spherical.shape[2])):
        if value := _clebsch_gordan(final, initial, m := column - initial, q):
            spherical[q + 1, round(m + q + final), column] = value
    lower, middle, upper = spherical
    return np.array([(lower - upper) / 2**0.5, 1j * (lower + upper) / 2**0.5, middle])


def _g_values(moment: Array, levels: Floats, vectors: Array) -> list[tuple[float, ...] | None]:
    """The roots of the eigenvalues of G_kl = 2 tr mu_k mu_l, within each Kramers doublet."""
    found, edges = list[tuple[float, ...] | None](), np.concatenate([[-np.inf], levels, [np.inf]])
    for first in range(0, len(levels), 2):
        pair = vectors[:, first : first + 2]
        within = pair.conj().T @ moment @ pair
        squares = np.linalg.eigvalsh(2 * np.einsum("kab,lba->kl", within, within).real)
        is_doublet = np.diff(edges)[[first, first + 2]].min() > _APART
        found += [tuple(np.sqrt(np.abs(squares)).tolist()) if is_doublet else None] * 2
    return found


class _Couplings:
    def __init__(self, states: Sequence[Stored], spins: Sequence[float], runtime: Runtime) -> None:
        self._spins, self._ms = spins, (states[0].nelec[0] - states[0].nelec[1]) / 2
        self.plain, self._raised = PlainStates(runtime), PlainStates(runtime)
        for state in states:
            self.plain.add(state)
        needs_raising = (
            n for n, s in enumerate(spins) if s and spins.count(s) > 1 and not self._ms
        )
        self._numbers = {n: self._raised.add(states[n], is_raised=True) for n in needs_raising}

    def between(self, bra: int, ket: int) -> tuple[Floats, Floats]:
        """The spin-free density, and the reduced element of the spin density. Between equal spins
        the latter cannot be had from Ms = 0."""
        final, initial, ms = self._spins[bra], self._spins[ket], self._ms
        if final == initial and bra in self._numbers:
            (alpha, beta), ms = self._raised.between(self._numbers[bra], self._numbers[ket]), 1
        else:
            alpha, beta = self.plain.between(bra, ket)
        factor = _clebsch_gordan(final, initial, ms, 0)
        return alpha + beta, (alpha - beta) / (2 * factor) if factor else 0 * alpha


def state_interaction(
    states: Sequence[Stored],
    multiplicities: Sequence[int],
    energies: Sequence[float],
    uncertainty: float | None,
    runtime: Runtime,
) -> SpinOrbit:
    """The mean field is that of the average of the states."""
    orbitals, count = states[0].orbitals, len(states)
    assert orbitals is not None and orbitals.molecule is not None and orbitals.core is not None
    mol, core, active = rebuilt(orbitals.molecule), orbitals.core[0], orbitals.coefficients[0]
    check_all_electron(mol)
    spins = [(own - 1) / 2 for own in multiplicities]
    couplings = _Couplings(states, spins, runtime)
    mean = sum(couplings.plain.between(n, n).sum(axis=0) for n in range(count)) / count
    operator = mean_field_operator(mol, 2 * core @ core.T + active @ mean @ active.T)
    with mol.with_common_origin(np.average(mol.atom_coords(), 0, mol.atom_charges())):
        angular = -1j * active.T @ mol.intor("int1e_cg_irxp") @ active
    operator, starts = active.T @ operator @ active, np.cumsum([0, *multiplicities])
    places = [slice(*pair) for pair in itertools.pairwise(starts)]
    matrix = np.diag(np.repeat(np.subtract(energies, energies[0]), multiplicities)).astype(complex)
    moment = np.zeros((3, *matrix.shape), complex)
    for bra, ket in itertools.combinations(range(count), 2):
        if abs(spins[bra] - spins[ket]) <= 1 and spins[bra] + spins[ket]:
            free, reduced = couplings.between(bra, ket)
            vector, place = _vector_operator(spins[bra], spins[ket]), (places[bra], places[ket])
            matrix[place] = np.einsum("kpq,pq,kab->ab", operator, reduced, vector, optimize=True)
            if spins[bra] == spins[ket]:
                unit = np.eye(multiplicities[bra])
                moment[:, *place] = np.einsum("kpq,pq,ab->kab", angular, free, unit, optimize=True)
    moment += moment.conj().mT
    for s, own in zip(spins, places, strict=True):
        moment[:, own, own] = nist.G_ELECTRON * math.sqrt(s * (s + 1)) * _vector_operator(s, s)
    values, vectors = np.linalg.eigh(matrix, UPLO="U")
    levels = WAVENUMBERS_PER_HARTREE * (values - values[0])
    has_doublets = multiplicities[0] % 2 == 0
    return SpinOrbit(
        energies[0] + float(values[0]),
        tuple(levels.tolist()),
        None if uncertainty is None else WAVENUMBERS_PER_HARTREE * uncertainty,
        np.add.reduceat(np.abs(vectors) ** 2, starts[:-1]).T.tolist(),
        _g_values(moment, levels, vectors) if has_doublets else [None] * len(levels),
    )
