"""Where a state's spins are, and how its orbitals are entangled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import Orbitals
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.kernel.entanglement import orbital_pairs
from cdfci_hpc.runtime.runtime import runtime_for
from cdfci_hpc.solver.properties.determinants import Stored

_SZ = np.array([0, 0.5, -0.5, 0])
"""Of an orbital that is empty, alpha, beta or full."""


@dataclass(frozen=True, eq=False)
class Analysis:
    """In the orbitals that were solved in, counted from 0."""

    occupations: Floats
    spin_populations: Floats
    """Alpha minus beta."""
    entropies: Floats
    """s_p = -tr rho_p ln rho_p."""
    mutual_information: Floats
    """I_pq = s_p + s_q - s_pq, with no factor of a half."""
    groups: tuple[tuple[int, ...], ...]
    spin_correlation: Floats
    """<S_A . S_B> between the groups."""
    atomic_spin_populations: Floats | None
    """Mulliken's, for a molecule."""
    natural_occupations: Floats
    natural_orbitals: Floats
    """Columns over the atomic orbitals, after any frozen core; or over the orbitals given."""


def _entropy(weights: Array) -> Floats:
    weights = np.clip(weights, 1e-300, None)
    return np.asarray(-(weights * np.log(weights)).sum(axis=-1))


def _joint_weights(sums: Floats) -> tuple[Floats, Floats]:
    """Of one orbital's four states, and of two orbitals' 4 x 4."""
    norb = len(sums)
    joint = sums[:, :, :16].reshape(norb, norb, 4, 4).copy()
    single = np.einsum("ppss->ps", joint).copy()
    single[:, 0] = 1 - single.sum(axis=1)
    joint[:, :, 1:, 0] = single[:, None, 1:] - joint[:, :, 1:, 1:].sum(axis=3)
    joint[:, :, 0, :] = single - joint[:, :, 1:, :].sum(axis=2)
    return single, joint


def _pair_matrices(joint: Floats, sums: Floats) -> Floats:
    """For some pairs p < q. A row is 4 * the state of p + that of q."""
    matrices = joint.reshape(-1, 16, 1) * np.eye(16)

    def couple(first: int, second: int, number: int) -> None:
        matrices[:, first, second] = matrices[:, second, first] = sums[:, number]

    for spin, other in np.ndindex(2, 4):
        rest = (2 - spin) * (4 * (other % 2) + other // 2)
        couple(rest + 4 * (1 + spin), rest + 1 + spin, 16 + 4 * spin + other)
    couple(4 * 3, 3, 24)
    couple(4 * 1 + 2, 4 * 2 + 1, 25)
    return matrices


def _members(groups: Sequence[Sequence[int]], norb: int) -> Array:
    try:
        if len(groups) and all(0 <= p < norb and p == int(p) for group in groups for p in group):
            return np.array([np.isin(range(norb), list(group)) for group in groups], float)
    except TypeError:
        pass
    raise InputError(f"groups: expected lists of orbitals, of which there are {norb}")


def _over_basis(one: Floats, orbitals: Orbitals | None) -> tuple[Floats | None, Floats, Floats]:
    """The atoms' spin populations, and the natural occupations and orbitals."""
    coefficients = orbitals.coefficients if orbitals else np.array([np.eye(one.shape[1])] * 2)
    by_atom, overlap, blocks = None, np.eye(coefficients.shape[1]), list(coefficients)
    densities = coefficients @ one @ coefficients.mT
    if orbitals and orbitals.molecule and orbitals.core:
        from cdfci_hpc.hamiltonian.basis.described import rebuilt  # PySCF is slow to import

        mol, blocks = rebuilt(orbitals.molecule), [*blocks, *orbitals.core]
        overlap = mol.intor_symmetric("int1e_ovlp")
        densities += [core @ core.T for core in orbitals.core]
        by_function = ((densities[0] - densities[1]) * overlap).sum(axis=1)
        by_atom = np.array([by_function[a:b].sum() for a, b in mol.aoslice_by_atom()[:, 2:]])
    if np.array_equal(*coefficients):
        occupations, vectors = np.linalg.eigh(one.sum(axis=0))
        natural = np.hstack([*blocks[2:3], coefficients[0] @ vectors[:, ::-1]])
        core = [2.0] * (natural.shape[1] - len(vectors))
        return by_atom, np.append(core, occupations[::-1]), natural
    spanned = np.hstack(blocks)
    sizes, vectors = np.linalg.eigh(spanned.T @ overlap @ spanned)
    basis = spanned @ vectors[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8])
    occupations, vectors = np.linalg.eigh(
        basis.T @ overlap @ densities.sum(axis=0) @ overlap @ basis
    )
    return by_atom, occupations[::-1], basis @ vectors[:, ::-1]


def analysed(state: Stored, groups: Sequence[Sequence[int]] | None, above: float) -> Analysis:
    """From the determinants above a size, normalised again. By default each orbital is a group."""
    norb = state.norb
    members = np.eye(norb) if groups is None else _members(groups, norb)
    kept = state.determinants(above)
    if not len(kept):
        raise InputError(f"above: no coefficient is above {above}")
    given = kept.keys, kept.coefficients / np.linalg.norm(kept.coefficients), norb
    sums = runtime_for(Resources()).run(lambda control: orbital_pairs(*given, control), len(kept))
    (single, joint), upper = _joint_weights(sums), np.triu_indices(norb, 1)
    entropies, information = _entropy(single), np.zeros((norb, norb))
    together = _entropy(np.linalg.eigvalsh(_pair_matrices(joint[upper], sums[upper])))
    information[upper] = np.maximum(entropies[upper[0]] + entropies[upper[1]] - together, 0)
    spins = joint @ _SZ @ _SZ - sums[:, :, 25] - sums[:, :, 25].T
    np.fill_diagonal(spins, 0.75 * (single[:, 1] + single[:, 2]))
    hops = sums[:, :, 16:24].reshape(norb, norb, 2, 4).sum(axis=3).transpose(2, 0, 1)
    by_spin = single[:, 1:3].T + single[:, 3]
    return Analysis(
        by_spin.sum(axis=0),
        by_spin[0] - by_spin[1],
        entropies,
        information + information.T,
        tuple(tuple(np.flatnonzero(row).tolist()) for row in members),
        members @ spins @ members.T,
        *_over_basis(hops + hops.mT + by_spin[:, None] * np.eye(norb), state.orbitals),
    )
