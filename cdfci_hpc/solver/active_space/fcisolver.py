"""The solver as PySCF's CASCI and CASSCF expect it."""

import math
import warnings
from typing import Any

import numpy as np
from pyscf import fci, lib, symm

from cdfci_hpc.arrays import Floats, unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.from_arrays import from_arrays, split_electrons
from cdfci_hpc.job.settings import Resources, State
from cdfci_hpc.job.validation import validate
from cdfci_hpc.solver.active_space import linear
from cdfci_hpc.solver.active_space.ci_vector import CIVector, search_from
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem, TooFewStates
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.properties.determinants import determinants_above, largest_determinants
from cdfci_hpc.solver.runtime.resources import blas_threads, engine_for
from cdfci_hpc.solver.sweep.search import Search

_SOLVED_EXACTLY = 200_000
"""Coefficients. Without a tolerance of the user's, a sector up to this size is solved in full."""
_APPROXIMATE_STEPS, _MOST_STEPS = 4, 300


class FCISolver(lib.StreamObject):  # type: ignore[misc]
    """`mc.fcisolver = FCISolver(mol)`. The `ci` that it returns is an opaque handle.

    `tolerance` is the distance from the active space's FCI energy, and decides how many
    determinants are kept. Within those, the wavefunction is converged to `conv_tol`.
    """

    _keys = frozenset(
        {
            "mol",
            "tolerance",
            "multiplicity",
            "memory",
            "threads",
            "nroots",
            "conv_tol",
            "orbsym",
            "wfnsym",
            "spin",
            "converged",
        }
    )

    def __init__(
        self,
        mol: Any = None,
        *,
        tolerance: float | None = None,
        multiplicity: int | None = None,
        memory: int | str | None = None,
        threads: int | None = None,
    ) -> None:
        self.mol, self.tolerance, self.multiplicity = mol, tolerance, multiplicity
        self.memory, self.threads = memory, threads
        self.nroots, self.conv_tol, self.converged = 1, 1e-12, False
        self.orbsym: Any = None
        self.wfnsym: Any = None
        self.spin: int | None = None

    def dump_flags(self, verbose: Any = None) -> "FCISolver":
        if self.mol is not None:
            log = lib.logger.new_logger(self.mol, verbose)
            log.info(
                "cdfci_hpc: tolerance %s, multiplicity %s, nroots %d",
                self.tolerance,
                self.multiplicity,
                self.nroots,
            )
        return self

    def _electrons(self, nelec: Any) -> Any:
        """As given, a total or a pair, unless `spin` parts them."""
        if self.spin is None:
            return int(nelec) if np.ndim(nelec) == 0 else split_electrons(nelec)
        total = sum(split_electrons(nelec))
        if (total + self.spin) % 2:
            raise InputError(f"spin {self.spin} is impossible for {total} electrons")
        return (total + self.spin) // 2, (total - self.spin) // 2

    def _option(self, name: str, options: dict[str, Any]) -> Any:
        return getattr(self, name) if options.get(name) is None else options[name]

    def _symmetry(self, options: dict[str, Any]) -> tuple[Any, int | None]:
        """orbsym and wfnsym in PySCF's numbers, or None for both."""
        orbsym, wfnsym = self._option("orbsym", options), self._option("wfnsym", options)
        if orbsym is None or not len(orbsym):
            if wfnsym is not None:
                warnings.warn("wfnsym has no effect without orbsym", stacklevel=4)
            return None, None
        if isinstance(wfnsym, str):
            if self.mol is None:
                raise InputError("wfnsym is a name, so FCISolver needs the molecule")
            try:
                wfnsym = symm.irrep_name2id(self.mol.groupname, wfnsym)
            except (KeyError, RuntimeError):
                raise InputError(f"wfnsym: {self.mol.groupname} has no {wfnsym!r}") from None
        if wfnsym is not None and wfnsym >= 10:
            raise InputError(
                "wfnsym beyond Pi cannot be told from Sigma or Pi; use an Abelian point group"
            )
        return np.asarray(orbsym), wfnsym

    def _multiplicity(self, nelec: tuple[int, int]) -> int | None:
        lowest = abs(nelec[0] - nelec[1]) + 1
        multiplicity = self.multiplicity
        if hasattr(self, "ss_value"):  # left by PySCF's fix_spin_
            multiplicity = (
                lowest if self.ss_value is None else round(math.sqrt(1 + 4 * self.ss_value))
            )
        if multiplicity not in (None, lowest):
            raise InputError(
                f"multiplicity {multiplicity} needs nelecas with "
                f"{multiplicity - 1} more alpha than beta electrons"
            )
        return multiplicity

    def _problem(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, options: dict[str, Any]
    ) -> Problem:
        """For as many of the roots as there are."""
        orbsym, wfnsym = self._symmetry(options)
        labels = None if orbsym is None else (orbsym % 10).tolist()
        names = None if orbsym is None else {str(bits): bits for bits in range(8)}
        h = from_arrays(h1e, eri, self._electrons(nelec), options.get("ecore", 0.0), labels, names)
        if h.norb != norb:
            raise InputError(f"norb is {norb}, but h1e has {h.norb} orbitals")
        asked = {
            "irrep": None if wfnsym is None else str(wfnsym),
            "multiplicity": self._multiplicity(h.nelec),
        }
        determinants = math.prod(math.comb(norb, n) for n in h.nelec)
        count = min(self._option("nroots", options), determinants)
        resources = {"memory": self.memory, "threads": self.threads or lib.num_threads()}
        engine = engine_for(validate(Resources, resources))
        engine.check_cores()
        try:
            return Problem(h, validate(State, asked | {"count": count}), engine)
        except TooFewStates as shortage:
            if not shortage.available:
                raise
            return Problem(h, validate(State, asked | {"count": shortage.available}), engine)

    def _answer(self, search: Search, options: dict[str, Any]) -> tuple[Any, Any]:
        vectors = [CIVector(root.psi, root.column, root.sector) for root in search.roots()]
        for vector in vectors:
            vector.psi.drop_momentum()
        energies = [float(vector.psi.total_energies()[vector.column]) for vector in vectors]
        is_one = self._option("nroots", options) == 1
        return (energies[0], vectors[0]) if is_one else (np.array(energies), vectors)

    def _symmetry_doubts(self, search: Search, options: dict[str, Any]) -> list[str]:
        if getattr(self.mol, "groupname", None) not in ("Dooh", "Coov"):
            return []
        orbsym, wfnsym = self._symmetry(options)
        found = []
        for root in search.roots() if wfnsym is not None else ():
            one, two = density.one_and_two_particle(root.psi, root.column)
            found.append(
                linear.doubt(orbsym, wfnsym or 0, one.sum(axis=0), density.spin_summed(two))
            )
        return [doubt for doubt in found if doubt]

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, **options: Any
    ) -> tuple[Any, Any]:
        if not np.sum(nelec):
            self.converged, energy, vacuum = True, float(options.get("ecore", 0)), np.ones((1, 1))
            is_one = self._option("nroots", options) == 1
            return (energy, vacuum) if is_one else (np.array([energy]), [vacuum])
        with blas_threads(1):
            problem = self._problem(h1e, eri, norb, nelec, options)
            search = search_from(problem, ci0)
            largest = max(problem.dimension(seed.irrep, seed.parity) for seed in problem.seeds)
            tolerance = self.tolerance or (1e-11 if largest <= _SOLVED_EXACTLY else 1e-6)
            goal = Goal(tolerance, may_be_whole=True)
            conv_tol = min(self.conv_tol, options.get("tol") or math.inf)
            for sector in search.sectors if search.is_warm else ():
                sector.polish(conv_tol, _APPROXIMATE_STEPS)
            while not (status := search.advance(goal)):
                pass
            doubts = [*problem.hamiltonian.notes, *search.warnings, *search.open_doubts()]
            leaders = dict.fromkeys(root.sector for root in search.roots())
            is_polished = [sector.polish(conv_tol, _MOST_STEPS) for sector in leaders]
            for sector in leaders:
                sector.settle()
            self.converged = status == "converged" and all(is_polished)
            doubts += [f"the solver ended with {status}"] * (status != "converged")
            for doubt in doubts + self._symmetry_doubts(search, options):
                warnings.warn(doubt, stacklevel=2)
            return self._answer(search, options)

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, **options: Any
    ) -> tuple[Any, Any]:
        """The response to a small rotation: a few steps, on the determinants already there."""
        with blas_threads(1):
            problem = self._problem(h1e, eri, norb, nelec, options) if np.sum(nelec) else None
            if problem is None or not (search := search_from(problem, ci0)).is_warm:
                return FCISolver.kernel(self, h1e, eri, norb, nelec, **options)
            for sector in search.sectors:
                sector.polish(self.conv_tol, _APPROXIMATE_STEPS)
            return self._answer(search, options)

    def _vector(self, ci: Any, norb: int, nelec: Any) -> CIVector:
        if not isinstance(ci, CIVector):
            raise InputError("ci must be one state that FCISolver or PySCF's own solver gave")
        return ci.check(norb, self._electrons(nelec))

    def _of_array(self, name: str, *arguments: Any) -> Any:
        """An array is PySCF's to work on."""
        return getattr(fci.direct_spin1.FCISolver().set(spin=self.spin), name)(*arguments)

    # State averaging overrides each of these for lists, so none calls another through `self`.

    def make_rdm1s(self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any) -> Any:
        if isinstance(ci, np.ndarray):
            return self._of_array("make_rdm1s", ci, norb, nelec)
        vector = self._vector(ci, norb, nelec)
        return tuple(density.one_particle(vector.psi, vector.column))

    def make_rdm1(self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any) -> Floats:
        return np.asarray(sum(FCISolver.make_rdm1s(self, ci, norb, nelec)))

    def make_rdm12s(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> Any:
        """Without `reorder`, two[p, q, r, s] is <p+ q r+ s>."""
        if isinstance(ci, np.ndarray):
            return self._of_array("make_rdm12s", ci, norb, nelec, None, reorder)
        vector = self._vector(ci, norb, nelec)
        one, two = density.one_and_two_particle(vector.psi, vector.column)
        for k in range(0 if reorder else norb):
            two[::2, :, k, k, :] += one.mT
        return tuple(one), tuple(two)

    def make_rdm12(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> tuple[Floats, Floats]:
        one, two = FCISolver.make_rdm12s(self, ci, norb, nelec, None, reorder)
        return one[0] + one[1], density.spin_summed(two)

    def make_rdm2(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> Floats:
        return FCISolver.make_rdm12(self, ci, norb, nelec, None, reorder)[1]

    def trans_rdm1(
        self, bra: Any, ket: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> Any:
        if isinstance(bra, np.ndarray) and isinstance(ket, np.ndarray):
            return self._of_array("trans_rdm1", bra, ket, norb, nelec)
        bra, ket = (self._vector(ci, norb, nelec) for ci in (bra, ket))
        return density.transition(bra.psi, bra.column, ket.psi, ket.column).sum(axis=0)

    def spin_square(self, ci: Any, norb: int, nelec: Any) -> Any:
        if isinstance(ci, np.ndarray):
            return self._of_array("spin_square", ci, norb, nelec)
        psi = self._vector(ci, norb, nelec).psi
        if not psi.problem.hamiltonian.restricted:
            raise InputError("unrestricted integrals do not give the overlaps that <S^2> needs")
        square = psi.problem.lowest_spin_square + float(psi.spin_excess()[ci.column])
        return square, math.sqrt(1 + 4 * square)

    def large_ci(
        self, ci: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True
    ) -> Any:
        """Largest first. With none above `tol`, the largest alone."""
        if isinstance(ci, np.ndarray):
            return self._of_array("large_ci", ci, norb, nelec, tol, return_strs)
        psi = self._vector(ci, norb, nelec).psi
        keys, values = determinants_above(psi, ci.column, tol)
        if not len(keys):
            keys, values = largest_determinants(psi, ci.column, 1, 1e-12)

        def shown(occupied: Any) -> Any:
            orbitals = np.flatnonzero(occupied)
            return bin(sum(1 << p for p in orbitals.tolist())) if return_strs else orbitals

        strings = unpack_keys(keys, norb)
        return [(v, shown(a), shown(b)) for v, (a, b) in zip(values.tolist(), strings, strict=True)]
