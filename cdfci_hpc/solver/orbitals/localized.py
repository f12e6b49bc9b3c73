"""Edmiston-Ruedenberg orbitals, which maximise the sum of (pp|pp). They need no atoms."""

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_index, pair_orbitals
from cdfci_hpc.hamiltonian.symmetry import parities
from cdfci_hpc.kernel.jacobi import jacobi_sweep
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.tuning import OrbitalSteps, OrbitalTrials


def cholesky_factors(eri: Floats, norb: int, members: Array) -> Floats:
    """L[p, q, :] with (pq|rs) = L[p, q] . L[r, s] nearly, by a pivoted Cholesky decomposition."""
    p, q = pair_orbitals(len(members), True)
    rows = pair_index(norb, True)[members[p], members[q]]
    left = eri[rows, rows]
    vectors = np.zeros((OrbitalSteps.CHOLESKY_VECTORS * len(members), len(rows)))
    for n in range(len(vectors)):
        if left[pivot := int(left.argmax())] < 1e-6:
            break
        column = eri[rows[pivot], rows] - vectors[:n, pivot] @ vectors[:n]
        vectors[n] = column / np.sqrt(left[pivot])
        left = left - vectors[n] ** 2
    largest = np.linalg.eigh(vectors @ vectors.T)[1][:, -OrbitalSteps.KEPT_VECTORS * len(members) :]
    return np.ascontiguousarray((vectors.T @ largest)[pair_index(len(members), True)])


def localize(factors: Floats, irreps: Array, runtime: Runtime) -> tuple[Floats, float]:
    """The new orbitals as columns, and what they gain."""
    stack, rotation, gained = factors.copy(), np.eye(len(factors)), 0.0
    for _ in range(OrbitalSteps.SWEEPS):
        runtime.poll()
        gained += (gain := jacobi_sweep(stack, irreps, rotation))
        if gain <= OrbitalSteps.LOCALIZED * gained:
            break
    return rotation.T, gained


def is_extended(h: BaseHamiltonian, occupied: Array, runtime: Runtime) -> bool:
    """Whether the full orbitals of this determinant are spread over several bonds."""
    if len(members := np.flatnonzero(occupied.all(axis=0))) < 2 or not h.packed:
        return False
    factors = cholesky_factors(h.two_body[0], h.norb, members)
    gained = localize(factors, np.zeros(len(members), int), runtime)[1]
    return bool(gained > OrbitalTrials.EXTENDED * (factors.diagonal() ** 2).sum())


def cheap_symmetries(factors: Floats, irreps: Array, order: int, runtime: Runtime) -> list[int]:
    def gain(masks: list[int]) -> float:
        return localize(factors, parities(irreps, masks), runtime)[1]

    least, kept, spanned = (1 - OrbitalSteps.WORTH_A_SYMMETRY) * gain([]), list[int](), {0}
    # A symmetry that these orbitals all share says nothing of what it would cost the others.
    telling = [mask for mask in range(1, order) if len(set(parities(irreps, [mask]))) > 1]
    for mask in sorted(telling, key=lambda mask: -round(gain([mask]), 6)):
        if mask not in spanned and gain([*kept, mask]) >= least:
            kept.append(mask)
            spanned |= {mask ^ other for other in spanned}
    return kept


def localized(
    h: BaseHamiltonian, occupied: Array, keeps_symmetry: bool, runtime: Runtime
) -> tuple[Floats, list[int] | None]:
    """The rotations by spin, which keep the determinant `occupied`, and the products of
    generators that they keep, if not all."""
    kinds = [occupied[0] + 2 * occupied[1]] if h.restricted else list(occupied.astype(int))
    irreps, rotations = np.array(h.symmetry.irreps), np.array([np.eye(h.norb)] * len(kinds))
    blocks = [
        (spin, members, cholesky_factors(h.two_body[2 * spin], h.norb, members))
        for spin, kind in enumerate(kinds)
        for members in (np.flatnonzero(kind == value) for value in np.unique(kind)[::-1])
    ]
    kept = None
    if not keeps_symmetry:
        _, members, factors = next((block for block in blocks if len(block[1]) > 1), blocks[0])
        kept = cheap_symmetries(factors, irreps[members], h.symmetry.order, runtime)
        irreps = parities(irreps, kept)
    for spin, members, factors in blocks:
        rotations[spin][np.ix_(members, members)] = localize(factors, irreps[members], runtime)[0]
    return rotations[[0, -1]], kept
