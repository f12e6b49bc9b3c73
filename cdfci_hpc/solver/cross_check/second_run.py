"""The same states, solved again in other orbitals and from another start."""

import dataclasses
from collections.abc import Callable, Collection

import numpy as np

from cdfci_hpc.arrays import Floats, Keys, unpack_keys
from cdfci_hpc.hamiltonian.symmetry import parities
from cdfci_hpc.solver.ci.angular import lambda_square
from cdfci_hpc.solver.ci.largest import largest_determinants
from cdfci_hpc.solver.cross_check.basis import Basis
from cdfci_hpc.solver.cross_check.verdict import Opinion
from cdfci_hpc.solver.driver.by_term import new_search
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.mean_field.start import uhf_state
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.properties.describe import spin_of
from cdfci_hpc.solver.tuning import IndependentRun

_TOP, _LOOKED_AT = 8, 1000
"""Determinants, in the test of a state's irrep."""


@dataclasses.dataclass(frozen=True)
class SecondRun:
    """Selection never leaves a symmetry that has no label, such as Lambda, and the first run's
    start can lack that of the lowest state. So this one starts from other determinants too."""

    first: Problem
    irreps: Collection[int]
    """Of the first run's symmetry, that the states may have."""
    basis: Basis
    unpaired: int | None
    """With this it looks for the one lowest state that has at least so many unpaired electrons."""
    search: Search

    @staticmethod
    def begun(
        first: Problem,
        irreps: Collection[int],
        basis: Basis,
        unpaired: int | None,
        reference: Keys | None = None,
        search: Callable[[Problem], Search] = new_search,
    ) -> "SecondRun":
        h, nelec = basis.hamiltonian(first.hamiltonian, first.runtime.budget.threads), first.nelec
        if basis.kind is Kind.BROKEN:
            problem = Problem(h, uhf_state(h), first.runtime, reference)
            return SecondRun(first, irreps, basis, unpaired, search(problem))
        irrep = first.state.irrep if basis.kept is None else None
        state = dataclasses.replace(first.state, irrep=irrep, determinant=None)
        if unpaired is not None:
            nelec = (sum(nelec) + unpaired) // 2, (sum(nelec) - unpaired) // 2
            state = dataclasses.replace(state, count=1)
        is_local, allowed = basis.kind is Kind.LOCALIZED, set(map(basis.irrep, irreps))
        breadth = IndependentRun.BREADTH if is_local and unpaired is None else 1
        h = dataclasses.replace(h, nelec=nelec)
        problem = Problem(h, state, first.runtime, reference, allowed, breadth)
        if not is_local:
            problem.start_from_aufbau(basis.occupations, IndependentRun.AUFBAU)
        return SecondRun(first, irreps, basis, unpaired, search(problem))

    def _characters(self, root: Root) -> Floats:
        """<c| R |t> / <t|t> for each element R of the first run's group, with t the top of c."""
        symmetry, rotation = self.first.hamiltonian.symmetry, self.basis.rotations[0]
        keys, values = largest_determinants(root.psi, root.column, _LOOKED_AT, 0.0)
        occupied, top = unpack_keys(keys, len(rotation)), values[:_TOP]
        members = [np.nonzero(occupied[:, spin])[1].reshape(len(keys), -1) for spin in (0, 1)]
        found = []
        for element in range(symmetry.order):
            signs = 1 - 2 * parities(np.array(symmetry.irreps), [element])
            matrix = rotation.T @ (signs[:, None] * rotation)
            alpha, beta = (
                np.array([np.linalg.det(matrix[:, ket][rows]) for ket in rows[:_TOP]])
                for rows in members
            )
            found.append(top @ (alpha * beta) @ values / (top @ top))
        return np.array(found)

    def _has_wanted_symmetry(self, root: Root) -> bool:
        """Without all symmetry, the lowest state may be one that the first run was told to skip."""
        first = self.first
        if self.basis.kept is None:
            return True
        if first.wanted_lambda is not None:
            square = lambda_square(root.psi, root.column)
            if abs(square - first.wanted_lambda**2) > 1 + first.wanted_lambda:
                return False
        if len(self.irreps) == first.hamiltonian.symmetry.order:
            return True
        characters = self._characters(root)
        elements = np.arange(len(characters))
        share = sum(np.mean((1 - 2 * parities(elements, [g])) * characters) for g in self.irreps)
        return bool(first.runtime.comm.allreduce_max(share)[0] > IndependentRun.OF_ITS_IRREP)

    def opinion(self, is_converged: bool) -> Opinion | None:
        """None if it has found states of another symmetry."""
        roots, now = self.search.roots(), self.search.standing()
        with self.first.runtime.interrupts.deferred():
            if not all(map(self._has_wanted_symmetry, roots)):
                return None
            is_restricted = self.first.hamiltonian.restricted
            multiplicity = spin_of(roots[0].psi, roots[0].column)[1] if is_restricted else None
        return Opinion(self.basis.kind, now.energies, now.limits, is_converged, multiplicity)
