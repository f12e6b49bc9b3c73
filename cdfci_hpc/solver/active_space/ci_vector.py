"""What `FCISolver` gives PySCF in place of an array of coefficients."""

import math
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from pyscf.fci import cistring

from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.state.whole import WholeWavefunction
from cdfci_hpc.solver.sweep import warm
from cdfci_hpc.solver.sweep.schedule import Schedule
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.sector import Sector
from cdfci_hpc.solver.sweep.selected import SelectedSector

_LIMIT = (
    "this step of PySCF needs the CI vector as an array, but FCISolver's `ci` is a handle to a "
    "selected wavefunction; use PySCF's own solver for it"
)


class NotAnArray(InputError, AttributeError):
    """An AttributeError too, because PySCF probes for attributes."""


@dataclass(frozen=True)
class CIVector:
    psi: Wavefunction
    column: int
    sector: Sector

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(_LIMIT)

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("_") and hasattr(np.ndarray, name):
            raise NotAnArray(_LIMIT)
        raise AttributeError(name)

    def check(self, norb: int, nelec: Any) -> "CIVector":
        """That it is a vector of the space that the caller has in mind."""
        own = self.psi.problem.hamiltonian.norb, self.psi.problem.nelec
        if (norb, nelec) not in (own, (own[0], sum(own[1]))):
            raise InputError(f"this ci has norb, nelec = {own}, not {(norb, nelec)}")
        return self


def _keeps_its_layout(problem: Problem, psi: Wavefunction) -> bool:
    is_allowed = any((s.irrep, s.parity) == (psi.irrep, psi.parity) for s in problem.seeds)
    irreps = (each.hamiltonian.symmetry.irreps for each in (problem, psi.problem))
    return is_allowed and len(set(irreps)) == 1


def _from_handles(problem: Problem, vectors: list[CIVector]) -> list[Sector | None]:
    old, sectors = vectors[0].psi.problem, list[Sector | None]()
    if (old.nelec, old.hamiltonian.norb, old.state) != (
        problem.nelec,
        problem.hamiltonian.norb,
        problem.state,
    ):
        return []
    for psi, earlier in {vector.psi: vector.sector for vector in vectors}.items():
        columns = [vector.column for vector in vectors if vector.psi is psi]
        if isinstance(psi, WholeWavefunction) and _keeps_its_layout(problem, psi):
            sectors.append(warm.whole(problem, psi.irrep, psi.parity, psi.c[:, columns]))
            continue
        guess = warm.Guess(psi.keys(), psi.c[:, columns], psi.parity, psi.penalty)
        carried = warm.carried(problem, guess)
        schedule = Schedule(cut=earlier.schedule.cut, yield_ratio=earlier.schedule.yield_ratio)
        sectors.append(SelectedSector(carried, schedule) if carried else None)
    return sectors


def _from_arrays(problem: Problem, arrays: list[Any]) -> list[Sector | None]:
    norb = problem.hamiltonian.norb
    shape = [math.comb(norb, n) for n in problem.nelec]
    if norb >= 64 or any(a.size != math.prod(shape) or not a.any() for a in arrays):
        return []
    strings = [cistring.make_strings(range(norb), n).astype(np.uint64) for n in problem.nelec]
    keys = np.stack(np.meshgrid(*strings, indexing="ij"), axis=2).reshape(-1, 2, 1)
    guesses = warm.from_plain(problem, keys, [array.reshape(shape) for array in arrays])
    return [
        SelectedSector(psi) if (psi := warm.carried(problem, guess)) else None for guess in guesses
    ]


def search_from(problem: Problem, ci0: Any) -> Search:
    """A guess keeps the search in its own irrep and spin-flip parity, as it does in PySCF."""
    given = list(ci0) if isinstance(ci0, list | tuple) else [ci0]
    if isinstance(ci0, np.ndarray) and problem.state.count > 1:
        given = list(ci0)
    sectors: list[Sector | None] = []
    if len(given) == problem.state.count:
        if all(isinstance(vector, CIVector) for vector in given):
            sectors = _from_handles(problem, given)
        elif all(isinstance(vector, np.ndarray) for vector in given):
            sectors = _from_arrays(problem, given)
    found = [sector for sector in sectors if sector is not None]
    return Search(problem, found) if found and len(found) == len(sectors) else Search(problem)
