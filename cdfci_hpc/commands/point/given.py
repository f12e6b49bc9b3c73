"""A calculation in its folder, on a Hamiltonian that is given in Python."""

import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from cdfci_hpc.commands.point.run import PointRun, Record
from cdfci_hpc.hamiltonian import fingerprint
from cdfci_hpc.hamiltonian.axial import in_real_orbitals
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.points import Point
from cdfci_hpc.job.schema import Job
from cdfci_hpc.job.settings import Settings
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.problem.given import Given
from cdfci_hpc.solver.problem.start import Diagonal
from cdfci_hpc.store import checkpoint, earlier, migration
from cdfci_hpc.store.history import Moment

_KEY = "hamiltonian"
_NOISE = 1e-8
"""That a repeated SCF may leave."""


def _agree(own: list[float], stored: list[float]) -> bool:
    return len(stored) == len(own) and np.allclose(own, stored, rtol=1e-10, atol=_NOISE)


class GivenRun(PointRun):
    def __init__(
        self,
        h: BaseHamiltonian,
        settings: Settings,
        given: Given | None,
        folder: Path,
        runtime: Runtime,
        watch: Callable[[Moment | None], None],
    ) -> None:
        sections = {
            field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)
        }
        super().__init__(Point(Job(**sections, fcidump=""), {}), folder, runtime, watch)
        self._given_hamiltonian, self.given = h, given

    @property
    def _names_orbitals(self) -> bool:
        """The answer then depends on the start."""
        return self.given is not None and (not self.given.may_grow or self.point.job.state.follow)

    def _build(self) -> BaseHamiltonian:
        return self._given_hamiltonian

    def _fingerprint(self, h: BaseHamiltonian, is_as_given: bool) -> list[float]:
        own, names_orbitals = self._given_hamiltonian, self._names_orbitals
        found = fingerprint.traces(h) + fingerprint.spectra(h)
        if is_as_given and (names_orbitals or fingerprint.is_in_sites(own)):
            found += fingerprint.magnitudes(h)
        return found

    def _is_in_checkpoint(self) -> bool:
        """For a folder of format 2, whose request says too little of its Hamiltonian."""
        is_as_given = self.point.job.orbitals == "canonical"

        def compare(path: Path) -> bool:
            with checkpoint.opened(path, self.runtime.budget.memory) as stored:
                both = self._given_hamiltonian, in_real_orbitals(stored.hamiltonian)
            return _agree(*(self._fingerprint(h, is_as_given) for h in both))

        paths = checkpoint.candidates(self.folder)
        return not paths or checkpoint.with_newest_whole(paths, compare, lambda *_: None)

    def _start_irreps(self) -> list[int] | None:
        """None if a start confines the run no more than its state does."""
        h, given = self._given_hamiltonian, self.given
        if given is None or not given.may_grow:
            return None
        irreps, symmetry = given.irreps_in(Diagonal(h)), h.symmetry
        is_named = self.point.job.state.irrep is not None
        unnamed = max(1, symmetry.order >> symmetry.named_bits * is_named)
        return None if len(irreps) == unnamed else sorted(irreps)

    def _ask(self) -> Record:
        request, h = super()._ask(), self._given_hamiltonian
        own = self._fingerprint(h, is_as_given=True)
        stored = (earlier.stored_problem(self.folder) or {}).get(_KEY, [])
        is_same = _agree(own, stored) or (
            _agree(fingerprint.traces(h), stored) and self._is_in_checkpoint()
        )
        metadata = {"norb": h.norb, "nelec": list(h.nelec), _KEY: stored if is_same else own}
        metadata[migration.START_IRREPS] = self._start_irreps()
        if self.given and self._names_orbitals:
            metadata["start"] = self.given.digest
        if self.given and self.point.job.state.follow:
            metadata["start's coefficients"] = hashlib.sha256(
                self.given.coefficients.tobytes()
            ).hexdigest()
        request["problem"] |= metadata
        return request
