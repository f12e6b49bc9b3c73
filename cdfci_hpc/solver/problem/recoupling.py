"""Open shells that hopping couples antiferromagnetically, as in localised orbitals.

Their determinant with the lowest diagonal has parallel neighbours, which cannot hop. Second order
then sees neither what the others gain, nor what a mixture of all couplings does.
"""

import math
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_index
from cdfci_hpc.solver.problem.start import Diagonal

_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Recoupling:
    occupied: Array
    """The determinant of the same shells that gains most from hopping."""
    energy: float
    """The sum of the couplings J that favour opposite spins."""
    determinants: int
    """All couplings, each with a hop of every open shell."""

    def unseen_energy(self, size: int, dimension: int) -> float:
        return self.energy * max(0.0, 1 - size / min(self.determinants, dimension))


def _couplings(h: BaseHamiltonian, diagonal: Diagonal, filled: Array, shells: Array) -> Floats:
    """J = sqrt(U^2 / 4 + 4 t^2) - U / 2 - 2 K: a pair's triplet over its singlet."""
    index, eri, among = pair_index(h.norb, h.packed), h.two_body[0], np.ix_(shells, shells)
    rows, own = index[shells], index.diagonal()
    coulomb = eri[index[among][:, :, None], own]
    exchange = eri[rows[:, None], index.T[shells][None]]
    hopping = h.one_body[0][among] + (coulomb - exchange / 2) @ filled
    direct, repulsion = eri[index[among], index.T[among]], diagonal.interaction[: h.norb, h.norb :]
    site = repulsion.diagonal()[shells]
    u = np.abs((site[:, None] + site) / 2 - repulsion[among])
    return np.asarray((np.hypot(u / 2, 2 * hopping) - u / 2 - 2 * direct) * (1 - np.eye(len(u))))


def _best_spins(couplings: Floats, spins: Floats) -> Floats:
    """Swaps two spins while that lowers s.J.s, from those given and from J's lowest modes."""
    ups = int((spins > 0).sum())
    modes = np.linalg.eigh(couplings)[1].T[:3]
    trials = [spins, *(np.where(np.argsort(np.argsort(mode)) < ups, 1.0, -1.0) for mode in modes)]
    for s in trials:
        while True:
            field = s * (couplings @ s)
            gains = (field[:, None] + field + 2 * couplings) * (s[:, None] > s)
            if gains.max() < _NEGLIGIBLE:
                break
            s[list(np.unravel_index(gains.argmax(), gains.shape))] *= -1
    return min(trials, key=lambda s: round(float(s @ couplings @ s), 9))


def recoupling_of(h: BaseHamiltonian, diagonal: Diagonal, occupied: Array) -> Recoupling | None:
    """Of a determinant of shape (2, norb). None unless it has several couplings to choose from."""
    shells = np.flatnonzero(occupied[0] ^ occupied[1])
    count = math.comb(len(shells), int(occupied[0, shells].sum()))
    if count < 3:
        return None
    couplings = _couplings(h, diagonal, occupied.sum(axis=0), shells)
    if (energy := float(couplings.clip(0).sum()) / 2) < _NEGLIGIBLE:
        return None
    best, is_up = occupied.copy(), _best_spins(couplings, 2.0 * occupied[0, shells] - 1) > 0
    best[:, shells] = is_up, ~is_up
    return Recoupling(best, energy, count * len(shells))
