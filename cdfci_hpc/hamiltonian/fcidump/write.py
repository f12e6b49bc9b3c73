"""Writes a Hamiltonian as a FCIDUMP."""

import os
from pathlib import Path
from typing import IO

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_orbitals
from cdfci_hpc.hamiltonian.symmetry import Symmetry

_NEGLIGIBLE = 1e-15
_MOLPRO_ORDER = (
    ("Ag", "B3u", "B2u", "B1g", "B1u", "B2g", "B3g", "Au"),
    ("A1", "B1", "B2", "A2"),
    ("Ag", "Au", "Bu", "Bg"),
    ("A", "B3", "B2", "B1"),
)


def _label(symmetry: Symmetry, irrep: int) -> int:
    for order in _MOLPRO_ORDER:
        if set(order) == set(symmetry.names):
            return order.index(str(symmetry.name(irrep))) + 1
    return symmetry.named_part(irrep) % 8 + 1


def _expected_irrep(h: BaseHamiltonian) -> int:
    """What the source said of the state: a file's ISYM, or the irrep of a mean field."""
    irrep = h.symmetry.names.get(h.stated_irrep or "", 0)
    for name, electrons in h.orbitals.occupations.items() if h.orbitals else ():
        irrep ^= h.symmetry.names.get(name, 0) * (electrons % 2)
    return irrep


def _write_two_body(out: IO[str], matrix: Floats, h: BaseHamiltonian, triangle: bool) -> None:
    names = [f"{p + 1:4d}{q + 1:4d}" for p, q in zip(*pair_orbitals(h.norb, h.packed), strict=True)]
    for row, values in enumerate(matrix):
        columns = np.flatnonzero(np.abs(values[: row + 1 if triangle else None]) > _NEGLIGIBLE)
        out.writelines(
            f"{value:24.16e}{names[row]}{names[column]}\n"
            for column, value in zip(columns.tolist(), values[columns].tolist(), strict=True)
        )


def _line(value: float, p: int = 0, q: int = 0) -> str:
    return f"{value:24.16e}{p:4d}{q:4d}{0:4d}{0:4d}\n"


def write_fcidump(
    h: BaseHamiltonian, path: str | os.PathLike[str], irrep: int | None = None
) -> None:
    """`irrep` is that of the state, where one has been solved."""
    labels = ",".join(str(_label(h.symmetry, each)) for each in h.symmetry.irreps)
    state = _label(h.symmetry, _expected_irrep(h) if irrep is None else irrep)
    separator = "" if h.restricted else _line(0.0)
    with Path(path).open("w") as out:
        out.write(f" &FCI NORB={h.norb},NELEC={sum(h.nelec)},MS2={h.nelec[0] - h.nelec[1]},\n")
        out.write(f"  ORBSYM={labels},\n  ISYM={state},\n")
        out.write(("" if h.restricted else "  IUHF=1,\n") + ("" if h.packed else "  IGENERAL=1,\n"))
        out.write(" &END\n")
        for block in (0,) if h.restricted else (0, 2, 1):
            _write_two_body(out, h.two_body[block], h, triangle=h.packed and block != 1)
            out.write(separator)
        for matrix in h.one_body[: 1 if h.restricted else 2]:
            listed = np.abs(matrix) > _NEGLIGIBLE
            for p, q in np.argwhere(
                (np.tril(listed) if h.packed else listed) | np.eye(h.norb, dtype=bool)
            ):
                out.write(_line(matrix[p, q], p + 1, q + 1))
            out.write(separator)
        out.write(_line(h.ecore))
