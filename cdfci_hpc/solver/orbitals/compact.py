"""Orbitals in which the double excitations of a determinant gather on few amplitudes.

Higher excitations are mostly products of those. So this finds most of what an optimisation of the
energy would, at a small part of its cost. With the first-order amplitudes t, it minimises

    sum of (t[i, j, a, b]^2 + SMALL_AMPLITUDE^2) ^ (3/4)

by rotating the occupied orbitals among themselves, and the empty ones. On benzene the power 3/2 of
|t| gave a lower energy at a given size than the power 1 did.
"""

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_index
from cdfci_hpc.hamiltonian.rotation import Poll, exponential
from cdfci_hpc.solver.orbitals.descent import Derivatives, Descent
from cdfci_hpc.solver.orbitals.freedom import Freedom
from cdfci_hpc.solver.tuning import OrbitalSteps


def _fock(h: BaseHamiltonian, occupied: Array, spin: int) -> Floats:
    index = pair_index(h.norb, h.packed)
    same, opposite = h.two_body[2 * spin], h.two_body[1] if spin else h.two_body[1].T
    own, other = np.flatnonzero(occupied[spin]), np.flatnonzero(occupied[1 - spin])
    coulomb = same[index[own, own]].sum(axis=0) + opposite[index[other, other]].sum(axis=0)
    exchange = sum(same[np.ix_(index[:, i], index[i])] for i in own)
    return np.asarray(h.one_body[spin] + coulomb[index] - exchange)


def _without_noise(x: Array) -> Array:
    """Its products would be denormal in single precision, and many times slower."""
    return np.asarray(x * (np.abs(x) > 1e-8))


def _rotated(t: Array, rotations: list[Floats]) -> Array:
    """With one matrix for each of its four indices."""
    i, j, a, b = (_without_noise(rotation).astype(t.dtype) for rotation in rotations)
    x = j.T @ (i.T @ t.reshape(len(i), -1)).reshape(len(i), len(j), -1)
    return np.asarray(a.T @ (x.reshape(-1, len(b)) @ b).reshape(t.shape))


def _amplitudes(h: BaseHamiltonian, occupied: Array, members: list[Array]) -> Array:
    """t[i, j, a, b] = (ai|bj) / gap in the eigenvectors of the Fock matrix, for opposite spins."""
    index, fock = pair_index(h.norb, h.packed), [_fock(h, occupied, spin) for spin in (0, 1)]
    i, j, a, b = members
    eri = h.two_body[1][np.ix_(index[np.ix_(a, i)].ravel(), index[np.ix_(b, j)].ravel())]
    eri = eri.reshape(len(a), len(i), len(b), len(j)).transpose(1, 3, 0, 2)
    eri = eri.astype(np.float32, order="C")
    solved = [np.linalg.eigh(fock[n % 2][np.ix_(some, some)]) for n, some in enumerate(members)]
    e, vectors = np.ix_(*(values for values, _ in solved)), [vectors for _, vectors in solved]
    t = _rotated(eri, vectors)
    t /= np.maximum(e[2] + e[3] - e[0] - e[1], OrbitalSteps.LEAST_GAP)
    return _without_noise(_rotated(t, [matrix.T for matrix in vectors]))


def _overlaps(x: Array, y: Array, members: list[Array], norb: int, is_closed: bool) -> Floats:
    """By spin, at [p, q]: x with p in the place of one index, times y with q in that place."""
    out = np.zeros((2, norb, norb))
    for spin in range(1 if is_closed else 2):
        if spin:
            x, y = (np.ascontiguousarray(z.transpose(1, 0, 3, 2)) for z in (x, y))
        full, empty = members[spin], members[3 - spin]
        out[spin][np.ix_(full, full)] += x.reshape(len(full), -1) @ y.reshape(len(full), -1).T
        left, right = (z.reshape(-1, len(empty)) for z in (x, y))
        out[1 - spin][np.ix_(empty, empty)] += left.T @ right
    return out


def compacted(
    h: BaseHamiltonian, occupied: Array, start: Floats, freedom: Freedom, poll: Poll
) -> Floats:
    """The rotations by spin, from those of `start`."""
    members = [np.flatnonzero(row) for row in (*occupied, *~occupied)]
    if not all(len(some) for some in members):
        return start
    t, rotations, descent = _amplitudes(h, occupied, members), start, Descent()
    is_closed = h.restricted and np.array_equal(*occupied)
    best, sums = start, list[float]()

    def overlaps(x: Array, y: Array) -> Floats:
        by_spin = _overlaps(x, y, members, h.norb, is_closed)
        return np.array([by_spin.sum(axis=0)] * 2) if h.restricted else by_spin

    for number in range(OrbitalSteps.COMPACTING_STEPS):
        poll()
        x = _rotated(t, [rotations[n % 2][np.ix_(some, some)] for n, some in enumerate(members)])
        weights = 1 / np.sqrt(np.sqrt(x * x + np.float32(OrbitalSteps.SMALL_AMPLITUDE**2)))
        slope = overlaps(x, weights * x)
        sums.append(float(np.trace(slope[0])))
        best = rotations if sums[-1] == min(sums) else best
        if number >= 20 and min(sums[-10:]) >= (1 - OrbitalSteps.COMPACTED) * min(sums[:-10]):
            break
        if number % 5 == 0:
            bound, own = overlaps(x * x, weights), slope.diagonal(axis1=1, axis2=2)
            bound = bound + bound.mT + 1e-20
            least = OrbitalSteps.COMPACTING_CURVATURE * bound
            curvature = np.maximum(np.abs(bound - own[:, None] - own[:, :, None]), least)
        now = Derivatives(freedom.part_of(slope - slope.mT), curvature)
        secants = descent.learning(now.gradient).secants[-OrbitalSteps.SECANTS :]
        descent, step = Descent(secants).stepping(now)
        rotations = rotations @ freedom.part_of(exponential(freedom.part_of(step)))
    return best
