"""All determinants of a sector, and the operators on them.

Each rank holds a range of a vector's rows, and an operator gathers one state at a time. Products
are in single precision where that is allowed, which is twice as fast.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel import full as kernel
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.vectors import combine, grams
from cdfci_hpc.runtime.exchange import Exchange
from cdfci_hpc.runtime.runtime import BRIEF
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.ci.full import cost, density
from cdfci_hpc.solver.ci.full.excitations import swaps_of
from cdfci_hpc.solver.ci.full.layout import Layout, layout_of
from cdfci_hpc.solver.ci.full.product import Product, run_calls
from cdfci_hpc.solver.ci.full.terms import FullTerms
from cdfci_hpc.solver.ci.selected.owners import own_range
from cdfci_hpc.solver.ci.space import PIECE, CISpace, CIState, Residual
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import FullCICost

_LEAST_DENOMINATOR = 1e-4


@dataclass(frozen=True)
class FullResidual(Residual):
    """By state, with D_j the diagonal above the state's energy."""

    stiffness: Floats
    """1 / the sum of c_j^2 / D_j, which is the D that a close state has on average."""
    leading: Floats
    """The largest c_j^2."""


def keys_in(sector: tuple[tuple[int, ...], tuple[int, int], int, int], rows: Array) -> Keys:
    return layout_of(*sector).keys(rows)


class FullSpace(CISpace):
    can_grow, least_gap, scales_directions = False, 1e-6, True

    def __init__(self, problem: Problem, irrep: int, spin_flip: int) -> None:
        super().__init__(problem, irrep, spin_flip)
        h, comm = problem.hamiltonian, problem.runtime.comm
        self.comm, self._sector = comm, (h.symmetry.irreps, problem.nelec, irrep, spin_flip)
        self.layout, self.cycles = self._layout_and_cycles()
        self.terms = FullTerms(h, self.layout, problem.offset)
        self._product = Product(self.terms)
        self.rounds_products = self.cycles >= FullCICost.DOUBLE_PRECISION
        self._task_size = BRIEF * (self.cycles > FullCICost.UNINTERRUPTED)
        shares = np.full(comm.size, 1 / comm.size)
        self._firsts = [own_range(self.size, shares, rank)[0] for rank in range(comm.size)]
        self.rows = range(*own_range(self.size, shares, comm.rank))

    def _layout_and_cycles(self) -> tuple[Layout, float]:
        cycles = cost.product_cycles(self.problem, self.irrep, self.spin_flip)
        return layout_of(*self._sector), cycles

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def determinants(self) -> int:
        return self.layout.determinants

    def own(self, vector: Array) -> Array:
        """This rank's rows."""
        return vector if self.comm.size == 1 else vector[self.rows.start : self.rows.stop].copy()

    def keys(self, rows: Array | None = None) -> Keys:
        rows = np.arange(len(self.rows)) if rows is None else rows
        return self.layout.keys(self.rows.start + rows)

    def key_lookup(self) -> Callable[[Array], Keys]:
        return functools.partial(keys_in, self._sector)

    def locate(self, keys: Keys) -> tuple[Array, Array]:
        places, signs = self.layout.locate(keys)
        is_own = (self.rows.start <= places) & (places < self.rows.stop)
        return np.where(is_own, places - self.rows.start, -1), signs

    def scatter(self, keys: Keys, values: Floats) -> Floats:
        places, signs = self.layout.locate(keys)
        values = values * signs[:, None]
        if self.comm.size > 1:
            ranks = np.searchsorted(self._firsts, places, "right") - 1
            exchange = Exchange(self.runtime, ranks.astype(np.uint16))
            places, values = exchange.forward(places), exchange.forward(values)
        out = np.zeros((len(self.rows), values.shape[1]))
        out[places - self.rows.start] = values
        return out

    def large_magnitudes(self, x: Floats) -> Floats:
        if len(x) <= 4 * PIECE:
            return np.asarray(np.abs(x))
        return np.asarray(np.maximum.reduceat(x, np.arange(0, len(x), 256)).clip(0))

    @functools.cached_property
    def diagonal(self) -> Array:
        """In single precision, and averaged over the spins of the open shells, so that it commutes
        with S^2 and an iteration keeps a pure spin pure."""
        out = np.empty(self.size, np.float32)
        for block, terms in zip(self.layout.stored_blocks, self.terms.diagonals, strict=True):
            self.runtime.briefly(block.shape.mean_diagonal, terms, out[block.stored])
        return self.own(out)

    @functools.cached_property
    def lowest_diagonal(self) -> float:
        return -self.comm.allreduce_max(-self.diagonal.min(initial=np.inf))[0]

    def _scan(self, c: Floats, b: Floats, energies: Floats, correction: Floats | None) -> Floats:
        """An energy above the lowest diagonal element is mirrored in it, so that D is positive."""
        lowest = self.lowest_diagonal
        shifts = lowest - np.maximum(np.abs(energies - lowest), _LEAST_DENOMINATOR)
        given = c, b, self.diagonal, energies, shifts, correction
        return self.runtime.briefly(kernel.residual, *given)

    def residual(self, c: Floats, b: Floats, energies: Floats) -> FullResidual:
        own = self._scan(c, b, energies, None)
        pt2, softness = self.comm.allreduce_sum(own[:2])
        return FullResidual(pt2, 1 / softness, np.array(self.comm.allreduce_max(*own[2])))

    def precondition(
        self, c: Floats, b: Floats, energies: Floats, first_bin: int
    ) -> tuple[Floats, int]:
        self._scan(c, b, energies, d := np.empty(c.shape))
        return d, self.size

    def _gathered(self, x: Floats, column: int) -> tuple[Floats, int]:
        return (x, column) if self.comm.size == 1 else (self.comm.allgather_rows(x[:, [column]]), 0)

    def squares(self, x: Floats, column: int, kind: type = np.float64, sides: int = 2) -> Array:
        return self.runtime.briefly(self.layout.to_squares, *self._gathered(x, column), kind, sides)

    def as_matrix(self, c: Floats, column: int) -> Floats:
        layout, square = self.layout, self.squares(c, column, sides=1)[0]
        out = np.zeros([len(strings.keys) for strings in layout.strings])
        by_string = out[::-1, ::-1] if layout.are_holes else out
        for block in layout.blocks:
            places = np.ix_(layout.strings_in(block, 0), layout.strings_in(block, 1))
            by_string[places] = square[block.square].reshape(block.shape[:2])
        return out

    def new_product(self, name: str, states: int, onto: Floats | None = None) -> Task:
        assert onto is None
        return Task(name)

    def _sigma_column(self, x: Floats, task: Task, kind: type) -> Floats:
        """The diagonal is always in double precision."""
        layout, runtime = self.layout, self.runtime
        until, (x, column) = (task.column + 1) / x.shape[1], self._gathered(x, task.column)
        squares = runtime.briefly(layout.to_squares, x, column, kind, 2)
        if "squares" not in task.sums:
            task.sums["squares"] = np.zeros(squares.shape, kind)
        calls = self._product.calls(kind, squares, task.sums["squares"])
        run_calls(runtime, task, calls, self._task_size, until)
        del calls, squares
        y = runtime.briefly(layout.from_squares, task.sums.pop("squares"))
        for n in range(self.comm.rank, len(layout.stored_blocks), self.comm.size):
            block = layout.stored_blocks[n]
            given = self.terms.diagonals[n], x[block.stored], column, y[block.stored]
            runtime.briefly(block.shape.add_diagonal, *given)
        return self.own(self.comm.allreduce_sum(y))

    def sigma(self, x: Floats, task: Task, is_exact: bool = True) -> Floats:
        kind = np.float64 if is_exact else np.float32
        if x.shape[1] == 1:
            return self._sigma_column(x, task, kind)[:, None]
        task.y = np.zeros(x.shape) if task.y is None else task.y
        while task.column < x.shape[1]:
            task.y[:, task.column] = self._sigma_column(x, task, kind)
            task.column += 1
            task.fraction = task.column / x.shape[1]
        return task.y

    def _swapped(self, square: Array, control: Control) -> Floats:
        y = np.zeros(self.size)
        for block, swaps in zip(self.layout.stored_blocks, swaps_of(self.layout), strict=True):
            block.shape.swap_spins(swaps, square, y[block.stored], control)
        return y

    def spin_product(self, x: Floats, shift: float = 0.0, scale: float = 1.0) -> Floats:
        """scale * (S^2 - |Ms|(|Ms| + 1) - shift) x, where the first two terms are
        min(N_alpha, N_beta) - sum E_pq(alpha) E_qp(beta)."""
        fewer, one = min(self.layout.counts), np.eye(x.shape[1])
        if not fewer:
            return -scale * shift * x
        columns = [
            self.own(self.runtime.briefly(self._swapped, square[0]))
            for square in (self.squares(x, n, sides=1) for n in range(x.shape[1]))
        ]
        y = np.column_stack(columns) if len(columns) > 1 else columns[0][:, None]
        self.runtime.briefly(combine, y, -scale * one, x, scale * (fewer - shift) * one)
        return y

    def _overlaps(self, x: Floats, y: Floats) -> Floats:
        return np.asarray(self.comm.allreduce_sum(self.runtime.briefly(grams, [(x, y)]))[0])

    def spin_excess(self, c: Floats, begun: Task | None, hold: Callable[[Task], None]) -> Floats:
        if (overlap := self.problem.hamiltonian.overlap) is None:
            return self._overlaps(c, self.spin_product(c)).diagonal()
        exchanged = []
        for state in (CIState(self, c, column) for column in range(c.shape[1])):
            is_lone = c.shape[1] == 1  # a checkpoint has one task for all states
            task = self.rdm((state, state), True, begun, hold if is_lone else lambda task: None)
            exchanged.append(np.einsum("pqrs,ps,qr->", task.sums["two"][1], overlap, overlap))
        return np.asarray(self.comm.bcast_array(min(self.problem.nelec) - np.array(exchanged)))

    def rdm(
        self,
        states: tuple[CIState, CIState],
        with_two: bool,
        begun: Task | None,
        hold: Callable[[Task], None],
    ) -> Task:
        """A transition density costs a small part of a product, and is not saved part way."""
        task, (bra, ket) = begun or density.new_task(self.layout, with_two), states
        if bra.c is ket.c and bra.column == ket.column:  # sectors of two spins share a space
            hold(task)
            sides, overlap = [(self.layout, self.squares(bra.c, bra.column))] * 2, 1.0
        else:
            (left, x), (right, y) = map(_in_full_space, states)
            is_same = left.layout.blocks == right.layout.blocks
            overlap = float(self._overlaps(x, y)[0, 0]) if is_same else 0.0
            sides = [(left.layout, left.squares(x, 0)), (right.layout, right.squares(y, 0))]
        run_calls(self.runtime, task, density.calls(task, *sides), self._task_size)
        for total in task.sums.values():
            self.comm.allreduce_sum(total)
        density.finish(task, sides[0][0], sides[1][0], overlap)
        return task


def _in_full_space(state: CIState) -> tuple[FullSpace, Floats]:
    space, x = state.space, state.c[:, [state.column]]
    if isinstance(space, FullSpace):
        return space, x
    full = FullSpace(space.problem, space.irrep, space.spin_flip)
    return full, full.scatter(space.keys(), x)
