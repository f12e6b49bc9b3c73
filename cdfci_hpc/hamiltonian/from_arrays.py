"""Checks a caller's arrays, and brings them into the Hamiltonian's own form."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, assemble, check_counts
from cdfci_hpc.hamiltonian.pairs import (
    is_momentum_like,
    pair_count,
    pair_index,
    pair_orbitals,
    row_blocks,
)

_ROUNDING = 1e-8


def _real(name: str, values: Any) -> Floats:
    array = np.asarray(values)
    if np.iscomplexobj(array) and np.any(array.imag):
        raise InputError(f"{name} is complex; only real Hamiltonians are supported")
    array = np.array(array.real, np.float64, order="C")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or an infinity")
    return array


def _equal(left: Floats, right: Floats) -> bool:
    return all(np.abs(left[r] - right[r]).max() <= _ROUNDING for r in row_blocks(len(left)))


def _as_matrix(eri: Floats, norb: int) -> Floats:
    pairs = pair_count(norb, packed=True)
    if eri.size == norb**4:
        return eri.reshape(norb * norb, -1)
    if eri.size == pairs * pairs:
        return eri.reshape(pairs, pairs)
    if eri.size == pair_count(pairs, packed=True):
        matrix, lower = np.empty((pairs, pairs)), np.tri(pairs, dtype=bool)
        matrix[lower] = matrix.T[lower] = eri.ravel()
        return matrix
    raise InputError(f"eri has shape {eri.shape}, which does not fit {norb} orbitals")


def _pair_matrices(blocks: Sequence[Floats], norb: int) -> list[Floats]:
    """Folded if every block allows it."""
    matrices = [_as_matrix(block, norb) for block in blocks]
    if len({matrix.shape for matrix in matrices}) > 1:
        raise InputError("the blocks of eri must be packed alike")
    if not all(_equal(matrix, matrix.T) for matrix in matrices[::2]):
        raise InputError("eri lacks the symmetry (pq|rs) = (rs|pq); is it in chemists' order?")
    if len(matrices[0]) == pair_count(norb, packed=True):
        return matrices
    reverse = pair_index(norb, False).T.ravel()
    if not all(_equal(m, m[np.ix_(reverse, reverse)]) for m in matrices):
        raise InputError("eri is not Hermitian: (pq|rs) differs from (qp|sr)")
    if not all(_equal(m, m[reverse]) for m in matrices):
        return matrices
    kept = pair_index(norb, False)[pair_orbitals(norb, True)]
    return [m[np.ix_(kept, kept)] for m in matrices]


def _is_eight_fold(eri: Floats) -> bool:
    return _equal(eri, eri.transpose(1, 0, 2, 3)) and _equal(eri, eri.transpose(2, 3, 0, 1))


def _in_chemists_order(blocks: list[Floats], norb: int) -> tuple[list[Floats], tuple[str, ...]]:
    """Real orbitals give 8-fold symmetry in that order alone. With a warning, if any."""
    if any(block.size != norb**4 for block in blocks):
        return blocks, ()
    whole = [block.reshape((norb,) * 4) for block in blocks]
    if _equal(whole[0], whole[0].transpose(1, 0, 2, 3)):
        return blocks, ()
    if _equal(whole[0], -whole[0].transpose(1, 0, 2, 3)):
        raise InputError("eri is antisymmetrised, <pq||rs>; give the plain (pq|rs)")
    for order, name in (((0, 2, 1, 3), "<pq|rs>"), ((0, 3, 1, 2), "<pq|sr>")):
        turned = whole[0].transpose(order)
        if not _is_eight_fold(turned):
            continue
        coulomb, exchange = np.einsum("ppqq->pq", turned), np.einsum("pqpq->pq", turned)
        # A pairing model in the one order is a density-density model in the other.
        if (coulomb >= exchange).all() and (coulomb > 0).all() and np.tril(exchange, -1).any():
            note = f"eri is in physicists' order, {name}, and is read as such"
            return [np.ascontiguousarray(block.transpose(order)) for block in whole], (note,)
        if not is_momentum_like(whole[0].reshape(norb**2, -1), norb):
            return blocks, (
                f"eri is read in chemists' order, but would also fit physicists', {name}",
            )
    return blocks, ()


def split_electrons(nelec: Any) -> tuple[int, int]:
    if np.ndim(nelec) == 0:
        return (int(nelec) + 1) // 2, int(nelec) // 2
    return int(nelec[0]), int(nelec[1])


def from_arrays(
    h1e: Any,
    eri: Any,
    nelec: Any,
    ecore: float,
    orbsym: Sequence[int] | None,
    names: dict[str, int] | None = None,
) -> BaseHamiltonian:
    one_body = _real("h1e", h1e)
    norb = one_body.shape[-1] if one_body.ndim else 0
    if one_body.shape not in ((norb, norb), (2, norb, norb)):
        raise InputError(f"h1e has shape {one_body.shape}; it must be square, or two such matrices")
    check_counts(norb, split_electrons(nelec))
    if np.abs(one_body - one_body.mT).max() > _ROUNDING:
        raise InputError("h1e is not Hermitian")
    if orbsym is not None and len(orbsym) != norb:
        raise InputError(f"orbsym has {len(orbsym)} labels for {norb} orbitals")
    is_by_spin = (
        (one_body.ndim == 3 or isinstance(eri, tuple)) and len(eri) == 3 and np.ndim(eri[0]) != 3
    )
    blocks = [_real("eri", block) for block in (eri if is_by_spin else [eri])]
    blocks, notes = _in_chemists_order(blocks, norb)
    made = assemble(
        list(one_body.reshape(-1, norb, norb)),
        _pair_matrices(blocks, norb),
        split_electrons(nelec),
        float(_real("ecore", ecore)),
        orbsym,
        names,
    )
    return dataclasses.replace(made, notes=notes + made.notes)
