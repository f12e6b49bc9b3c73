"""Natural orbitals whose open shells are localised on their sites. They need no atoms.

Where no determinant leads, the cause is mostly local moments, which delocalised orbitals describe
only by very many determinants together.
"""

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.line import eigenvectors_by_irrep
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.hamiltonian.symmetry import parities
from cdfci_hpc.solver.orbitals.localized import cheap_symmetries, cholesky_factors, localize
from cdfci_hpc.solver.runtime.engine import Engine

_OPEN = 0.1
"""Electrons or holes that make a natural orbital an open shell. Dynamic correlation moves about
0.02, and a stretched bond or a metal's moment over 0.2."""
_SAME_SITE = 0.75
"""(pp|qq) / sqrt((pp|pp) (qq|qq)). Two d orbitals of an atom have about 0.9, and neighbouring
atoms under 0.5."""


def open_shells(occupations: Floats) -> Array:
    return np.flatnonzero(np.abs(occupations - 1) < 1 - _OPEN)


def _clusters(are_linked: Array) -> Array:
    """For each member, the first that it is connected to. SciPy's would load 25 MB of libraries."""
    reached = are_linked | np.eye(len(are_linked), dtype=bool)
    return np.asarray(np.linalg.matrix_power(reached, len(reached)).argmax(axis=1))


def on_sites(h: Hamiltonian, occupations: Floats, engine: Engine) -> tuple[Floats, list[int]]:
    """For restricted, real natural orbitals: the rotation, and the products of generators that it
    keeps. Each site gets its own natural orbitals, since localising makes hybrids of them."""
    members, irreps = open_shells(occupations), np.array(h.symmetry.irreps)
    factors = cholesky_factors(h.two_body[0], h.norb, members)
    kept = cheap_symmetries(factors, irreps[members], h.symmetry.order, engine)
    labels = parities(irreps[members], kept)
    local = localize(factors, labels, engine)[0]
    charges = np.einsum("pi,qi,pqk->ik", local, local, factors, optimize=True)
    repulsion = charges @ charges.T
    own = np.sqrt(np.abs(repulsion.diagonal()))
    sites = _clusters(repulsion > _SAME_SITE * np.outer(own, own))
    density = local.T @ np.diag(occupations[members]) @ local
    local = local @ eigenvectors_by_irrep(density, sites * h.symmetry.order + labels)[1]
    rotation = np.eye(h.norb)
    rotation[np.ix_(members, members)] = local
    return rotation, kept
