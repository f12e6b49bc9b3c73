"""The solver as PySCF's CASCI and CASSCF expect it."""

import math
import warnings
from typing import Any

import numpy as np
from pyscf import lib

from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian import terms
from cdfci_hpc.hamiltonian.from_arrays import from_arrays
from cdfci_hpc.job.settings import Resources, State
from cdfci_hpc.job.validation import validate
from cdfci_hpc.runtime.runtime import blas_threads, runtime_for
from cdfci_hpc.solver.active_space import high_matrices, linear
from cdfci_hpc.solver.active_space.ci_vector import (
    CIVector,
    Roots,
    for_pyscf,
    handle_of,
    with_lower_ms,
)
from cdfci_hpc.solver.active_space.guess import orbitals_of, search_from
from cdfci_hpc.solver.active_space.operators import Operators
from cdfci_hpc.solver.active_space.site_orbitals import site_orbitals
from cdfci_hpc.solver.cross_check.checked import CrossChecked
from cdfci_hpc.solver.driver.method import Method
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem, TooFewStates
from cdfci_hpc.solver.properties.determinants import Stored
from cdfci_hpc.solver.tuning import Diagonalisation, InsidePySCF


class _BetterOrbitals(Exception):
    def __init__(self, orbitals: Floats) -> None:
        super().__init__()
        self.orbitals = orbitals


def _status_of(method: Method, goal: Goal, may_rotate: bool) -> str:
    while not (status := method.advance(goal)):
        if may_rotate and isinstance(method, CrossChecked) and method.is_better_on_sites:
            may_rotate = False
            has_full_ci = method.roots()[0].sector.may_switch(goal)
            if not has_full_ci and (orbitals := site_orbitals(method.problem)) is not None:
                raise _BetterOrbitals(orbitals)
    return status


def _is_polished(sector: Sector, conv_tol: float) -> bool:
    """Settling a full CI space's spin and precision can leave a little to gain again."""
    for _ in range(2):
        is_within = sector.polish(conv_tol, InsidePySCF.MOST_ITERATIONS)
        sector.settle()
    return is_within


class FCISolver(Operators):
    """`mc.fcisolver = FCISolver(mol)`. Its `ci` is PySCF's array, or a handle beyond 20 million
    determinants.

    `tolerance` is the distance from the active space's FCI energy, and decides how many
    determinants are kept. Within those, the wavefunction is converged to `conv_tol`.
    """

    _keys = frozenset({"mol", "tolerance", "multiplicity", "memory", "threads", "nroots"}) | {
        *("conv_tol", "orbsym", "wfnsym", "spin", "converged", "eci", "ci")
    }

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
        self.nroots, self.conv_tol, self.converged = 1, 1e-10, False
        self.orbsym: Any = None
        self.wfnsym: Any = None
        self.spin = None
        self.eci: Any = None
        self.ci: Any = None
        self._may_switch, self._is_confirmed = True, False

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

    def _option(self, name: str, options: dict[str, Any]) -> Any:
        return getattr(self, name) if options.get(name) is None else options[name]

    def _group(self, options: dict[str, Any]) -> str:
        """A term is of the full group, also where PySCF keeps to an Abelian one."""
        wfnsym, group = self._option("wfnsym", options), getattr(self.mol, "groupname", "")
        full = getattr(self.mol, "topgroup", "")
        is_term = isinstance(wfnsym, str) and full in linear.GROUPS and terms.parse(wfnsym)
        return full if is_term and linear.is_about_z(self.mol) else group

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
                wfnsym = linear.irrep_number(self._group(options), wfnsym)
            except (KeyError, RuntimeError):
                raise InputError(f"wfnsym: {self.mol.groupname} has no {wfnsym!r}") from None
        return np.asarray(orbsym), wfnsym

    def _multiplicity(self, nelec: tuple[int, int]) -> int | None:
        if not hasattr(self, "ss_value"):  # which PySCF's fix_spin_ leaves
            return self.multiplicity
        lowest = abs(nelec[0] - nelec[1]) + 1
        return lowest if self.ss_value is None else round(math.sqrt(1 + 4 * self.ss_value))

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
        irrep, group = None if wfnsym is None else str(wfnsym % 10), self._group(options)
        is_linear = wfnsym is not None and group in linear.GROUPS and h.symmetry.names
        if is_linear and (with_axis := linear.with_axis(h, group, orbsym, wfnsym)):
            h, irrep = with_axis, linear.term_of(group, wfnsym or 0)
        asked: dict[str, Any] = {"irrep": irrep, "multiplicity": self._multiplicity(h.nelec)}
        if (multiplicity := asked["multiplicity"]) and multiplicity <= abs(h.nelec[0] - h.nelec[1]):
            raise InputError(f"multiplicity {multiplicity} is impossible for nelec = {h.nelec}")
        determinants = math.prod(math.comb(norb, n) for n in h.nelec)
        count = min(self._option("nroots", options), determinants)
        resources = {"memory": self.memory, "threads": self.threads or lib.num_threads()}
        runtime = runtime_for(validate(Resources, resources))
        runtime.check_cores()
        try:
            return Problem(h, validate(State, asked | {"count": count}), runtime)
        except TooFewStates as shortage:
            if not shortage.available:
                raise
            return Problem(h, validate(State, asked | {"count": shortage.available}), runtime)

    def _answer(
        self, search: Search, orbitals: Floats | None, options: dict[str, Any], is_final: bool
    ) -> tuple[Any, Any]:
        roots, followed = search.roots(), tuple(search.followed())
        for root in followed:
            root.psi.drop_previous_direction()
        energies = [float(root.psi.total_energies()[root.column]) for root in roots]
        vectors: list[Any] = [
            CIVector(*pair, followed, orbitals)
            for pair in zip(Stored.of(roots), roots, strict=True)
        ]
        vectors = [*map(for_pyscf, vectors)] if is_final else vectors
        if (nelec := search.problem.hamiltonian.nelec) != search.problem.nelec:
            vectors = [
                with_lower_ms(v, search.problem.hamiltonian.norb, search.problem.nelec, nelec)
                for v in vectors
            ]
        is_one = self._option("nroots", options) == 1
        return (energies[0], vectors[0]) if is_one else (np.array(energies), Roots(vectors))

    def _solve(self, search: Search, orbitals: Floats | None, options: dict[str, Any]) -> list[str]:
        """Sets `converged`, and returns its warnings. The later cycles of a CASSCF stay in
        the state that an independent run has confirmed, and need no other."""
        problem = search.problem
        largest = max(problem.dimension(seed.irrep, seed.spin_flip) for seed in problem.seeds)
        tolerance = self.tolerance or (1e-11 if largest <= InsidePySCF.EXACT_SIZE else 1e-6)
        conv_tol = min(self.conv_tol, options.get("tol") or math.inf)
        conv_tol *= InsidePySCF.FINER_IF_SMALL if largest < Diagonalisation.SMALL else 1
        for sector in search.sectors if search.is_warm else ():
            sector.polish(conv_tol, InsidePySCF.RESPONSE_ITERATIONS)
        method: Method = search
        if not (search.is_warm and self._is_confirmed):
            irreps = {sector.psi.irrep for sector in search.sectors} if search.is_warm else None
            method = CrossChecked(search, irreps)
        # A guess on a full CI space has no determinants and no state to look for.
        status = "converged"
        if not search.is_warm or any(sector.can_grow for sector in search.sectors):
            may_rotate = orbitals is None and problem.state.irrep is None and not search.is_warm
            status = _status_of(method, Goal(tolerance, may_switch=self._may_switch), may_rotate)
        self._is_confirmed = status == "converged"
        is_whole = not any(root.sector.can_grow for root in search.followed())
        self._error = conv_tol if is_whole and self.tolerance is None else tolerance
        cautions = method.warnings()
        leaders = dict.fromkeys(root.sector for root in search.followed())
        is_polished = [_is_polished(sector, conv_tol) for sector in leaders]
        self.converged = search.holds_wanted_states() and status == "converged" and all(is_polished)
        return cautions + [f"the solver ended with {status}"] * (status != "converged")

    def _solved(
        self, problem: Problem, ci0: Any, orbitals: Floats | None, options: dict[str, Any]
    ) -> tuple[Search, Floats | None, list[str]]:
        """Begun again without the guess, or in other orbitals, if that turns out to be needed."""
        try:
            cautions = self._solve(search := search_from(problem, ci0, orbitals), orbitals, options)
            if not search.is_warm or self.converged or search.holds_wanted_states():
                return search, orbitals, cautions
        except _BetterOrbitals as better:
            orbitals = better.orbitals
        del search
        return self._solved(problem, None, orbitals, options)

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, **options: Any
    ) -> tuple[Any, Any]:
        if not np.sum(nelec):
            self.converged, energy, vacuum = True, float(options.get("ecore", 0)), np.ones((1, 1))
            is_one = self._option("nroots", options) == 1
            return (energy, vacuum) if is_one else (np.array([energy]), [vacuum])
        with blas_threads(1):
            problem = self._problem(h1e, eri, norb, nelec, options)
            search, orbitals, cautions = self._solved(
                problem, ci0, orbitals_of(problem, ci0), options
            )
            for caution in (*problem.hamiltonian.notes, *cautions):
                warnings.warn(caution, stacklevel=2)
            self.eci, self.ci = self._answer(search, orbitals, options, is_final=True)
            first = self.ci[0] if isinstance(self.ci, list) else self.ci
            self._for_nevpt2, self._serves_nevpt2 = None, high_matrices.is_served(handle_of(first))
            return self.eci, self.ci

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, **options: Any
    ) -> tuple[Any, Any]:
        """The response to a small rotation: a few iterations, on the determinants already there."""
        with blas_threads(1):
            problem = self._problem(h1e, eri, norb, nelec, options) if np.sum(nelec) else None
            orbitals = orbitals_of(problem, ci0) if problem else None
            if problem is None or not (search := search_from(problem, ci0, orbitals)).is_warm:
                return FCISolver.kernel(self, h1e, eri, norb, nelec, **options)
            for sector in search.sectors:
                sector.polish(
                    max(self.conv_tol, InsidePySCF.OF_RESPONSE_TOL * (options.get("tol") or 0)),
                    InsidePySCF.RESPONSE_ITERATIONS,
                )
            return self._answer(search, orbitals, options, is_final=False)
