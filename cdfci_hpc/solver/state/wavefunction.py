"""The states of one symmetry sector on their shared determinants, and the moves that lower them."""

from collections.abc import Iterator

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.space import Sources, Space
from cdfci_hpc.solver.problem import Problem
from cdfci_hpc.solver.state.ritz import RitzStep, orthonormaliser, ritz_step

PIECE = 1 << 16
"""Rows that are copied at once, where a whole copy would cost too much memory."""


class Wavefunction:
    """c has orthonormal columns, and b = H c holds exactly wherever c is nonzero."""

    def __init__(
        self, problem: Problem, irrep: int, parity: int, keys: Keys, penalty: float = 0.0
    ) -> None:
        self.problem, self.engine = problem, problem.engine
        self.irrep, self.parity, self.penalty = irrep, parity, penalty
        """H is taken with penalty * (S^2 - |Ms|(|Ms| + 1)) added, which lifts the higher spins."""
        self.space = Space(problem.tables(penalty), parity)
        self.engine.run(lambda control: self.space.extend(keys, control), len(keys))
        self.c: Floats = np.zeros((self.size, 0))
        self.b: Floats = np.zeros((self.size, 0))
        self.determinants = self.space.counts.determinants
        """Without any that have been added but not yet moved."""
        self.energies: Floats = np.zeros(0)
        """Relative to the reference, and with the spin penalty if there is one."""
        self._momentum: tuple[Floats, Floats, RitzStep] | None = None
        self._spin_excess: Floats | None = None

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def states(self) -> int:
        return int(self.c.shape[1])

    def _gram(self, x: Floats, y: Floats) -> Floats:
        return self.engine.run(lambda control: self.space.gram(x, y, control), x.size // 1000)

    def _combine(self, x: Floats, mx: Floats, y: Floats, my: Floats) -> None:
        """Cannot be stopped, so that c and b always change together."""
        self.engine.run(lambda control: self.space.combine(x, mx, y, my, control), 0)

    def _sources(self, x: Floats) -> Sources:
        return self.engine.run(lambda control: Sources(self.space, x, control), x.size)

    def _add_product(self, y: Floats, x: Sources, wanted: Array | None = None) -> Floats:
        """y += H x, with the work shared by the team."""
        engine = self.engine
        if engine.team.rank:
            y[...] = 0
        engine.run(lambda control: x.add_product(y, wanted, engine.share, control), y.size)
        return engine.team.add(y)

    def product(self, x: Floats) -> Floats:
        return self._add_product(np.zeros(x.shape), self._sources(x))

    def start_from_lowest(self, states: int, beside: Keys | None = None) -> None:
        """By dense diagonalisation, with one more state on the determinant `beside`."""
        size = self.size
        matrix = np.hstack(
            [self.product(np.eye(size, min(128, size - n), -n)) for n in range(0, size, 128)]
        )
        vectors = np.linalg.eigh(matrix)[1][:, :states]
        if beside is not None:
            extra = self.placed(beside[None], np.ones((1, 1)))
            if np.linalg.norm(extra.T @ vectors) < 0.5:
                vectors = np.hstack([vectors, extra])
        if size < self.problem.dimension(self.irrep, self.parity):
            # No step leaves a symmetry that c has. A little of every state lets the lowest grow.
            vectors = vectors + 1e-3 * np.cos(np.arange(vectors.size) ** 2.0).reshape(vectors.shape)
        self.start_from(self.engine.team.agree(np.ascontiguousarray(vectors)))

    def copy_of(self, rows: Array | slice, penalty: float) -> "Wavefunction":
        """The best states within these rows of c, under another spin penalty or the same."""
        keys, c = self.space.keys()[rows], self.c[rows]
        copy = Wavefunction(self.problem, self.irrep, self.parity, keys, penalty)
        copy.start_from(copy.placed(keys, c))
        return copy

    def start_from(self, c: Floats, b: Floats | None = None) -> None:
        """Takes over independent columns, and makes them the best that their span holds."""
        b = self.product(c) if b is None else b
        basis = orthonormaliser(self._gram(c, c))
        energies, vectors = np.linalg.eigh(basis.T @ self._gram(c, b) @ basis)
        mixing = basis @ vectors
        mixing *= np.where(mixing.diagonal() < 0, -1, 1)
        agreed = self.engine.team.agree(np.vstack([mixing, energies]))
        for vector in (c, b):
            self._combine(vector, agreed[:-1], vector, np.zeros_like(mixing))
        self.c, self.b, self.energies = c, b, agreed[-1]
        self._momentum = self._spin_excess = None

    def placed(self, keys: Keys, values: Floats) -> Floats:
        """`values`, given by key, in the order of this space."""
        out = np.zeros((self.size, values.shape[1]))
        for first in range(0, len(keys), PIECE):
            rows = slice(first, first + PIECE)
            self.space.place(keys[rows], [values[rows]], [out], self.engine.control)
        return out

    def keep_states(self, count: int) -> None:
        self._momentum = self._spin_excess = None
        self.c = np.ascontiguousarray(self.c[:, :count])
        self.b = np.ascontiguousarray(self.b[:, :count])
        self.energies = self.energies[:count]

    def _return_free_memory(self) -> None:
        """The kernel maps its own, and could not use what numpy has left behind."""
        if self.size > PIECE:
            machine.return_free_memory()

    def drop_momentum(self) -> None:
        self._momentum = None
        self._return_free_memory()

    def shed(self) -> None:
        """Frees what can be made again."""
        self.drop_momentum()
        self.space.unlink()

    def add(self, keys: Keys) -> Array:
        """Adds determinants with c = 0, and marks them. `complete` must follow."""

        def extend(control: Control) -> Array:
            fresh = self.space.extend(keys, control)
            self.c = self.space.spread(self.c, fresh, control)
            self.b = self.space.spread(self.b, fresh, control)
            return fresh

        self.shed()
        return self.engine.run(extend, self.c.size + len(keys))

    def complete(self, fresh: Array) -> None:
        self._return_free_memory()
        self.b += self._add_product(np.zeros(self.b.shape), self._sources(self.c), fresh)

    def scan(self) -> tuple[Array, Floats]:
        """The histogram of scores inside the support, and the energy that it could still give."""
        state = (self.c, self.b, self.energies)
        return self.engine.run(
            lambda control: self.space.gradient_scan(*state, control), self.c.size
        )

    def step(self, first_bin: int) -> int:
        """Moves every coefficient that scores from this bin on, or is new. Returns how many."""
        momentum, self._momentum = self._momentum, None
        state = (self.c, self.b, self.energies, first_bin)
        p, moved = self.engine.run(
            lambda control: self.space.gradient_step(*state, control), self.c.size
        )
        bulk = np.zeros(self.states)
        if not momentum:
            hp, direction = np.zeros(p.shape), self._sources(p)
        elif first_bin:
            direction, bulk = self._sources(p), self._conjugate(p, *momentum)
            p, hp, _ = momentum
        else:  # H times all of p costs no more, and the new part need not be held beside it
            self._conjugate(p, *momentum)
            p, hp, _ = momentum
            hp[...], direction = 0, self._sources(p)
        self._add_product(hp, direction)
        del direction

        c, b = self.c, self.b
        grams = [self._gram(x, y) for x, y in ((c, c), (c, p), (p, p), (c, b), (c, hp), (p, hp))]
        step = RitzStep.unpacked(self.engine.team.agree(ritz_step(grams, bulk).packed()))
        self._combine(c, step.c_from_c, p, step.c_from_p)
        self._combine(b, step.c_from_c, hp, step.c_from_p)
        self.energies, self._spin_excess, self._momentum = step.energies, None, (p, hp, step)
        self.determinants = self.space.counts.determinants
        return moved

    def _conjugate(self, d: Floats, p: Floats, hp: Floats, last: RitzStep) -> Floats:
        """Turns p into d plus what makes that conjugate to the last direction, and hp into H times
        the addition. Returns the addition's bulk.

        This momentum is what converges the slow modes of stretched bonds.
        """
        self._combine(p, last.p_from_p, self.c, last.p_from_c)
        self._combine(hp, last.p_from_p, self.b, last.p_from_c)
        gaps = np.maximum(last.rest_energies[:, None] - self.energies, 1e-3)
        weights = (self._gram(p, d) * self.energies - self._gram(hp, d)) / gaps
        self._combine(p, weights, d, np.eye(self.states))
        self._combine(hp, weights, hp, np.zeros_like(weights))
        return np.asarray(np.linalg.norm(last.rest_bulk[:, None] * weights, axis=0))

    def spin_excess(self) -> Floats:
        """<S^2> - |Ms|(|Ms| + 1) of each state."""
        if self._spin_excess is None:
            engine = self.engine
            part = engine.run(
                lambda control: self.space.spin_excess(self.c, engine.share, control), self.c.size
            )
            self._spin_excess = np.maximum(engine.team.add(part), 0)
        return self._spin_excess

    def total_energies(self) -> Floats:
        """<H> of each state."""
        energies = self.energies + self.problem.offset
        return energies - self.penalty * self.spin_excess() if self.penalty else energies

    def leading_weights(self) -> Floats:
        """The largest squared coefficient of each state. The first rows are the least excited."""
        return np.asarray((self.c[: 4 * PIECE] ** 2).max(axis=0))

    def used_rows(self) -> int:
        return sum(int(self.c[n : n + PIECE].any(axis=1).sum()) for n in range(0, self.size, PIECE))

    def pieces(self) -> Iterator[tuple[Keys, Floats, Floats]]:
        """Keys, c and b of the determinants with a nonzero coefficient."""
        for first in range(0, self.size, PIECE):
            c, b = self.c[first : first + PIECE], self.b[first : first + PIECE]
            keys, used = self.space.keys(first, first + PIECE), c.any(axis=1)
            yield (keys, c, b) if used.all() else (keys[used], c[used], b[used])
