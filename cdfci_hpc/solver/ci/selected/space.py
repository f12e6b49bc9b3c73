"""A CI space of selected determinants. Each rank holds those whose major string it owns."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.kets import SPIN_BLOCK, Kets, Visits
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.vectors import grams
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.ci.selected import connections
from cdfci_hpc.solver.ci.selected.connections import ALL_VISITS, OPPOSITE, SAME_SPIN, Traversal
from cdfci_hpc.solver.ci.selected.determinant_set import DeterminantSet
from cdfci_hpc.solver.ci.space import PIECE, CISpace, CIState, Residual
from cdfci_hpc.solver.problem.problem import Problem

_NEAR = 1 << 12
"""Rows whose keys are made in one call."""


@dataclass(frozen=True)
class BinnedResidual(Residual):
    """With histograms over the rows; `histograms.py` has their bins."""

    contributions: Array
    """Of each row to the internal second-order energy."""
    removal_costs: Array
    """c_j^2 (H_jj - E), by which dropping a row would raise the energy."""


def two_particle_bytes(norb: int) -> int:
    return 3 * 8 * norb**4


class SelectedSpace(CISpace):
    can_grow, least_gap = True, 1e-3

    def __init__(
        self, problem: Problem, irrep: int, spin_flip: int, keys: Keys, penalty: float = 0.0
    ) -> None:
        super().__init__(problem, irrep, spin_flip, penalty)
        self.set = DeterminantSet(problem.runtime, problem.tables(penalty), spin_flip)
        self.index = self.set.index
        self.set.add(keys, [])

    @property
    def size(self) -> int:
        return self.set.size

    @property
    def determinants(self) -> int:
        return self.set.determinants

    def keys(self, rows: Array | None = None) -> Keys:
        if rows is None:
            return self.index.keys()
        keys = [self.index.keys(0, 0)]
        for near in np.split(rows, np.flatnonzero(np.diff(rows // _NEAR)) + 1) if len(rows) else ():
            keys.append(self.index.keys(int(near[0]), int(near[-1]) + 1)[near - near[0]])
        return np.concatenate(keys)

    def key_lookup(self) -> Callable[[Array], Keys]:
        return functools.partial(np.take, self.keys(), axis=0)

    def locate(self, keys: Keys) -> tuple[Array, Array]:
        return self.runtime.briefly(self.index.locate, keys)

    def scatter(self, keys: Keys, values: Floats) -> Floats:
        if self.set.is_shared:
            exchange = self.set.to_owners(self.runtime.briefly(self.index.number, keys))
            keys, values = exchange.forward(keys), exchange.forward(np.ascontiguousarray(values))
        out = np.zeros((self.index.size, values.shape[1]))
        for first in range(0, len(keys), PIECE):
            rows, sign = self.locate(keys[first : first + PIECE])
            out[rows[rows >= 0]] = (values[first : first + PIECE] * sign[:, None])[rows >= 0]
        return out

    def large_magnitudes(self, x: Floats) -> Floats:
        """The first rows are the least excited."""
        return np.asarray(np.abs(x[: 4 * PIECE]))

    def residual(self, c: Floats, b: Floats, energies: Floats) -> BinnedResidual:
        scan = functools.partial(self.index.scan_residual, c, b, energies)
        own = self.runtime.run(scan, self.size * len(energies))
        histograms, pt2 = map(self.runtime.comm.allreduce_sum, own)
        return BinnedResidual(pt2, *histograms)

    def precondition(
        self, c: Floats, b: Floats, energies: Floats, first_bin: int
    ) -> tuple[Floats, int]:
        call = functools.partial(self.index.precondition, c, b, energies, first_bin)
        d, updated = self.runtime.run(call, self.size * len(energies))
        return d, int(self.runtime.comm.allreduce_sum(np.array([updated]))[0])

    def new_product(
        self, name: str, states: int, onto: Floats | None = None, rows: Array | None = None
    ) -> Task:
        """With flags for some `rows`, only those are computed."""
        visits = ALL_VISITS if self.index.tables.move_both_spins else SAME_SPIN
        task = connections.new_task(self.set, name, visits, rows)
        task.y = np.zeros((self.index.size, states)) if onto is None else onto
        return task

    def sigma(self, x: Floats, task: Task, is_exact: bool = True) -> Floats:
        kets = self.set.kets(x)
        del x
        assert task.y is not None
        Traversal(task, self.set, kets, task.y, Kets.add_product).finish()
        return task.y

    def _spin_exchange(self, c: Floats, task: Task, overlap: Floats) -> Floats:
        assert task.y is not None
        add = functools.partial(Kets.add_spin_exchange, overlap=overlap)
        Traversal(task, self.set, self.set.kets(c), task.y, add).finish()
        own = self.runtime.briefly(grams, [(c, task.y)])
        return np.asarray(self.runtime.comm.allreduce_sum(own)[0].diagonal())

    def spin_excess(self, c: Floats, begun: Task | None, hold: Callable[[Task], None]) -> Floats:
        if (overlap := self.problem.hamiltonian.overlap) is not None:
            hold(task := begun or connections.new_task(self.set, "spin", ALL_VISITS))
            task.y = np.zeros(c.shape) if task.y is None else task.y
            return min(self.problem.nelec) - self._spin_exchange(c, task, overlap)
        task = begun or connections.new_task(self.set, "spin", OPPOSITE)
        total = task.sums.setdefault("total", np.zeros((2, c.shape[1])))
        hold(task)

        def add(ket: Kets, bra: Floats, visits: Visits, control: Control) -> None:
            """The total keeps what its rounding lost, so that a pause does not change it."""
            parts = np.zeros((-(-len(c) // SPIN_BLOCK), c.shape[1]))
            try:
                ket.add_spin_excess(bra, parts, visits, control)
            finally:
                for state, terms in enumerate(np.vstack([total, parts]).T.tolist()):
                    total[0, state] = math.fsum(terms)
                    total[1, state] = math.fsum([*terms, -total[0, state]])

        view = self.runtime.briefly(Kets.view, self.index, c)
        Traversal(task, self.set, view, c, add, is_of_spin=True).finish()
        return np.asarray(total.sum(axis=0))

    def new_densities(self, sums: dict[str, Floats]) -> Task:
        visits = ALL_VISITS if "two" in sums else SAME_SPIN
        task = connections.new_task(self.set, "density matrices", visits)
        task.sums = sums
        return task

    def add_densities(
        self, task: Task, bra: Floats, ket: Floats, most_copies: float = math.inf, **form: bool
    ) -> None:
        """Each thread needs its own copy of the sums. `form` has the flags of `cdfci_matrices`."""
        budget, one, two = self.runtime.budget, task.sums["one"], task.sums.get("two")
        copies: float = budget.threads
        if two is not None:
            copies = min((budget.free_memory() - 40 * len(bra)) // two.nbytes, most_copies)

        def add(x: Kets, vector: Floats, visits: Visits, control: Control) -> None:
            control.limit(int(copies))
            x.add_density(vector, one, two, visits, control, **form)

        kets = self.set.kets(np.ascontiguousarray(ket[:, None]))
        Traversal(task, self.set, kets, np.ascontiguousarray(bra[:, None]), add).finish()

    def rdm(
        self,
        states: tuple[CIState, CIState],
        with_two: bool,
        begun: Task | None,
        hold: Callable[[Task], None],
    ) -> Task:
        """States of two spaces meet in their union, on which only one rank can carry a task on."""
        space, vectors, norb = self, [s.c[:, s.column] for s in states], self.index.tables.norb
        if states[0].space is not states[1].space:
            keys, bra = [state.space.keys() for state in states], states[0].space
            union = bra.problem, bra.irrep, bra.spin_flip, np.concatenate(keys), bra.penalty
            space = SelectedSpace(*union)
            vectors = [space.scatter(keys[n], vectors[n][:, None])[:, 0] for n in (0, 1)]
        sums = {"one": np.zeros((2, norb, norb))}
        if with_two and not begun:
            needed = 2 * two_particle_bytes(norb)
            machine.check_room(needed, self.runtime.budget.memory, "the density matrices")
            sums["two"] = np.zeros((3, *[norb] * 4))
        task = begun or space.new_densities(sums)
        if space is self or not space.set.is_shared:
            hold(task)
        space.add_densities(task, vectors[0], vectors[1])
        one, two = task.sums["one"], task.sums.get("two")
        one[...] = one.mean(axis=0).T if self.spin_flip else one.mT.copy()
        if two is not None and self.spin_flip:
            two[0] += two[2]
            two[2] = two[0]
            two[1] += two[1].transpose(2, 3, 0, 1).copy()
            two /= 2
        return task
