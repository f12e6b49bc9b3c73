"""A state's determinants as text."""

from pathlib import Path

import numpy as np

from cdfci_hpc.arrays import unpack_keys
from cdfci_hpc.solver.ci.space import PIECE
from cdfci_hpc.solver.properties.determinants import Determinants
from cdfci_hpc.store.files import FORMAT_VERSION


def write_text(path: Path, determinants: Determinants, energy: float) -> None:
    (alpha, beta), norb = determinants.nelec, determinants.norb
    with path.open("w") as file:
        file.write(
            f"# cdfci-hpc determinants, format_version {FORMAT_VERSION}\n"
            f"# {norb} orbitals, {alpha} alpha and {beta} beta electrons, energy {energy!r}\n"
            "# coefficient, and 2, a, b or 0 for each orbital; alpha operators stand before beta\n"
        )
        for first in range(0, len(determinants), PIECE):
            rows = slice(first, first + PIECE)
            occupied = unpack_keys(determinants.keys[rows], norb)
            letters = np.frombuffer(b"0ab2", np.uint8)[occupied[:, 0] + 2 * occupied[:, 1]]
            lines = zip(determinants.coefficients[rows].tolist(), letters, strict=True)
            file.writelines(f"{c: .16e} {row.tobytes().decode()}\n" for c, row in lines)
