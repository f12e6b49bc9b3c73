"""The search that PySCF's `ci0` starts."""

import math
from typing import Any

import numpy as np
from pyscf.fci import cistring

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.active_space.ci_vector import CIVector, handle_of
from cdfci_hpc.solver.active_space.site_orbitals import in_orbitals
from cdfci_hpc.solver.driver import warm
from cdfci_hpc.solver.driver.by_term import following, new_search
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.driver.schedule import Schedule
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import Spin


def _from_roots(problem: Problem, roots: list[Root]) -> list[Sector | None]:
    sectors = list[Sector | None]()
    by_symmetry: dict[tuple[int, int], list[Root]] = {}
    for root in roots:  # a full CI space may have been parted by spin
        by_symmetry.setdefault(root.sector.symmetry, []).append(root)
    for own in by_symmetry.values():
        psi, old = own[0].psi, own[0].sector.schedule
        c = np.column_stack([root.psi.c[:, root.column] for root in own])
        if (sector := own[0].sector.moved_to(problem, c)) is None:
            guess = warm.Guess(psi.space.keys(), c, psi.spin_flip, psi.penalty)
            schedule = Schedule(threshold_bin=old.threshold_bin, yield_ratio=old.yield_ratio)
            sector = warm.carried(problem, guess, schedule)
        sectors.append(sector)
    return sectors


def _from_pickled(problem: Problem, vectors: list[CIVector]) -> list[Sector | None]:
    """States of one sector have the same keys."""
    guesses: dict[tuple[int, bytes], warm.Guess] = {}
    for own in (vector.stored for vector in vectors):
        keys = own.keys(np.arange(len(own.c)))
        earlier = guesses.get(name := (own.spin_flip, keys.tobytes()))
        c = np.column_stack([earlier.c, own.c]) if earlier else own.c[:, None]
        guesses[name] = warm.Guess(keys, c, own.spin_flip)
    return [warm.carried(problem, guess, Schedule()) for guess in guesses.values()]


def _from_arrays(problem: Problem, arrays: list[Any]) -> list[Sector | None]:
    norb = problem.hamiltonian.norb
    shape = [math.comb(norb, n) for n in problem.nelec]
    if norb >= 64 or any(a.size != math.prod(shape) or not a.any() for a in arrays):
        return []
    strings = [cistring.make_strings(range(norb), n).astype(np.uint64) for n in problem.nelec]
    keys = np.stack(np.meshgrid(*strings, indexing="ij"), axis=2).reshape(-1, 2, 1)
    guesses = warm.from_plain(problem, keys, [np.asarray(a).reshape(shape) for a in arrays])
    return [warm.carried(problem, guess, Schedule()) for guess in guesses]


def _from_handles(problem: Problem, handles: list[CIVector]) -> tuple[list[Sector | None], int]:
    """With the number of states that are followed."""
    space, count = (problem.hamiltonian.norb, problem.nelec), len(handles)
    if any((handle.stored.norb, handle.stored.nelec) != space for handle in handles):
        return [], count
    if len(roots := [handle.root for handle in handles if handle.root]) < count:
        return [] if problem.wanted_lambda else _from_pickled(problem, handles), count
    if problem.wanted_lambda is not None:
        roots = list(handles[0].followed)
    if roots[0].psi.problem.state != following(problem, len(roots)).state:
        return [], count
    return _from_roots(following(problem, len(roots)), roots), len(roots)


def search_from(problem: Problem, ci0: Any, orbitals: Floats | None) -> Search:
    """A guess keeps the search in its own irrep and spin-flip symmetry, as it does in PySCF. The
    search is in these `orbitals` over those of the problem, if any are given."""
    problem = in_orbitals(problem, orbitals)
    given, count = list(ci0) if isinstance(ci0, list | tuple) else [ci0], problem.state.count
    if isinstance(ci0, np.ndarray) and count > 1:
        given = list(ci0)
    sectors: list[Sector | None] = []
    handles = [h for h in map(handle_of, given) if h is not None and h.orbitals is orbitals]
    are_arrays = orbitals is None and all(isinstance(vector, np.ndarray) for vector in given)
    if len(handles) == len(given) == count:
        sectors, count = _from_handles(problem, handles)
    elif len(given) == count and are_arrays:
        # A Delta state alone would sink to a Sigma state below it.
        sectors = _from_arrays(problem, given) if not problem.wanted_lambda else []
    found = [sector for sector in sectors if sector is not None]
    is_usable = found and len(found) == len(sectors)
    is_own = len(handles) == len(given) and all(handle.root for handle in handles)
    if is_usable and problem.state.multiplicity and not is_own:
        # A guess of another spin has nothing of the wanted state, nor perhaps its irrep.
        is_usable = all(sector.psi.spin_excess().max() < Spin.WRONG for sector in found)
    return new_search(problem, found, count) if is_usable else new_search(problem)


def orbitals_of(problem: Problem, ci0: Any) -> Floats | None:
    """That a guess is held in, if they are not PySCF's and can serve here too."""
    first = ci0[0] if isinstance(ci0, list | tuple) and len(ci0) else ci0
    handle, h = handle_of(first), problem.hamiltonian
    is_usable = problem.state.irrep is None and h.restricted and h.packed
    return (
        handle.orbitals
        if handle is not None and handle.stored.norb == h.norb and is_usable
        else None
    )
