"""Small strongly correlated systems, with their exact energies from PySCF's product with H."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import ao2mo, fci, gto, scf
from pyscf.tools import fcidump
from scipy.sparse.linalg import LinearOperator, eigsh

Integrals = tuple[Any, Any, float]
"""h1e, eri and the core energy, at half filling."""


def _hubbard_ring(sites: int) -> Integrals:
    hop, eri = -np.roll(np.eye(sites), 1, axis=0), np.zeros((sites,) * 4)
    eri[(range(sites),) * 4] = 8.0
    return hop + hop.T, eri, 0.0


def _hydrogen_chain(atoms: int, spacing: float) -> Integrals:
    mol = gto.M(atom=[("H", (0, 0, n * spacing)) for n in range(atoms)], verbose=0)
    mf = scf.RHF(mol).run()
    orbitals = mf.mo_coeff
    return orbitals.T @ mf.get_hcore() @ orbitals, ao2mo.full(mol, orbitals), mol.energy_nuc()


MODELS: dict[str, Callable[[], Integrals]] = {
    "hubbard-10": functools.partial(_hubbard_ring, 10),
    "h8-2.5": functools.partial(_hydrogen_chain, 8, 2.5),
    "h10-2.0": functools.partial(_hydrogen_chain, 10, 2.0),
    "h10-2.5": functools.partial(_hydrogen_chain, 10, 2.5),
    "h10-3.0": functools.partial(_hydrogen_chain, 10, 3.0),
}


def _lowest_energy(h1e: Any, eri: Any) -> float:
    """By Lanczos, since Davidson stalls on these."""
    norb, nelec = len(h1e), (len(h1e) // 2,) * 2
    operator = fci.direct_spin1.absorb_h1e(h1e, eri, norb, nelec, 0.5)
    product = LinearOperator(
        (math.comb(norb, nelec[0]) ** 2,) * 2,
        lambda x: fci.direct_spin1.contract_2e(operator, x, norb, nelec).ravel(),
        dtype=float,
    )
    return float(eigsh(product, 1, which="SA", tol=1e-10, ncv=40)[0][0])


def integrals_and_limit(name: str, work: Path) -> tuple[Path, float]:
    path, limit = work / f"{name}.fcidump", work / f"{name}.energy"
    if not limit.exists():
        h1e, eri, core = MODELS[name]()
        fcidump.from_integrals(path, h1e, eri, len(h1e), len(h1e), core)
        limit.write_text(repr(_lowest_energy(h1e, eri) + float(core)))
    return path, float(limit.read_text())
