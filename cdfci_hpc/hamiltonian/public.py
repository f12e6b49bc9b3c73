"""The Hamiltonian as users see it, with its sources and its one destination."""

import os
from collections.abc import Sequence
from typing import Any

from cdfci_hpc.hamiltonian import model
from cdfci_hpc.hamiltonian.fcidump.read import read_fcidump
from cdfci_hpc.hamiltonian.fcidump.write import write_fcidump
from cdfci_hpc.hamiltonian.from_arrays import from_arrays


class Hamiltonian(model.BaseHamiltonian):
    """H = ecore + sum h_pq p+ q + 1/2 sum (pq|rs) p+ r+ s q, real and Hermitian.

    Make one with `from_fcidump`, `from_pyscf` or `from_arrays`.
    """

    @staticmethod
    def from_fcidump(path: str | os.PathLike[str]) -> "Hamiltonian":
        """Reads a FCIDUMP in any common dialect, plain or gzipped."""
        return Hamiltonian(**vars(read_fcidump(path)))

    @staticmethod
    def from_pyscf(mf: Any, frozen_core: int = 0, active: int | None = None) -> "Hamiltonian":
        """In the orbitals of a PySCF RHF, ROHF or UHF: the `active` ones above the `frozen_core`.

        A CASCI or CASSCF gives its own active space.
        """
        from cdfci_hpc.hamiltonian.mean_field import from_mean_field  # PySCF is slow to import

        return Hamiltonian(**vars(from_mean_field(mf, frozen_core, active)))

    @staticmethod
    def from_arrays(
        h1e: Any,
        eri: Any,
        nelec: int | tuple[int, int],
        ecore: float = 0.0,
        orbsym: Sequence[int] | None = None,
    ) -> "Hamiltonian":
        """`eri` is in chemists' order, whole or in one of PySCF's packed forms.

        For unrestricted orbitals give (alpha, beta) and (aa, ab, bb).
        """
        return Hamiltonian(**vars(from_arrays(h1e, eri, nelec, ecore, orbsym)))

    def to_fcidump(self, path: str | os.PathLike[str]) -> None:
        """Writes the integrals in Molpro's layout, which PySCF and Dice read."""
        write_fcidump(self, path)
