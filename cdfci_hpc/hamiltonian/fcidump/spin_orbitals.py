"""Tells spatial orbitals from spin orbitals by their integrals, where a header is silent or wrong.

Two spatial orbitals that repel each other have an exchange integral. Opposite spins have none.
"""

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.fcidump.body import Layout
from cdfci_hpc.hamiltonian.pairs import coulomb as coulomb_field
from cdfci_hpc.hamiltonian.pairs import pair_index, row_blocks

_ROUNDING = 1e-10
_SAME_PLACE = 0.9
"""(pp|qq) over its Cauchy-Schwarz bound, from which on two densities all but coincide."""
_PROBES, _PAIRED = 4, 0.05
"""Of the gap between pairs: the splitting that an active space of spinors may leave in them."""


def _spins(norb: int) -> dict[Layout, Array]:
    orbitals = np.arange(norb)
    return {} if norb % 2 else {"interleaved": orbitals % 2, "offset": orbitals // (norb // 2)}


def coulomb_and_exchange(eri: Floats, norb: int, packed: bool) -> tuple[Floats, Floats]:
    index = pair_index(norb, packed)
    return eri[np.ix_(index.diagonal(), index.diagonal())], eri[index, index.T]


def hidden_layout(eri: Floats, norb: int, packed: bool) -> Layout | None:
    """For integrals that were read as spatial: the layout of the spin orbitals that they are."""
    coulomb, exchange = coulomb_and_exchange(eri, norb, packed)
    bound = np.sqrt(np.abs(np.outer(coulomb.diagonal(), coulomb.diagonal())))
    for layout, spin in _spins(norb).items():
        opposite = spin[:, None] != spin
        coincide = (coulomb > _SAME_PLACE * bound)[opposite].any()
        if coincide and np.tril(exchange, -1).any() and not exchange[opposite].any():
            return layout
    return None


def are_spinors(eri: Floats, norb: int, packed: bool) -> bool:
    """Whether orbitals that were read as spatial each mix the two spins, as GHF's do.

    No Coulomb field J(D) acts on the spin, so over spinors all its eigenvalues come in pairs,
    whatever the density. Over spatial orbitals a random density leaves no degeneracy.
    """
    is_molecule = (
        np.count_nonzero(eri) > 2 * norb**2 and coulomb_and_exchange(eri, norb, packed)[0].all()
    )
    if norb % 2 or norb < 4 or not is_molecule:
        return False
    probes = np.random.default_rng(0).normal(size=(_PROBES, norb, norb))
    gaps = np.diff(np.linalg.eigvalsh(coulomb_field(eri, probes + probes.mT)))
    return bool((gaps[:, ::2].max(axis=1) < _PAIRED * gaps[:, 1::2].mean(axis=1)).all())


def are_spatial(one_body: Floats, eri: Floats, packed: bool) -> bool:
    """Whether the orbitals of a file that says UHF can be read as restricted ones."""
    norb = len(one_body)
    coulomb, exchange = coulomb_and_exchange(eri, norb, packed)
    for spin in _spins(norb).values():
        repel = (spin[:, None] != spin) & (coulomb != 0)
        if 2 * np.count_nonzero(exchange[repel]) < repel.sum():
            return False
    # Both spins' orbitals, transformed as one set, span only half as many functions.
    return (
        2 * int(np.linalg.matrix_rank(one_body, tol=1e-7)) > norb or not one_body.diagonal().all()
    )


def are_spin_free(h1e: list[Floats], eri: list[Floats]) -> bool:
    """Whether the blocks of both spins differ by rounding alone."""
    return all(
        np.abs(block[rows] - blocks[0][rows]).max() <= _ROUNDING
        for blocks in (h1e, eri)
        for block in blocks[1:]
        for rows in row_blocks(len(block))
    )
