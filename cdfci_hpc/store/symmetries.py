"""The orbitals' symmetry labels as a checkpoint holds them. Each function passes None through."""

from typing import Any

from cdfci_hpc.hamiltonian.model import Axis
from cdfci_hpc.hamiltonian.symmetry import Symmetry


def stored_symmetry(own: Symmetry | None) -> dict[str, Any] | None:
    if own is None:
        return None
    return {"irreps": own.irreps, "named_bits": own.named_bits, "names": dict(own.names)}


def restored_symmetry(stored: Any) -> Any:
    return stored and Symmetry(tuple(stored["irreps"]), stored["named_bits"], stored["names"])


def stored_axis(own: Axis | None) -> dict[str, Any] | None:
    if own is None:
        return None
    symmetry = stored_symmetry(own.symmetry)
    return {"momenta": own.momenta, "partners": own.partners, "symmetry": symmetry}


def restored_axis(stored: Any) -> Axis | None:
    if not stored:
        return None
    symmetry = restored_symmetry(stored["symmetry"])
    return Axis(tuple(stored["momenta"]), tuple(stored["partners"]), symmetry)
