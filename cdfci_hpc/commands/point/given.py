"""A calculation in its folder, on a Hamiltonian that is given in Python."""

import dataclasses
from pathlib import Path

import numpy as np

from cdfci_hpc.commands.point.run import PointRun, Record
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_index
from cdfci_hpc.job.points import Point
from cdfci_hpc.job.schema import Job
from cdfci_hpc.job.settings import Settings
from cdfci_hpc.solver.problem.given import Given
from cdfci_hpc.solver.runtime.engine import Engine
from cdfci_hpc.store import earlier

_KEY = "hamiltonian"


def invariants(h: Hamiltonian) -> list[float]:
    """No rotation of the orbitals changes these. A repeated SCF may give other signs, or turn
    degenerate orbitals into each other, and must still find its checkpoint."""
    index, found = pair_index(h.norb, h.folded), [h.ecore]
    counts = np.bincount(index.ravel())
    for one, eri in zip(
        (*h.one_body, h.one_body[0]), (*h.two_body[::2], h.two_body[1]), strict=True
    ):
        field = eri[:, index.diagonal()].sum(axis=1)[index]
        squares = np.einsum("ij,ij,j->i", eri, eri, counts) @ counts
        found += [np.trace(one), float(np.linalg.norm(one)), np.vdot(one, field), np.sqrt(squares)]
    return [float(value) for value in found]


class GivenRun(PointRun):
    def __init__(
        self, h: Hamiltonian, settings: Settings, given: Given | None, folder: Path, engine: Engine
    ) -> None:
        sections = {
            field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)
        }
        super().__init__(Point(Job(**sections, fcidump=""), {}), folder, engine, lambda _: None)
        self._given_hamiltonian, self.given = h, given

    def _build(self) -> Hamiltonian:
        return self._given_hamiltonian

    def _ask(self) -> Record:
        request, h = super()._ask(), self._given_hamiltonian
        own, stored = invariants(h), (earlier.stored_problem(self.folder) or {}).get(_KEY, [])
        is_same = len(stored) == len(own) and np.allclose(own, stored, rtol=1e-10, atol=1e-8)
        facts = {"norb": h.norb, "nelec": list(h.nelec), _KEY: stored if is_same else own}
        if self.given and not self.given.may_grow:
            facts["start"] = self.given.digest
        request["problem"] |= facts
        return request
