"""Natural orbitals whose open shells are localised on their sites. They need no atoms.

Where no determinant leads, the cause is mostly local moments, which delocalised orbitals describe
only by very many determinants together.
"""

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.line import eigenvectors_by_irrep
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.symmetry import parities
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.orbitals.localized import cheap_symmetries, cholesky_factors, localize
from cdfci_hpc.solver.tuning import IndependentRun


def open_shells(occupations: Floats) -> Array:
    return np.flatnonzero(np.abs(occupations - 1) < 1 - IndependentRun.OPEN_SHELL)


def _clusters(are_linked: Array) -> Array:
    """For each member, the first that it is connected to. SciPy's would load 25 MB of libraries."""
    reached = are_linked | np.eye(len(are_linked), dtype=bool)
    return np.asarray(np.linalg.matrix_power(reached, len(reached)).argmax(axis=1))


def atoms_of(local: Floats, factors: Floats) -> Array:
    """A label for each localised orbital, which those on one atom share."""
    charges = np.einsum("pi,qi,pqk->ik", local, local, factors, optimize=True)
    repulsion = charges @ charges.T
    own = np.sqrt(np.abs(repulsion.diagonal()))
    return _clusters(repulsion > IndependentRun.SAME_SITE * np.outer(own, own))


def on_sites(h: BaseHamiltonian, occupations: Floats, runtime: Runtime) -> tuple[Floats, list[int]]:
    """For restricted, real natural orbitals: the rotation, and the products of generators that it
    keeps. Each site gets its own natural orbitals, since localising makes hybrids of them."""
    members, irreps = open_shells(occupations), np.array(h.symmetry.irreps)
    factors = cholesky_factors(h.two_body[0], h.norb, members)
    kept = cheap_symmetries(factors, irreps[members], h.symmetry.order, runtime)
    labels = parities(irreps[members], kept)
    local = localize(factors, labels, runtime)[0]
    sites = atoms_of(local, factors)
    density = local.T @ np.diag(occupations[members]) @ local
    local = local @ eigenvectors_by_irrep(density, sites * h.symmetry.order + labels)[1]
    rotation = np.eye(h.norb)
    rotation[np.ix_(members, members)] = local
    return rotation, kept
