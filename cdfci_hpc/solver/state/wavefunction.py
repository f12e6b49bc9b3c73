"""The states of one symmetry sector on their shared determinants, and the moves that lower them."""

import math

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.library import BOTH_VISITS, Control
from cdfci_hpc.kernel.space import Scan, Sources, Space
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.passes import Pass
from cdfci_hpc.solver.state.momentum import Direction, Momentum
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
        self.momentum: Momentum | None = None
        self.direction: Direction | None = None
        """Of the step in hand."""
        self.passes: dict[str, Pass] = {}
        """Over c as it is now, by name. A save holds them, finished or not."""
        self.known_spin_excess: Floats | None = None
        self._scan: Scan | None = None

    @staticmethod
    def spanned_by(
        problem: Problem, irrep: int, parity: int, keys: Keys, c: Floats, penalty: float
    ) -> "Wavefunction":
        """The best states in the span of these columns, whose rows go with the keys."""
        psi = Wavefunction(problem, irrep, parity, keys, penalty)
        c = psi.placed(keys, c)
        del keys
        psi.start_from(c)
        return psi

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def states(self) -> int:
        return int(self.c.shape[1])

    def _gram(self, x: Floats, y: Floats) -> Floats:
        return self.engine.run(lambda control: self.space.gram(x, y, control), 0)

    def _combine(self, x: Floats, mx: Floats, y: Floats, my: Floats) -> None:
        """Cannot be stopped, so that c and b always change together."""
        self.engine.run(lambda control: self.space.combine(x, mx, y, my, control), 0)

    def _changed(self) -> None:
        self.momentum = self.direction = self.known_spin_excess = self._scan = None
        self.passes = {}

    def sources(self, x: Floats) -> Sources:
        return self.engine.run(lambda control: Sources(self.space, x, control), x.size)

    def _product_onto(self, y: Floats, name: str) -> Pass:
        return Pass(name, np.full(self.size, BOTH_VISITS, np.uint8), {"y": y})

    def _multiply(self, task: Pass, x: Sources, is_kept: bool) -> Floats:
        """y += H x where that is due."""
        engine, y = self.engine, task.sums["y"]
        engine.run_pass(
            task, lambda control: x.add_product(y, task.due, engine.share, control), y.size, is_kept
        )
        return y

    def product(self, x: Floats) -> Floats:
        task = self._product_onto(np.zeros(x.shape), "product")
        return self._multiply(task, self.sources(x), is_kept=False)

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
        return Wavefunction.spanned_by(self.problem, self.irrep, self.parity, keys, c, penalty)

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
        self._changed()

    def placed(self, keys: Keys, values: Floats) -> Floats:
        """`values`, given by key, in the order of this space."""
        out = np.zeros((self.size, values.shape[1]))
        for first in range(0, len(keys), PIECE):
            rows = slice(first, first + PIECE)
            self.space.place(keys[rows], [values[rows]], [out], self.engine.control)
        return out

    def keep_states(self, count: int) -> None:
        self._changed()
        self.c = np.ascontiguousarray(self.c[:, :count])
        self.b = np.ascontiguousarray(self.b[:, :count])
        self.energies = self.energies[:count]

    def _return_free_memory(self) -> None:
        """The kernel maps its own, and could not use what numpy has left behind."""
        if self.size > PIECE:
            machine.return_free_memory()

    def drop_momentum(self) -> None:
        self.momentum = None
        self._return_free_memory()

    def shed(self) -> None:
        """Frees what can be made again."""
        self.drop_momentum()
        self.space.unlink()

    def drop_work_in_hand(self) -> None:
        self.direction, self.passes = None, {}
        self.shed()

    def add(self, keys: Keys) -> None:
        """Adds determinants with c = 0. `complete` must follow."""
        self.shed()
        # With the memory in hand before the space changes, c cannot be left behind.
        room = [np.empty((self.size + len(keys), self.states)) for _ in "cb"]
        spin_excess = self.known_spin_excess

        def extend(control: Control) -> None:
            fresh = self.space.extend(keys, control)
            self.c = self.space.spread(self.c, fresh, room.pop(), control)
            self.b = self.space.spread(self.b, fresh, room.pop(), control)
            self._changed()
            self.known_spin_excess = spin_excess

        with self.engine.undisturbed():
            self.engine.run(extend, self.c.size + len(keys))

    def complete(self) -> None:
        """Computes b wherever c is zero."""
        self._return_free_memory()
        if "growth" not in self.passes:
            is_new: Array = np.logical_not(self.c.any(axis=1))
            self.b[is_new] = 0
            due = is_new.view(np.uint8) * np.uint8(BOTH_VISITS)
            self.passes["growth"] = Pass("growth", due, {"y": np.zeros(self.b.shape)})
        self.b += self._multiply(self.passes["growth"], self.sources(self.c), is_kept=True)
        del self.passes["growth"]
        self._scan = None

    def trim(self, first_bin: int) -> None:
        """Drops the determinants whose worth lies below this bin, and takes their terms off b."""
        engine, state = self.engine, (self.c, self.energies, first_bin)
        self.drop_momentum()
        kept = engine.run(lambda control: self.space.worthy(*state, control), self.c.size)
        if "trim" not in self.passes:
            due = kept.view(np.uint8) * np.uint8(BOTH_VISITS)
            self.passes["trim"] = Pass("trim", due, {"y": np.zeros(self.b.shape)})
        lost = self._multiply(self.passes["trim"], self.sources(self.c * ~kept[:, None]), True)
        del self.passes["trim"]
        b = np.subtract(self.b, lost, out=lost)[kept]
        del lost
        c = self.c[kept]
        with engine.undisturbed():
            engine.run(lambda control: self.space.keep(kept, control), self.c.size)
            self.start_from(c, b)
        self.determinants = self.space.counts.determinants

    def scan(self) -> Scan:
        if self._scan is None:
            state = (self.c, self.b, self.energies)
            self._scan = self.engine.run(
                lambda control: self.space.gradient_scan(*state, control), self.c.size
            )
        return self._scan

    def _descent(self, first_bin: int) -> tuple[Floats, int]:
        state = (self.c, self.b, self.energies, first_bin)
        return self.engine.run(
            lambda control: self.space.gradient_step(*state, control), self.c.size
        )

    def _choose_direction(self, first_bin: int) -> Floats:
        """Returns the part of the direction that H has yet to act on."""
        d, moved = self._descent(first_bin)
        momentum, self.momentum = self.momentum, None
        p, hp, length = d, np.zeros(d.shape), np.zeros(self.states)
        is_partial = bool(momentum and first_bin)
        if momentum:
            p, hp = momentum.p, momentum.hp
            length = self._conjugate(d, p, hp, momentum.step) * is_partial
        if momentum and not is_partial:
            hp[...] = 0  # H times all of p costs no more, and d need not be held beside it
        product = self._product_onto(hp, "step")
        self.direction = Direction(
            p, product, first_bin if is_partial else None, moved, length.tolist()
        )
        return d if is_partial else p

    def step(self, first_bin: int, is_kept: bool = True) -> int:
        """Moves every coefficient that scores from this bin on, or is new. Returns how many."""
        if self.direction is None:
            x = self._choose_direction(first_bin)
        elif self.direction.first_bin is None:
            x = self.direction.p
        else:
            x = self._descent(self.direction.first_bin)[0]
        direction, sources = self.direction, self.sources(x)
        assert direction is not None
        del x
        hp = self._multiply(direction.product, sources, is_kept)
        del sources

        c, b, p = self.c, self.b, direction.p
        grams = [self._gram(x, y) for x, y in ((c, c), (c, p), (p, p), (c, b), (c, hp), (p, hp))]
        step = ritz_step(grams, np.array(direction.summed_length))
        step = RitzStep.unpacked(self.engine.team.agree(step.packed()))
        self._combine(c, step.c_from_c, p, step.c_from_p)
        self._combine(b, step.c_from_c, hp, step.c_from_p)
        self._changed()
        self.energies, self.momentum = step.energies, Momentum(p, hp, step)
        self.determinants = self.space.counts.determinants
        return direction.moved

    def _conjugate(self, d: Floats, p: Floats, hp: Floats, last: RitzStep) -> Floats:
        """Turns p into d plus what makes that conjugate to the last direction, and hp into H times
        the addition. Returns the length of what was summed to make the addition.

        This momentum is what converges the slow modes of stretched bonds.
        """
        self._combine(p, last.p_from_p, self.c, last.p_from_c)
        self._combine(hp, last.p_from_p, self.b, last.p_from_c)
        gaps = np.maximum(last.rest_energies[:, None] - self.energies, 1e-3)
        weights = (self._gram(p, d) * self.energies - self._gram(hp, d)) / gaps
        self._combine(p, weights, d, np.eye(self.states))
        self._combine(hp, weights, hp, np.zeros_like(weights))
        return np.asarray(np.linalg.norm(last.rest_summed_length[:, None] * weights, axis=0))

    def spin_excess(self, is_kept: bool = False) -> Floats:
        """<S^2> - |Ms|(|Ms| + 1) of each state."""
        if self.known_spin_excess is None:
            engine, blocks = self.engine, self.space.blocks
            task = Pass(
                "spin", np.ones(blocks, np.uint8), {"parts": np.zeros((blocks, self.states))}
            )
            task = self.passes.setdefault("spin", task) if is_kept else task
            arrays = (self.c, task.due, task.sums["parts"])
            engine.run_pass(
                task,
                lambda control: self.space.add_spin_excess(*arrays, engine.share, control),
                self.c.size,
                is_kept,
            )
            self.known_spin_excess = np.maximum([math.fsum(x) for x in task.sums["parts"].T], 0)
            self.passes.pop("spin", None)
        return self.known_spin_excess

    def total_energies(self) -> Floats:
        """<H> of each state."""
        energies = self.energies + self.problem.offset
        return energies - self.penalty * self.spin_excess() if self.penalty else energies

    def leading_weights(self) -> Floats:
        """The largest squared coefficient of each state. The first rows are the least excited."""
        return np.asarray((self.c[: 4 * PIECE] ** 2).max(axis=0))
