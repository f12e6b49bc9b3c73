"""Between real orbitals and complex ones: those with a definite Lz, or a lattice's plane waves.

A reflection that reverses the momenta makes the integrals over both real. The change is a factor i
on each y, and then the real `pair_rotation`.
"""

import dataclasses
import math

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import Axis, BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_index, pair_orbitals, row_blocks
from cdfci_hpc.hamiltonian.rotation import Poll, rotate_pairs
from cdfci_hpc.hamiltonian.symmetry import Symmetry, parities


def pair_rotation(axis: Axis) -> Floats:
    signs, orbitals = np.sign(axis.momenta), np.arange(len(axis.momenta))
    rotation = np.diag(np.where(signs, math.sqrt(0.5), 1.0))
    rotation[axis.partners, orbitals] += signs * math.sqrt(0.5)
    return rotation


def _symmetry_of_pairs(axis: Axis, name: str | None = None) -> Symmetry:
    """What is left once the reflections are given up."""
    irreps, masks, spanned = np.array(axis.symmetry.irreps), list[int](), {0}
    for mask in range(1, axis.symmetry.order):
        if mask not in spanned and not parities(irreps ^ irreps[list(axis.partners)], [mask]).any():
            masks.append(mask)
            spanned |= {mask ^ other for other in spanned}
    return axis.symmetry.subgroup(masks, name)


def _differences(per_orbital: Array) -> Array:
    return np.asarray((per_orbital - per_orbital[:, None]).ravel())


def _with_phases(over_pairs: Floats, axis: Axis) -> Floats:
    """In place, the real part of what the factors i do to a matrix over unfolded pairs."""
    powers = _differences((np.array(axis.momenta) < 0).astype(np.int8))
    for rows in row_blocks(len(powers)):
        over_pairs[rows] *= 1 - np.abs(powers[rows, None] + powers)
    return over_pairs


def in_complex_orbitals(
    h: BaseHamiltonian, axis: Axis, name: str | None, threads: int, poll: Poll
) -> BaseHamiltonian:
    """From restricted integrals over real orbitals. The state that will be solved has `name`."""
    rotation, symmetry = pair_rotation(axis), _symmetry_of_pairs(axis, name)
    rows = pair_index(h.norb, True).ravel()
    eri = _with_phases(h.two_body[0][np.ix_(rows, rows)], axis)
    eri = rotate_pairs(eri, rotation, rotation, symmetry.irreps, threads, poll)
    one = rotation.T @ h.one_body[0] @ rotation
    return dataclasses.replace(
        h,
        one_body=(one, one),
        two_body=(eri, eri, eri),
        symmetry=symmetry,
        axis=axis,
        operations=None,
    )


def with_lz(
    h: BaseHamiltonian, axis: Axis, name: str | None, threads: int, poll: Poll
) -> BaseHamiltonian:
    """With the exact zeros that keep the wavefunction's Lz."""
    h, momenta = in_complex_orbitals(h, axis, name, threads, poll), np.array(axis.momenta)
    moved = _differences(momenta)
    for some in row_blocks(len(moved)):
        h.two_body[0][some] *= moved[some, None] == -moved
    h.one_body[0][...] *= momenta[:, None] == momenta
    return h


def real_one_body(matrices: Floats, axis: Axis) -> Floats:
    rotation, is_y = pair_rotation(axis), np.array(axis.momenta) < 0
    return np.asarray(rotation @ matrices @ rotation.T * (is_y[:, None] == is_y))


def real_two_body(tensor: Floats, axis: Axis, threads: int = 1) -> Floats:
    """Of unfolded integrals or a density matrix, in the shape that it has."""
    back, irreps = pair_rotation(axis).T, _symmetry_of_pairs(axis).irreps
    over_pairs = rotate_pairs(
        tensor.reshape(len(back) ** 2, -1), back, back.copy(), irreps, threads
    )
    return _with_phases(over_pairs, axis).reshape(tensor.shape)


def in_real_orbitals(h: BaseHamiltonian, threads: int = 1) -> BaseHamiltonian:
    if h.axis is None:
        return h
    p, q = pair_orbitals(h.norb, True)
    rows, one = p * h.norb + q, real_one_body(h.one_body[0], h.axis)
    eri = real_two_body(h.two_body[0], h.axis, threads)[np.ix_(rows, rows)]
    return dataclasses.replace(
        h, one_body=(one, one), two_body=(eri, eri, eri), symmetry=h.axis.symmetry, axis=None
    )
