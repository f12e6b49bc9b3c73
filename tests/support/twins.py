"""Plain, slow twins of the kernel: second quantisation with matrices, and the paper in numpy."""

import itertools
from dataclasses import dataclass

import numpy as np

from cdfci_hpc import Hamiltonian
from cdfci_hpc.arrays import pack_keys


def strings(norb, electrons):
    return list(itertools.combinations(range(norb), electrons))


def hopping(norb, electrons):
    """[p, q] is the matrix of p+ q."""
    listed = strings(norb, electrons)
    number = {string: n for n, string in enumerate(listed)}
    matrices = np.zeros((norb, norb, len(listed), len(listed)))
    for string in listed:
        for place, q in enumerate(string):
            rest = string[:place] + string[place + 1 :]
            for p in set(range(norb)) - set(rest):
                made = tuple(sorted((*rest, p)))
                matrices[p, q, number[made], number[string]] = (-1) ** (place + made.index(p))
    return matrices


@dataclass
class Model:
    h1e: tuple
    eri: tuple
    nelec: tuple
    ecore: float = 0.0

    @property
    def norb(self):
        return len(self.h1e[0])

    @property
    def restricted(self):
        return self.h1e[0] is self.h1e[1]

    def hamiltonian(self, orbsym=None):
        h1e, eri = (self.h1e[0], self.eri[0]) if self.restricted else (self.h1e, self.eri)
        return Hamiltonian.from_arrays(h1e, eri, self.nelec, self.ecore, orbsym)

    def _opposite(self, eri):
        alpha, beta = (hopping(self.norb, n) for n in self.nelec)
        size = alpha.shape[-1] * beta.shape[-1]
        return np.einsum("pqrs,pqij,rskl->ikjl", eri, alpha, beta, optimize=True).reshape(
            size, size
        )

    def matrix(self):
        same = []
        for h, eri, electrons in zip(self.h1e, self.eri[::2], self.nelec, strict=True):
            e = hopping(self.norb, electrons)
            one = np.einsum("pq,pqij->ij", h - np.einsum("prrq->pq", eri) / 2, e)
            same.append(one + np.einsum("pqrs,pqij,rsjk->ik", eri, e, e, optimize=True) / 2)
        matrix = np.kron(same[0], np.eye(len(same[1]))) + np.kron(np.eye(len(same[0])), same[1])
        return matrix + self._opposite(self.eri[1]) + self.ecore * np.eye(len(matrix))

    def spin_matrix(self):
        one, ms = np.eye(self.norb), (self.nelec[0] - self.nelec[1]) / 2
        swaps = self._opposite(np.einsum("ps,qr->pqrs", one, one))
        return (ms * (ms + 1) + self.nelec[1]) * np.eye(len(swaps)) - swaps

    def energies(self, multiplicity=None):
        matrix = self.matrix()
        if multiplicity:
            squares, vectors = np.linalg.eigh(self.spin_matrix())
            kept = vectors[:, np.abs(squares - (multiplicity**2 - 1) / 4) < 1e-6]
            matrix = kept.T @ matrix @ kept
        return np.linalg.eigvalsh(matrix)

    def keys(self, places=None, norb=None):
        """In the order of the matrices, with orbital p at places[p] among `norb`."""
        places = np.arange(self.norb) if places is None else np.array(places)
        pairs = list(itertools.product(*(strings(self.norb, n) for n in self.nelec)))
        occupied = np.zeros((len(pairs), 2, norb or self.norb), bool)
        for row, pair in enumerate(pairs):
            for spin, string in enumerate(pair):
                occupied[row, spin, places[list(string)]] = True
        return pack_keys(occupied)


def random_model(seed, norb, nelec, kind="restricted", irreps=None, strength=0.3):
    """`kind` may also be "unrestricted" or "four-fold"."""
    rng = np.random.default_rng(seed)
    g = np.zeros(norb, int) if irreps is None else np.array(irreps)
    pair = g[:, None] ^ g

    def one_body():
        h = strength * rng.normal(size=(norb, norb))
        return (h + h.T + np.diag(rng.normal(size=norb))) * (pair == 0)

    def two_body(same_spin):
        eri = strength / 4 * rng.normal(size=(norb,) * 4)
        eri = eri + eri.transpose(1, 0, 3, 2)
        if kind != "four-fold":
            eri = eri + eri.transpose(1, 0, 2, 3)
        if same_spin:
            eri = eri + eri.transpose(2, 3, 0, 1)
        return eri * (pair[:, :, None, None] == pair)

    if kind == "unrestricted":
        return Model(
            (one_body(), one_body()), tuple(map(two_body, (True, False, True))), nelec, 0.7
        )
    return Model((one_body(),) * 2, (two_body(True),) * 3, nelec, 0.7)


def hubbard(sites, u, nelec=None, ring=True):
    h, eri = np.zeros((sites, sites)), np.zeros((sites,) * 4)
    for i in range(sites - (not ring)):
        h[i, (i + 1) % sites] = h[(i + 1) % sites, i] = -1
    eri[(range(sites),) * 4] = u
    return Model((h, h), (eri,) * 3, nelec or (sites // 2,) * 2)


def paper_steps(matrix, start, steps, epsilon):
    """Section 2.2 of the paper on a dense matrix. Gives c and the energy after the steps."""
    c = np.eye(len(matrix))[start]
    b, known, last = matrix @ c, matrix[start] != 0, start
    for _ in range(steps):
        i = np.where((matrix[last] != 0) & known, np.abs(b + (c @ c) * c), -1).argmax()
        p, q = c @ c - c[i] ** 2 + matrix[i, i], b[i] - matrix[i, i] * c[i]
        roots = np.roots([1, 0, p, q])
        x = min(
            roots[np.abs(roots.imag) < 1e-12].real, key=lambda x: x**4 / 4 + p * x * x / 2 + q * x
        )
        update, c[i] = (x - c[i]) * matrix[i], x
        known |= np.abs(update) > epsilon
        b += update * known
        b[i], last = matrix[i] @ c, i
    return c, c @ matrix @ c / (c @ c)


def gapped(norb, nelec):
    model = random_model(0, norb, nelec, strength=0.02)
    model.h1e[0][...] += np.diag(np.arange(norb) / 2 + 3.0 * (np.arange(norb) >= nelec[0]))
    return model.hamiltonian()
