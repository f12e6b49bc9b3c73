"""The lowest state in the product of a list of alpha strings and a list of beta strings.

Equal lists have two spin-flip symmetries. The one that may end lowest, by its energy less its
estimated error, takes the next iteration, until that error is within the tolerance. Irreps are not
solved apart, since the lists leave too little in each block for that to pay. Noise in the start
lets the lowest one show.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array, Floats, unpack_keys
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.symmetry import Symmetry
from cdfci_hpc.job.settings import OccupiedOrbitals, State
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci import lobpcg
from cdfci_hpc.solver.ci.full import starts
from cdfci_hpc.solver.ci.full.layout import Layout, carriers
from cdfci_hpc.solver.ci.full.listed import ListedSpace
from cdfci_hpc.solver.ci.full.strings import Strings
from cdfci_hpc.solver.ci.full.wavefunction import FullWavefunction
from cdfci_hpc.solver.driver.full_sector import EXHAUSTED, estimated_error
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import FullCIError, Subspaces

_BYTES = 60
"""For each determinant: LOBPCG's vectors, the diagonal, and a product's squares."""


@dataclass(frozen=True)
class SubspaceState:
    amplitudes: Floats
    """By alpha and beta string, in the order of the lists."""
    one: Floats
    two: Floats
    """The density matrices: (a, b) and (aa, ab, bb)."""
    error: float


def _start(space: ListedSpace, irreps: tuple[int, ...]) -> Floats:
    """The lowest determinant, with noise that has a part in each irrep."""
    if space.size <= Subspaces.DENSE:
        return starts.lowest_exactly(space, 1, None)
    count = min(space.size, Subspaces.LOOKED_AT)
    rows = np.argpartition(space.diagonal, count - 1)[:count]
    rows = rows[np.argsort(space.diagonal[rows], kind="stable")]
    occupied = unpack_keys(space.keys(rows), len(irreps))
    own = np.bitwise_xor.reduce((occupied[:, 0] ^ occupied[:, 1]) * np.array(irreps), axis=1)
    lowest = np.concatenate([rows[own == irrep][: Subspaces.PER_IRREP] for irrep in set(own)])
    x = np.zeros((space.size, 1))
    x[lowest] = Subspaces.NOISE * starts.uniform(0, len(lowest), 1) * math.sqrt(3 / len(lowest))
    x[rows[0]] = 1
    starts.add_noise(space, x, Subspaces.NOISE)
    return x


class _Runner:
    def __init__(self, space: ListedSpace, irreps: tuple[int, ...]) -> None:
        self.psi, self.energies = FullWavefunction(space), list[list[float]]()
        lobpcg.begin_restart(self.psi, np.ascontiguousarray(_start(space, irreps)), is_exact=False)
        self.advance()

    def advance(self) -> None:
        psi = self.psi
        lobpcg.iterate(psi, is_checkpointed=False)
        self.energies.append(psi.energies.tolist())
        self.energy = float(psi.energies[0])
        self.error = float(estimated_error(psi.residual, self.energies, psi.space.cycles)[0])
        if psi.size <= Subspaces.DENSE or psi.residual.pt2[0] < EXHAUSTED:
            self.error = 0.0


def _problem(h: BaseHamiltonian, lists: tuple[Array, Array], runtime: Runtime) -> Problem:
    """A determinant is named only so that none is searched for."""
    h = dataclasses.replace(h, symmetry=Symmetry((0,) * h.norb, 0, {}))
    first = (tuple(p + 1 for p in range(h.norb) if int(own.min()) >> p & 1) for own in lists)
    return Problem(h, State(determinant=OccupiedOrbitals(*first)), runtime)


def _spaces(
    problem: Problem, lists: tuple[Array, Array], spin_square: float | None
) -> Iterator[ListedSpace]:
    h = problem.hamiltonian
    flips: tuple[int, ...] = (0,)
    counts, are_holes = carriers(h.norb, h.nelec)
    alpha = beta = Strings(h.symmetry.irreps, counts[0], are_holes, lists[0])
    if not np.array_equal(*lists):
        beta = Strings(h.symmetry.irreps, counts[1], are_holes, lists[1])
    elif spin_square is None or len(lists[0]) == 1:
        flips = 1, -1
    else:
        flips = ((-1) ** round(math.sqrt(spin_square + 0.25) - 0.5),)
    for flip in flips:
        if (layout := Layout([alpha, beta], 0, flip)).size:
            yield ListedSpace(problem, layout, spin_square)


def _winner(runners: list[_Runner], tolerance: float) -> _Runner:
    while True:
        runner = min(runners, key=lambda own: own.energy - own.error)
        if runner.error <= tolerance or len(runner.energies) > FullCIError.MOST_ITERATIONS:
            return runner
        runner.advance()


def lowest_in_subspace(
    h: BaseHamiltonian,
    lists: tuple[Array, Array],
    spin_square: float | None,
    tolerance: float,
    runtime: Runtime,
) -> SubspaceState:
    """Each list has distinct strings of `h.nelec` electrons, as uint64 in ascending order."""
    needed = _BYTES * len(lists[0]) * len(lists[1])
    machine.check_room(needed, runtime.budget.memory, "the subspace")
    spaces = _spaces(_problem(h, lists, runtime), lists, spin_square)
    winner = _winner([_Runner(space, h.symmetry.irreps) for space in spaces], tolerance)
    psi = winner.psi
    psi.drop_previous_direction()
    sums = psi.space.rdm((psi.state(0),) * 2, True, None, lambda task: None).sums
    return SubspaceState(psi.space.as_matrix(psi.c, 0), sums["one"], sums["two"], winner.error)
