"""A random variational space, as the kernel holds it and as a basis for the dense matrices."""

import numpy as np

from cdfci_hpc.hamiltonian.model import assemble
from cdfci_hpc.hamiltonian.pairs import pair_count, pair_index
from cdfci_hpc.kernel.kets import SPIN_BLOCK, Kets, Visits
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.selection import Runs
from cdfci_hpc.kernel.space import DeterminantIndex
from cdfci_hpc.kernel.tables import IN_KET, Description, Tables, add_energies_from_nothing

PLACES = {6: range(6), 40: (0, 5, 30, 31, 32, 39), 66: (1, 31, 32, 63, 64, 65)}
"""Six orbitals spread over each string width, across the edges of its words."""


def extend(space, keys, control):
    space.add_strings(space.lacking(keys, control), control)
    space.add(space.number(keys, control), control)


def kets_of(space, x, control, largest_first=False):
    space.mirror(control)
    space.link(control)
    return Kets.copied(space, x, x, control, 0.0, largest_first)


def runs_of(space, x, control, weight=3.0):
    return Runs.cut(kets_of(space, x, control, True), weight, control)


def all_visits(space, wanted=1):
    return Visits(np.full(space.size, 7, np.uint8) * wanted, 1, 2, 4)


def spread_out(model, norb):
    """The same Hamiltonian among other orbitals that nothing couples to."""
    places, small = np.array(PLACES[norb]), model.hamiltonian()
    if norb == model.norb:
        return small
    rows = np.zeros(len(small.two_body[0]), int)
    rows[pair_index(model.norb, small.packed)] = pair_index(norb, small.packed)[
        np.ix_(places, places)
    ]

    def widened(block, size, at):
        wide = np.zeros((size, size))
        wide[np.ix_(at, at)] = block
        return wide

    blocks = slice(1 if small.restricted else None)
    h1e = [widened(h, norb, places) for h in small.one_body[blocks]]
    eri = [widened(block, pair_count(norb, small.packed), rows) for block in small.two_body[blocks]]
    return assemble(h1e, eri, model.nelec, model.ecore)


class Sample:
    def __init__(self, model, norb=6, spin_flip=0, seed=0, penalty=0.0, threads=2, share=0.6):
        self.model, self.rng, self.control = model, np.random.default_rng(seed), Control(threads)
        self.hamiltonian, self.all_keys = spread_out(model, norb), model.keys(PLACES[norb], norb)
        self.row_of = {key.tobytes(): row for row, key in enumerate(self.all_keys)}
        description = Description(self.hamiltonian, self.all_keys[0], np.zeros(norb), penalty)
        self.tables = Tables(description, np.zeros(description.table_bytes, np.uint8))
        self.tables.fill(self.control)
        self.tables.sort(self.control)

        self.space = DeterminantIndex(self.tables, spin_flip)
        for _ in range(2):  # with repeats, both twins of a pair, and keys that are there already
            drawn = self.rng.integers(
                len(self.all_keys), size=1 + int(share * len(self.all_keys) / 2)
            )
            extend(self.space, self.all_keys[drawn], self.control)
        self.basis = self.basis_of(self.space.keys())

        matrix = model.matrix()
        self.offset = matrix[0, 0]
        ms = abs(model.nelec[0] - model.nelec[1]) / 2
        self.excess = model.spin_matrix() - ms * (ms + 1) * np.eye(len(matrix))
        self.matrix = matrix - self.offset * np.eye(len(matrix)) + penalty * self.excess

    def basis_of(self, keys):
        basis = np.zeros((len(self.all_keys), len(keys)))
        for column, key in enumerate(keys):
            basis[self.row_of[key.tobytes()], column] = 1
            if self.space.spin_flip:
                basis[self.row_of[key[::-1].tobytes()], column] += self.space.spin_flip
        return basis / np.linalg.norm(basis, axis=0)

    def spin_excess(self, x):
        parts = np.zeros((1 + self.space.size // SPIN_BLOCK, x.shape[1]))
        ket = Kets.view(self.space, x, self.control)
        ket.add_spin_excess(x, parts, all_visits(self.space), self.control)
        return parts.sum(axis=0)

    def energies_from_nothing(self, x, irreps, penalty=0.0):
        vector, parts = (self.space.keys(), x), np.zeros((1, 2, x.shape[1]))
        plain, pending = (
            Description(self.hamiltonian, vector[0][0], irreps, penalty),
            np.full(1, IN_KET, np.uint8),
        )
        add_energies_from_nothing(
            plain, self.space.spin_flip, vector, vector, len(x), pending, parts, self.control
        )
        return parts[0, 0] / parts[0, 1]

    def vector(self, states):
        return self.rng.normal(size=(self.space.size, states))
