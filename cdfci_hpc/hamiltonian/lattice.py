"""Models whose electrons interact through the densities on their sites, found from the integrals.

Lattices have a site for each orbital. An impurity model has a few, and a bath.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import coulomb, pair_index

_EQUAL = 1e-8
"""Relative to the largest element."""
_MOST_PERMUTATIONS = 2100
"""Enough for the 16 x 16 lattice. Equal levels of a bath could have any number."""


def _generic(count: int, seed: int) -> Floats:
    """Numbers with no symmetry."""
    return np.random.default_rng(seed).uniform(1, 2, count)


def sites_of(h: BaseHamiltonian) -> Floats | None:
    """The interacting sites as columns, or None for any other kind of Hamiltonian.

    Such an interaction makes every Coulomb field J(D) diagonal in the sites, so any two commute.
    """
    if not (h.restricted and h.packed):
        return None
    probes = (_generic(h.norb**2, seed).reshape(h.norb, h.norb) - 1.5 for seed in (0, 1))
    first, second = (coulomb(h.two_body[0], p + p.T + np.eye(h.norb)) for p in probes)
    scale = np.abs(first).max()
    if not scale or np.abs(first @ second - second @ first).max() > _EQUAL * scale**2:
        return None
    if np.array_equal(first, np.diag(first.diagonal())):  # keeps the order of the given sites
        return np.eye(h.norb)[:, first.diagonal() != 0]
    values, vectors = np.linalg.eigh(first)
    return np.asarray(vectors[:, np.abs(values) > _EQUAL * scale])


@dataclasses.dataclass(frozen=True)
class Lattice:
    sites: Floats
    """As columns, with the signs that make as many hoppings negative as a tree of bonds can."""
    hopping: Floats
    repulsion: Floats
    """(ii|jj)."""

    @staticmethod
    def of(h: BaseHamiltonian) -> "Lattice | None":
        sites = sites_of(h)
        if sites is None or sites.shape[1] < h.norb:
            return None
        hopping = sites.T @ h.one_body[0] @ sites
        signs = np.ones(h.norb) if np.array_equal(sites, np.eye(h.norb)) else _signs(hopping)
        index = pair_index(h.norb, True)
        charges = np.zeros((len(h.two_body[0]), h.norb))
        np.add.at(charges, index, sites[:, None] * sites)
        repulsion = charges.T @ h.two_body[0] @ charges
        return Lattice(
            sites * signs, _cleaned(hopping * np.outer(signs, signs)), _cleaned(repulsion)
        )

    def _permutations(self) -> Iterator[Array]:
        """Those that keep the hopping and the repulsion. Two sites are told apart by the resolvent,
        which feels the whole lattice, so that a wrong choice fails at once."""
        mixed = self.hopping + np.pi * self.repulsion
        kernel = np.linalg.inv(mixed + 1.1 * np.abs(mixed).sum(axis=1).max() * np.eye(len(mixed)))
        marks = np.stack([m / np.abs(m).max() for m in (mixed, kernel)], axis=-1)

        def placed(images: list[int], allowed: Array) -> Iterator[Array]:
            if (site := len(images)) == len(marks):
                yield np.array(images)
                return
            for image in np.flatnonzero(allowed[0]):
                fits = (np.abs(marks[site, site + 1 :, None] - marks[image]) < _EQUAL).all(axis=-1)
                fits[:, image] = False
                if (left := allowed[1:] & fits).any(axis=1).all():
                    if (left.sum(axis=1) == 1).all():
                        whole = np.array([*images, image, *left.argmax(axis=1)])
                        yield from [whole] * np.allclose(marks[np.ix_(whole, whole)], marks)
                    else:
                        yield from placed([*images, int(image)], left)

        own = marks.diagonal().T
        return placed([], (np.abs(own[:, None] - own) < _EQUAL).all(axis=-1))

    @functools.cached_property
    def permutations(self) -> list[Array]:
        return list(itertools.islice(self._permutations(), _MOST_PERMUTATIONS))

    @functools.cached_property
    def translations(self) -> list[Array]:
        """Commuting permutations that move every site alike. The shortest are taken first, and of
        those the ones that go furthest before they return."""
        sites, chosen = np.arange(len(self.hopping)), list[Array]()
        bonds = np.abs(self.hopping)
        closeness = np.linalg.inv(
            1.1 * bonds.sum(axis=1).max() * np.eye(len(sites)) - bonds + 1e-300
        )
        uniform = [
            image
            for image in self.permutations
            if (image != sites).all() and np.ptp(closeness[sites, image]) < _EQUAL * closeness.max()
        ]
        uniform.sort(key=lambda image: (-round(closeness[0, image[0]], 9), -len(_orbit([image]))))
        for image in uniform:
            commutes = all((image[other] == other[image]).all() for other in chosen)
            if commutes and image[0] not in _orbit(chosen):
                chosen.append(image)
        return chosen

    def waves(self) -> Floats:
        """The levels of the hopping, as columns over the orbitals of the Hamiltonian. Equal levels
        are parted into standing waves of one momentum, and then by the mirrors of the lattice."""
        one = np.eye(len(self.hopping))
        commuting = [self.hopping, *(one[image] + one[image].T for image in self.translations)]
        mirrors = [image for image in self.permutations if (image[image] == np.sort(image)).all()]
        for image in sorted(mirrors, key=lambda image: -np.trace(one[image])):
            if all(np.allclose(m[np.ix_(image, image)], m) for m in commuting):
                commuting.append(one[image])
        waves = np.linalg.eigh(np.tensordot(_generic(len(commuting), 2), commuting, 1))[1]
        order = np.argsort((waves * (self.hopping @ waves)).sum(axis=0).round(9), kind="stable")
        return np.asarray(self.sites @ waves[:, order])

    def plane_waves(self) -> tuple[Floats, Array] | None:
        """Columns cos k.r and sin k.r by rising energy, and the number of each one's pair: positive
        for the cosine, and 0 for a wave that is real. None unless all sites are alike."""
        if len(_orbit(self.translations)) < len(self.hopping):
            return None
        shifts = np.eye(len(self.hopping))[self.translations]
        phases = np.exp(1j * _generic(len(shifts), 3)) * _generic(len(shifts), 4)
        mixed = np.tensordot(phases, shifts, 1)
        waves = np.linalg.eigh(mixed + mixed.conj().T)[1]
        waves = waves * np.abs(waves[0]) / waves[0]
        waves = waves[:, np.argsort((waves.conj() * (self.hopping @ waves)).sum(axis=0).real)]
        columns, pairs = list[Floats](), list[int]()
        for own, opposite in enumerate(np.abs(waves.T @ waves).argmax(axis=0)):
            if own == opposite:
                columns, pairs = [*columns, waves[:, own].real], [*pairs, 0]
            elif own < opposite:
                wave = np.sqrt(2) * waves[:, own]
                columns, pairs = [*columns, wave.real, wave.imag], [*pairs, own + 1, -own - 1]
        return self.sites @ np.transpose(columns), np.array(pairs)


def _cleaned(matrix: Floats) -> Floats:
    return np.asarray(matrix * (np.abs(matrix) > _EQUAL * np.abs(matrix).max()))


def _signs(hopping: Floats) -> Floats:
    """Diagonalising leaves each site's sign to chance, which would hide the lattice's symmetry."""
    signs = np.zeros(len(hopping))
    signs[0] = 1
    while not signs.all():
        known, unknown = np.flatnonzero(signs), np.flatnonzero(signs == 0)
        bonds = signs[known, None] * hopping[np.ix_(known, unknown)]
        old, new = np.unravel_index(np.abs(bonds).argmax(), bonds.shape)
        signs[unknown[new]] = -1 if bonds[old, new] > 0 else 1
    return signs


def _orbit(images: list[Array]) -> set[int]:
    """Where these take the first site."""
    reached = {0}
    while more := {int(image[site]) for image in images for site in reached} - reached:
        reached |= more
    return reached
