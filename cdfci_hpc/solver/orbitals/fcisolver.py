"""The solver as PySCF's CASCI and CASSCF expect it."""

import math
import warnings
from typing import Any

import numpy as np
from pyscf import lib, symm

from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.from_arrays import from_arrays, split_electrons
from cdfci_hpc.job.settings import Resources, State
from cdfci_hpc.job.validation import validate
from cdfci_hpc.solver.goal import Goal
from cdfci_hpc.solver.method import Root
from cdfci_hpc.solver.prepare import blas_threads, engine_for
from cdfci_hpc.solver.problem import Problem
from cdfci_hpc.solver.properties import density, describe
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.warm import warm_search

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

    def _state(self, nelec: tuple[int, int], nroots: int, wfnsym: Any) -> State:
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
        if isinstance(wfnsym, str):
            if self.mol is None:
                raise InputError("wfnsym is a name, so FCISolver needs the molecule")
            wfnsym = symm.irrep_name2id(self.mol.groupname, wfnsym)
        if wfnsym is not None and wfnsym >= 10:
            raise InputError(
                "wfnsym beyond Pi cannot be told from Sigma or Pi; use an Abelian point group"
            )
        irrep = None if wfnsym is None else str(wfnsym)
        return validate(State, {"irrep": irrep, "multiplicity": multiplicity, "count": nroots})

    def _search(self, h1e: Any, eri: Any, nelec: Any, ci0: Any, options: dict[str, Any]) -> Search:
        if self.spin is not None:
            total = sum(split_electrons(nelec))
            nelec = (total + self.spin) // 2, (total - self.spin) // 2
        orbsym, wfnsym = (
            getattr(self, k) if options.get(k) is None else options[k] for k in ("orbsym", "wfnsym")
        )
        if orbsym is None or not len(orbsym):
            h, wfnsym = from_arrays(h1e, eri, nelec, options.get("ecore", 0.0), None), None
        else:
            names = {str(bits): bits for bits in range(8)}
            h = from_arrays(
                h1e, eri, nelec, options.get("ecore", 0.0), [n % 10 for n in orbsym], names
            )
        state = self._state(h.nelec, options.get("nroots") or self.nroots, wfnsym)
        engine = engine_for(
            validate(
                Resources, {"memory": self.memory, "threads": self.threads or lib.num_threads()}
            )
        )
        problem = Problem(h, state, engine)
        given = list(ci0) if isinstance(ci0, list | tuple) else [ci0]
        if given and all(isinstance(root, Root) for root in given):
            return warm_search(problem, given) or Search(problem)
        return Search(problem)

    def _answer(self, search: Search) -> tuple[Any, Any]:
        roots = search.roots()
        for root in roots:
            root.sweep.psi.drop_momentum()
        energies = [float(root.sweep.psi.total_energies()[root.column]) for root in roots]
        return (energies[0], roots[0]) if len(roots) == 1 else (np.array(energies), roots)

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, **options: Any
    ) -> tuple[Any, Any]:
        with blas_threads(1):
            search = self._search(h1e, eri, nelec, ci0, options)
            problem = search.problem
            largest = max(problem.dimension(seed.irrep, seed.parity) for seed in problem.seeds)
            goal = Goal(self.tolerance or (1e-11 if largest <= _SOLVED_EXACTLY else 1e-6))
            for sweep in search.sweeps if search.is_warm else ():
                sweep.polish(self.conv_tol, _APPROXIMATE_STEPS)
            while not (status := search.advance(goal)):
                pass
            doubts = search.warnings + search.open_doubts()
            leaders = dict.fromkeys(root.sweep for root in search.roots())
            is_polished = [sweep.polish(self.conv_tol, _MOST_STEPS) for sweep in leaders]
            self.converged = status == "converged" and all(is_polished)
            for doubt in doubts + [f"the solver ended with {status}"] * (status != "converged"):
                warnings.warn(doubt, stacklevel=2)
            return self._answer(search)

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, **options: Any
    ) -> tuple[Any, Any]:
        """The response to a small rotation: a few steps, on the determinants already there."""
        with blas_threads(1):
            search = self._search(h1e, eri, nelec, ci0, options)
            if not search.is_warm:
                return FCISolver.kernel(self, h1e, eri, norb, nelec, **options)
            for sweep in search.sweeps:
                sweep.polish(self.conv_tol, _APPROXIMATE_STEPS)
            return self._answer(search)

    # State averaging overrides each of these for lists, so none calls another through `self`.

    def make_rdm1s(self, ci: Root, norb: int, nelec: Any, **_: Any) -> tuple[Floats, ...]:
        return tuple(density.one_particle(ci.sweep.psi, ci.column))

    def make_rdm1(self, ci: Root, norb: int, nelec: Any, **_: Any) -> Floats:
        return np.asarray(density.one_particle(ci.sweep.psi, ci.column).sum(axis=0))

    def make_rdm12s(
        self, ci: Root, norb: int, nelec: Any, **_: Any
    ) -> tuple[tuple[Floats, ...], ...]:
        return tuple(map(tuple, density.one_and_two_particle(ci.sweep.psi, ci.column)))

    def make_rdm12(self, ci: Root, norb: int, nelec: Any, **_: Any) -> tuple[Floats, Floats]:
        one, two = density.one_and_two_particle(ci.sweep.psi, ci.column)
        return one.sum(axis=0), density.spin_summed(two)

    def make_rdm2(self, ci: Root, norb: int, nelec: Any, **_: Any) -> Floats:
        return FCISolver.make_rdm12(self, ci, norb, nelec)[1]

    def trans_rdm1(self, bra: Root, ket: Root, norb: int, nelec: Any, **_: Any) -> Floats:
        return density.transition(bra.sweep.psi, bra.column, ket.sweep.psi, ket.column)

    def spin_square(self, ci: Root, norb: int, nelec: Any) -> tuple[float, float]:
        psi = ci.sweep.psi
        square = psi.problem.lowest_spin_square + float(psi.spin_excess()[ci.column])
        return square, math.sqrt(1 + 4 * square)

    def large_ci(
        self, ci: Root, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True
    ) -> list[tuple[Any, ...]]:
        found = []
        for leading in describe.leading_determinants(ci.sweep.psi, ci.column):
            strings = [
                [p for p, mark in enumerate(leading.occupation) if mark in marks]
                for marks in ("a2", "b2")
            ]
            shown = [bin(sum(1 << p for p in s)) if return_strs else np.array(s) for s in strings]
            if abs(leading.coefficient) > tol:
                found.append((leading.coefficient, *shown))
        return found
