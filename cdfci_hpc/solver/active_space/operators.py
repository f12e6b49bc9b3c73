"""What PySCF asks its solver about a CI vector. A plain array is left to PySCF's own code.

State averaging overrides these methods for lists, so none calls another through `self`.
"""

import math
import warnings
from typing import Any

import numpy as np
from pyscf import fci, lib
from pyscf.mcscf import casci

from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.from_arrays import split_electrons
from cdfci_hpc.solver.active_space import high_matrices
from cdfci_hpc.solver.active_space.ci_vector import CIVector, handle_of
from cdfci_hpc.solver.active_space.site_orbitals import rotated_back
from cdfci_hpc.solver.properties import density


def _as_pyscf_does(name: str) -> Any:
    def method(self: "Operators", *given: Any, **options: Any) -> Any:
        arrays = (np.asarray(x) if isinstance(x, CIVector) else x for x in given)
        return getattr(fci.direct_spin1.FCISolver().set(spin=self.spin), name)(*arrays, **options)

    method.__doc__ = f"PySCF's own `{name}`, on arrays."
    return method


class Operators(lib.StreamObject):  # type: ignore[misc]
    spin: int | None = None
    _error = 0.0
    """That the last solution's energy may have."""
    _for_nevpt2: tuple[Any, CIVector] | None = None
    """The array that was last rotated, with its handle in the new orbitals."""
    _serves_nevpt2 = False
    _tensors: Any = None

    absorb_h1e = _as_pyscf_does("absorb_h1e")
    contract_1e = _as_pyscf_does("contract_1e")
    contract_2e = _as_pyscf_does("contract_2e")
    contract_ss = _as_pyscf_does("contract_ss")
    energy = _as_pyscf_does("energy")
    make_hdiag = _as_pyscf_does("make_hdiag")
    make_rdm1234 = _as_pyscf_does("make_rdm1234")
    trans_rdm1s = _as_pyscf_does("trans_rdm1s")
    trans_rdm12 = _as_pyscf_does("trans_rdm12")
    trans_rdm12s = _as_pyscf_does("trans_rdm12s")

    def _electrons(self, nelec: Any) -> Any:
        """As given, a total or a pair, unless `spin` parts them."""
        if self.spin is None:
            return int(nelec) if np.ndim(nelec) == 0 else split_electrons(nelec)
        total = sum(split_electrons(nelec))
        if (total + self.spin) % 2:
            raise InputError(f"spin {self.spin} is impossible for {total} electrons")
        return (total + self.spin) // 2, (total - self.spin) // 2

    def _handle(self, ci: Any, norb: int, nelec: Any) -> CIVector | None:
        """None for a plain array, which PySCF's Newton solver passes in a list."""
        is_wrapped = isinstance(ci, list) and len(ci) == 1 and isinstance(ci[0], np.ndarray)
        if not isinstance(ci, np.ndarray | CIVector) and not is_wrapped:
            raise InputError("ci must be one state that FCISolver or PySCF's own solver gave")
        handle = handle_of(ci)
        return None if handle is None else handle.check(norb, self._electrons(nelec))

    def make_rdm1s(self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any) -> Any:
        if (handle := self._handle(ci, norb, nelec)) is None:
            return _as_pyscf_does("make_rdm1s")(self, ci, norb, nelec)
        return tuple(rotated_back(density.one_particle(*handle.state), handle.orbitals))

    def make_rdm1(self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any) -> Floats:
        return np.asarray(sum(Operators.make_rdm1s(self, ci, norb, nelec)))

    def make_rdm12s(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> Any:
        """Without `reorder`, two[p, q, r, s] is <p+ q r+ s>."""
        if (handle := self._handle(ci, norb, nelec)) is None:
            return _as_pyscf_does("make_rdm12s")(self, np.asarray(ci), norb, nelec, None, reorder)
        matrices = density.one_and_two_particle(*handle.state)
        one, two = (rotated_back(own, handle.orbitals) for own in matrices)
        for k in range(0 if reorder else norb):
            two[::2, :, k, k, :] += one.mT
        return tuple(one), tuple(two)

    def make_rdm12(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> tuple[Floats, Floats]:
        one, two = Operators.make_rdm12s(self, ci, norb, nelec, None, reorder)
        return one[0] + one[1], density.spin_summed(two)

    def make_rdm2(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> Floats:
        return Operators.make_rdm12(self, ci, norb, nelec, None, reorder)[1]

    def make_rdm123(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> Any:
        handle = self._handle(ci, norb, nelec)
        if handle is not None and high_matrices.is_served(handle):
            return high_matrices.three_particle(handle, reorder)
        return _as_pyscf_does("make_rdm123")(self, ci, norb, nelec, None, reorder)

    def transform_ci_for_orbital_rotation(self, ci: Any, norb: int, nelec: Any, u: Any) -> Any:
        """NEVPT2 begins with this. It then mixes orbitals that are full or empty with those
        outside, which would change the integrals."""
        rotated = _as_pyscf_does("transform_ci_for_orbital_rotation")(self, ci, norb, nelec, u)
        handle, self._for_nevpt2 = handle_of(ci), None
        if (
            handle is not None
            and handle.root
            and high_matrices.is_served(handle)
            and np.ndim(u) == 2
        ):
            occupations = np.linalg.eigvalsh(Operators.make_rdm1(self, ci, norb, nelec))
            if np.abs(occupations - 1).max() < 1 - casci.FRAC_OCC_THRESHOLD:
                orbitals = u.T if handle.orbitals is None else u.T @ handle.orbitals
                self._for_nevpt2 = rotated, CIVector(handle.stored, handle.root, (), orbitals)
        self._serves_nevpt2 = self._for_nevpt2 is not None
        return rotated

    def _make_dm123(self, ci: Any, norb: int, nelec: Any, link_index: Any = None) -> Any:
        is_rotated = self._for_nevpt2 is not None and self._for_nevpt2[0] is ci
        handle = self._for_nevpt2[1] if self._for_nevpt2 and is_rotated else handle_of(ci)
        if handle is None or handle.root is None:
            raise InputError("NEVPT2 needs the ci that this solver gave; run the CASCI again")
        self._tensors = high_matrices.for_nevpt2(handle, self._error)
        return tuple(self._tensors.unordered(particles) for particles in (1, 2, 3))

    @property
    def nevpt_intermediate(self) -> Any:
        """None leaves NEVPT2 to PySCF's own code."""

        def intermediate(name: str, *_: Any) -> Floats:
            found = high_matrices.intermediate(self._tensors, name)
            self._tensors = None if name == "A22" else self._tensors  # which is asked for last
            return found

        return intermediate if self._serves_nevpt2 else None

    def trans_rdm1(
        self, bra: Any, ket: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> Any:
        left, right = (self._handle(ci, norb, nelec) for ci in (bra, ket))
        is_plain = isinstance(bra, np.ndarray)
        if left is None or right is None or is_plain or left.orbitals is not right.orbitals:
            return _as_pyscf_does("trans_rdm1")(self, bra, ket, norb, nelec)
        return rotated_back(density.transition(*left.state, *right.state), left.orbitals).sum(
            axis=0
        )

    def spin_square(self, ci: Any, norb: int, nelec: Any) -> Any:
        if (handle := self._handle(ci, norb, nelec)) is None:
            return _as_pyscf_does("spin_square")(self, ci, norb, nelec)
        psi, column = handle.state
        if not psi.problem.hamiltonian.restricted:
            raise InputError("unrestricted integrals do not give the overlaps that <S^2> needs")
        square = psi.problem.lowest_spin_square + float(psi.spin_excess()[column])
        return square, math.sqrt(1 + 4 * square)

    def large_ci(
        self, ci: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True
    ) -> Any:
        """Largest first. With none above `tol`, the largest alone."""
        if (handle := self._handle(ci, norb, nelec)) is None:
            return _as_pyscf_does("large_ci")(self, ci, norb, nelec, tol, return_strs)
        if handle.orbitals is not None:
            if isinstance(ci, np.ndarray):
                return _as_pyscf_does("large_ci")(self, ci, norb, nelec, tol, return_strs)
            warnings.warn("these determinants are over the orbitals `ci.orbitals`", stacklevel=2)
        stored = handle.stored
        found = stored.determinants(tol)
        # A pair's row is root two times its determinants.
        largest = list(found) or [next(iter(stored.determinants(np.abs(stored.c).max() / 1.5)))]

        def shown(orbitals: tuple[int, ...]) -> Any:
            return bin(sum(1 << p for p in orbitals)) if return_strs else np.array(orbitals, int)

        return [(value, shown(alpha), shown(beta)) for value, alpha, beta in largest]
