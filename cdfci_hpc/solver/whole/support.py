"""All determinants of a sector, and the operators on them.

Each member of a team holds a range of a vector's rows. An operator gathers one state at a time.
"""

import functools

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.vectors import combine
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.engine import BRIEF
from cdfci_hpc.solver.runtime.exchange import Exchange
from cdfci_hpc.solver.support.owners import own_range
from cdfci_hpc.solver.whole import cost
from cdfci_hpc.solver.whole.layout import layout_of
from cdfci_hpc.solver.whole.moves import swaps_of
from cdfci_hpc.solver.whole.passes import WholePass
from cdfci_hpc.solver.whole.product import Product
from cdfci_hpc.solver.whole.terms import Terms

_BRIEF_CYCLES = 2e8


class WholeSupport:
    """Every member makes each call, with its own rows."""

    def __init__(self, problem: Problem, irrep: int, parity: int) -> None:
        h = problem.hamiltonian
        self.engine, self.team = problem.engine, problem.engine.team
        self.layout = layout_of(h.symmetry.irreps, problem.nelec, irrep, parity)
        self.terms = Terms(h, self.layout, problem.offset)
        self._product = Product(self.terms)
        self.cycles = cost.product_cycles(problem, irrep, parity)
        self.pass_size = BRIEF * (self.cycles > _BRIEF_CYCLES)
        """As the engine wants to know it."""
        shares = np.full(self.team.size, 1 / self.team.size)
        self._firsts = [own_range(self.layout.size, shares, n)[0] for n in range(self.team.size)]
        self.rows = range(*own_range(self.layout.size, shares, self.team.rank))

    def _own(self, whole: Array) -> Array:
        return whole if self.team.size == 1 else whole[self.rows.start : self.rows.stop].copy()

    def keys(self, rows: Array) -> Keys:
        return self.layout.keys(self.rows.start + rows)

    def locate(self, keys: Keys) -> tuple[Array, Array]:
        """Each key's row with this member, or -1, and the sign that the row has for it."""
        places, signs = self.layout.locate(keys)
        is_own = (self.rows.start <= places) & (places < self.rows.stop)
        return np.where(is_own, places - self.rows.start, -1), signs

    def placed(self, keys: Keys, values: Floats) -> Floats:
        """Values that any members give by keys of the sector, in this member's rows."""
        places, signs = self.layout.locate(keys)
        values = values * signs[:, None]
        if self.team.size > 1:
            members = np.searchsorted(self._firsts, places, "right") - 1
            exchange = Exchange(self.engine, members.astype(np.uint16))
            places, values = exchange.forward(places), exchange.forward(values)
        out = np.zeros((len(self.rows), values.shape[1]))
        out[places - self.rows.start] = values
        return out

    def mean_diagonal(self) -> Array:
        """In single precision, and averaged over the spins of the open shells."""
        whole = np.empty(self.layout.size, np.float32)
        for block, diagonal in zip(self.layout.stored_blocks, self.terms.diagonals, strict=True):
            given = diagonal, whole[block.stored]
            self.engine.briefly(functools.partial(block.shape.mean_diagonal, *given))
        return self._own(whole)

    def _gathered(self, x: Floats, column: int) -> tuple[Floats, int]:
        return (x, column) if self.team.size == 1 else (self.team.joined(x[:, [column]]), 0)

    def squares(self, x: Floats, column: int, kind: type = np.float64, sides: int = 2) -> Array:
        given = *self._gathered(x, column), kind
        return self.engine.briefly(lambda control: self.layout.unpacked(*given, control, sides))

    def matrix(self, x: Floats, column: int) -> Floats:
        """Over all alpha and beta strings, in the order of their bits."""
        layout, square = self.layout, self.squares(x, column, sides=1)[0]
        out = np.zeros([len(strings.keys) for strings in layout.strings])
        by_string = out[::-1, ::-1] if layout.are_holes else out
        for block in layout.blocks:
            places = np.ix_(layout.strings_in(block, 0), layout.strings_in(block, 1))
            by_string[places] = square[block.square].reshape(block.shape[:2])
        return out

    def _multiply_column(self, task: WholePass, x: Floats, kind: type, is_kept: bool) -> Floats:
        layout, engine, (whole, column) = self.layout, self.engine, self._gathered(x, task.column)
        squares = engine.briefly(functools.partial(layout.unpacked, whole, column, kind))
        if "squares" not in task.sums:
            task.sums["squares"] = np.zeros(squares.shape, kind)
        parts = self._product.parts(kind, squares, task.sums["squares"])
        task.run(engine, parts, self.pass_size, is_kept, (task.column + 1) / x.shape[1])
        del parts, squares
        y = engine.briefly(functools.partial(layout.packed, task.sums.pop("squares")))
        for n in range(self.team.rank, len(layout.stored_blocks), self.team.size):
            block = layout.stored_blocks[n]
            given = self.terms.diagonals[n], whole[block.stored], column, y[block.stored]
            engine.briefly(functools.partial(block.shape.add_diagonal, *given))
        return self._own(self.team.add(y))

    def multiply(self, task: WholePass, x: Floats, kind: type, is_kept: bool) -> Floats:
        """H x, from where the task stands. The diagonal is always in double precision."""
        if x.shape[1] == 1:
            return self._multiply_column(task, x, kind, is_kept)[:, None]
        task.y = np.zeros(x.shape) if task.y is None else task.y
        while task.column < x.shape[1]:
            task.y[:, task.column] = self._multiply_column(task, x, kind, is_kept)
            task.column += 1
            task.fraction = task.column / x.shape[1]
        return task.y

    def _swapped(self, square: Array, control: Control) -> Floats:
        y = np.zeros(self.layout.size)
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
            self._own(self.engine.briefly(functools.partial(self._swapped, square[0])))
            for square in (self.squares(x, n, sides=1) for n in range(x.shape[1]))
        ]
        y = np.column_stack(columns) if len(columns) > 1 else columns[0][:, None]
        given = y, -scale * one, x, scale * (fewer - shift) * one
        self.engine.briefly(functools.partial(combine, *given))
        return y

    @property
    def spin_excesses(self) -> list[float]:
        """The eigenvalues of S^2 - |Ms|(|Ms| + 1). Spin-flip parity allows every other one."""
        (fewer, more), parity = sorted(self.layout.counts), self.layout.parity
        raised = range(parity < 0, fewer + 1, 2 if parity else 1)
        return [float(n * (n + more - fewer + 1)) for n in raised]

    def projected(self, x: Floats, excess: float) -> Floats:
        """Loewdin's projector: the product over the other spins t of (S^2 - t) / (s - t)."""
        for other in reversed(self.spin_excesses):
            x = x if other == excess else self.spin_product(x, other, 1 / (excess - other))
        return x
