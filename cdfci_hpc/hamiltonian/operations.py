"""The symmetry operations that can turn a state into a degenerate partner.

A molecule's are found from its atoms. From integrals alone, those of a line and of a lattice are.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.lattice import Lattice
from cdfci_hpc.hamiltonian.line import generator
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, Operations
from cdfci_hpc.hamiltonian.pairs import coulomb, exchange
from cdfci_hpc.hamiltonian.rotation import exponential

_SAME_PLACE = 1e-3
"""Bohr. Coordinates are often given to four decimals."""
_SPLITTING_PER_BOHR = 0.1
"""About the largest slope of a Jahn-Teller splitting, in hartree."""
_SPLITTING_PER_LEAK = 1.0
"""Hartree, for the norm of the part of a turned orbital that lies in the empty orbitals beyond the
active ones. In 6-31G, BC takes 0.03 of this and the Co atom 0.6."""
_LEAST_CLOSED = 0.999
"""The overlap that a turned orbital must keep with the active space. An open-shell SCF polarises
its core a little, while a window through its split virtual orbitals has no such symmetry."""
_GENERATORS = 8
"""So many random elements generate any point group, all but surely."""
_LOOKED_THROUGH = 100
"""Elements, for those that map irreps. Missing one costs only time."""
_ANGLES = 1.0, np.pi / 2
"""About an axis: one that never repeats, and one that turns x into y."""


def _frame(first: Floats, second: Floats, hand: int = 1) -> Floats:
    x, z = first / np.linalg.norm(first), np.cross(first, second)
    z /= np.linalg.norm(z)
    return np.array([x, np.cross(z, x), hand * z])


def _candidates(places: Floats, kinds: Array) -> list[Floats]:
    """Matrices that may map the atoms onto each other."""
    _, extents, axes = np.linalg.svd(places)
    if (extents[1:] < _SAME_PLACE).all():
        about = [np.cross(axis, np.eye(3)) for axis in axes[: 3 if len(places) == 1 else 1]]
        return [exponential(angle * generator) for generator in about for angle in _ANGLES]
    lengths = np.linalg.norm(places, axis=1)
    first = int(lengths.argmax())
    second = int(np.linalg.norm(np.cross(places, places[first]), axis=1).argmax())
    alike = (
        np.flatnonzero((kinds == kinds[n]) & (np.abs(lengths - lengths[n]) < _SAME_PLACE))
        for n in (first, second)
    )
    apart = np.linalg.norm(places[first] - places[second])
    return [
        _frame(places[a], places[b], hand).T @ _frame(places[first], places[second])
        for a, b in itertools.product(*alike)
        if abs(np.linalg.norm(places[a] - places[b]) - apart) < _SAME_PLACE
        for hand in (1, -1)
    ]


def _over_atomic_orbitals(mol: Any, matrix: Floats, images: Array) -> Floats:
    hand = round(np.linalg.det(matrix))
    momenta = np.repeat([mol.bas_angular(n) for n in range(mol.nbas)], np.diff(mol.ao_loc))
    on_own_atoms = mol.ao_rotation_matrix(hand * matrix.T) * hand**momenta
    ranges = mol.aoslice_by_atom()[:, 2:]
    moved = np.empty_like(on_own_atoms)
    moved[np.concatenate([np.arange(*ranges[image]) for image in images])] = on_own_atoms
    return np.asarray(moved)


def of_molecule(
    mol: Any, one_body: Floats, overlap: Floats, core: Floats, window: Floats
) -> Operations | None:
    """Over the orbitals `window`. None if they or a field lack the symmetry of the atoms."""
    places = mol.atom_coords() - mol.atom_coords().mean(axis=0)
    kinds = mol.atom_charges() + 1000 * np.diff(mol.aoslice_by_atom()[:, 2:]).ravel()
    found, defect = [], 0.0
    for matrix in _candidates(places, kinds):
        distances = np.linalg.norm((places @ matrix.T)[:, None] - places, axis=2)
        distances += kinds[:, None] != kinds
        if (misfit := float(distances.min(axis=1).max())) < 2 * _SAME_PLACE:
            found.append((matrix, distances.argmin(axis=1)))
            defect = max(defect, misfit)
    if all(np.allclose(matrix @ matrix, np.eye(3), atol=0.01) for matrix, _ in found):
        found = []  # such a group has no degeneracy
    generators, held, leak = [], np.hstack([core, window]), 0.0
    for n in np.random.default_rng(0).permutation(len(found))[:_GENERATORS]:
        turned = _over_atomic_orbitals(mol, *found[n])
        if np.abs(turned.T @ one_body @ turned - one_body).max() > 1e-7 + 100 * defect:
            return None
        left, kept, right = np.linalg.svd(window.T @ overlap @ turned @ window)
        if kept.min() < _LEAST_CLOSED:
            return None
        generators.append(left @ right)
        lost = turned @ window - held @ (held.T @ overlap @ turned @ window)
        leak = max(leak, float(np.linalg.norm(lost.T @ overlap @ lost, 2)) ** 0.5)
    size, splitting = window.shape[1], _SPLITTING_PER_BOHR * defect + _SPLITTING_PER_LEAK * leak
    return Operations(np.reshape(generators, (-1, size, size)), splitting)


def of_lattice(lattice: Lattice) -> Operations:
    order = np.random.default_rng(0).permutation(len(lattice.permutations))[:_GENERATORS]
    sites = lattice.sites
    return Operations(np.array([sites[:, lattice.permutations[n]] @ sites.T for n in order]))


def operations_of(h: BaseHamiltonian) -> Operations | None:
    if not (h.restricted and h.packed):
        return None
    if h.operations is not None:
        return h.operations
    if lattice := Lattice.of(h):
        return of_lattice(lattice)
    # The term of a linear molecule is named even where its active space breaks the symmetry.
    exact = generator(h)
    if (about_axis := h.line.generator[0] if h.line else exact) is None:
        return None
    turns = np.array([exponential(angle * about_axis) for angle in _ANGLES])
    return Operations(turns, math.inf if exact is None else 0.0)


def random_elements(generators: Floats, count: int) -> Floats:
    """A random walk through the group, from the identity on."""
    rng, found = np.random.default_rng(0), [np.eye(generators.shape[1])]
    for _ in range(count * bool(len(generators))):
        steps = rng.choice(generators, rng.integers(3, 7))
        found.append(functools.reduce(np.matmul, steps, found[-1]))
    return np.array(found)


def asymmetry(h: BaseHamiltonian, operations: Operations) -> float:
    """Of the one-electron integrals, which a frozen core that an open shell polarises enters."""
    turned = operations.generators.mT @ h.one_body[0] @ operations.generators
    return float(np.abs(turned - h.one_body[0]).max(initial=0.0))


def mean_field_energies(h: BaseHamiltonian, elements: Floats, by_spin: Floats) -> Floats:
    """For the image D = U D U^T of a state's density matrices under each element U,

    E = sum over the spins s of tr D_s (h + (J[D_alpha + D_beta] - K[D_s]) / 2)
    """
    images = elements[:, None] @ by_spin @ elements[:, None].mT
    field = coulomb(h.two_body[0], images.sum(axis=1))[:, None] - exchange(h.two_body[0], images)
    return np.asarray((images * (h.one_body[0] + field / 2)).sum(axis=(1, 2, 3)))


def irrep_maps(operations: Operations, irreps: Sequence[int]) -> list[Array]:
    """For the operations that turn whole irreps into others: the new irrep of each orbital. Such an
    operation turns whole sectors into each other too."""
    labels, generators = np.array(irreps), operations.generators
    members, found = labels[:, None] == np.arange(labels.max() + 1), {}
    for element in (*generators, *random_elements(generators, _LOOKED_THROUGH)):
        weights = members.T @ element**2
        images = weights.argmax(axis=0)
        products = (labels[:, None] ^ labels) * 256 + (images[:, None] ^ images)
        is_linear = len(np.unique(products)) == len(np.unique(labels[:, None] ^ labels))
        if weights.max(axis=0).min() > 1 - 1e-6 and is_linear:
            found[images.tobytes()] = images
    return list(found.values())
