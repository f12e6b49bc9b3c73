"""The states of a sector on selected determinants, and the moves that lower them."""

import functools

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.rows import compressed
from cdfci_hpc.kernel.sources import Sources
from cdfci_hpc.kernel.space import Scan, Space
from cdfci_hpc.kernel.vectors import magnitudes
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.state.momentum import Direction
from cdfci_hpc.solver.state.scores import Magnitudes
from cdfci_hpc.solver.state.spin_pass import spin_excess
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.support import budget
from cdfci_hpc.solver.support.pairs import ALL_VISITS, PairPass, Walk
from cdfci_hpc.solver.support.support import PIECE, Support

_NEAR = 1 << 12


class SelectedWavefunction(Wavefunction):
    """b = H c holds exactly wherever c is nonzero."""

    def __init__(
        self, problem: Problem, irrep: int, parity: int, keys: Keys, penalty: float = 0.0
    ) -> None:
        self.support = Support(problem.engine, problem.tables(penalty), parity)
        self.support.add(keys, [])
        super().__init__(problem, irrep, parity, self.space.size, penalty)
        self.determinants = self.support.determinants
        self.direction: Direction | None = None
        """Of the step in hand."""
        self.passes: dict[str, PairPass] = {}
        """Over c as it is now, by name. A save holds them, finished or not."""
        self._scan: Scan | None = None
        self._magnitudes: Magnitudes | None = None

    @staticmethod
    def spanned_by(
        problem: Problem, irrep: int, parity: int, keys: Keys, c: Floats, penalty: float
    ) -> "SelectedWavefunction":
        """The best states in the span of these columns, whose rows go with the keys."""
        psi = SelectedWavefunction(problem, irrep, parity, keys, penalty)
        c = psi.support.placed(keys, c)
        del keys
        psi.start_from(c)
        return psi

    @property
    def space(self) -> Space:
        return self.support.space

    @property
    def size(self) -> int:
        return self.support.size

    def keys(self, rows: Array | None = None) -> Keys:
        if rows is None:
            return self.space.keys()
        keys = [self.space.keys(0, 0)]
        for near in np.split(rows, np.flatnonzero(np.diff(rows // _NEAR)) + 1) if len(rows) else ():
            keys.append(self.space.keys(int(near[0]), int(near[-1]) + 1)[near - near[0]])
        return np.concatenate(keys)

    def locate(self, keys: Keys) -> tuple[Array, Array]:
        return self.space.locate(keys, self.engine.control)

    def capacity(self, passing_bytes: int = 0) -> int:
        """The size that this wavefunction may grow to."""
        held = self.support.held_bytes + self.c.nbytes + self.b.nbytes + passing_bytes
        return self.support.cost(self.states).capacity(budget.rooms(self.engine, held))

    def _add_to(self, x: Floats, y: Floats, sign: int = 1) -> None:
        self._combine(x, sign * np.eye(self.states), y, np.eye(self.states))

    def _changed(self) -> None:
        super()._changed()
        self.direction = self._scan = self._magnitudes = None
        self.passes = {}

    def _product_onto(self, y: Floats, name: str, wanted: Array | None = None) -> PairPass:
        return PairPass.over(self.support, name, ALL_VISITS, wanted, y)

    def _multiply(self, task: PairPass, x: Sources, is_kept: bool) -> Floats:
        """y += H x where that is due."""
        assert task.y is not None
        Walk(task, self.support, x, task.y, Sources.add_product, is_kept).finish()
        return task.y

    def product(self, x: Floats) -> Floats:
        task = self._product_onto(np.zeros(x.shape), "product")
        return self._multiply(task, self.support.sources(x), is_kept=False)

    def _lowest_vectors(self, states: int, beside: Keys) -> Floats:
        size = self.size
        matrix = np.hstack(
            [self.product(np.eye(size, min(128, size - n), -n)) for n in range(0, size, 128)]
        )
        vectors = np.linalg.eigh(matrix)[1][:, :states]
        is_part = size < self.problem.dimension(self.irrep, self.parity)
        for key in beside if is_part else ():
            extra = self.support.placed(key[None], np.ones((1, 1)))
            if np.linalg.norm(extra.T @ vectors) < 0.5 and size > vectors.shape[1]:
                vectors = np.hstack([vectors, extra])
        if is_part:
            # No step leaves a symmetry that c has. A little of every state lets the lowest grow.
            vectors = vectors + 1e-3 * np.cos(np.arange(vectors.size) ** 2.0).reshape(vectors.shape)
        return np.ascontiguousarray(vectors)

    @staticmethod
    def lowest_on(
        problem: Problem,
        irrep: int,
        parity: int,
        keys: Keys,
        penalty: float,
        states: int,
        beside: Keys,
    ) -> "SelectedWavefunction":
        """By dense diagonalisation, with one more state on each determinant `beside`. Every member
        gives all keys."""
        engine = problem.engine
        problem.tables(penalty)
        with engine.alone(), engine.undisturbed():
            whole = SelectedWavefunction(problem, irrep, parity, keys, penalty)
            keys, c = whole.space.keys(), whole._lowest_vectors(states, beside)
        rows = slice(0 if engine.team.rank else None)
        c = engine.team.tell(c)[rows]
        return SelectedWavefunction.spanned_by(problem, irrep, parity, keys[rows], c, penalty)

    def copy_of(self, penalty: float) -> "SelectedWavefunction":
        """The best states on the same determinants, under another spin penalty."""
        keys, c = self.space.keys(), self.c
        return SelectedWavefunction.spanned_by(
            self.problem, self.irrep, self.parity, keys, c, penalty
        )

    def _return_free_memory(self) -> None:
        """The kernel maps its own, and could not use what numpy has left behind."""
        if self.size > PIECE:
            machine.return_free_memory()

    def drop_momentum(self) -> None:
        super().drop_momentum()
        self._return_free_memory()

    def shed(self) -> None:
        """Frees what can be made again."""
        self.drop_momentum()
        self.support.unlink()

    def drop_work_in_hand(self) -> None:
        self.direction, self.passes = None, {}
        self.shed()

    def add(self, keys: Keys) -> None:
        """Adds determinants with c = 0. `complete` must follow."""
        self.shed()
        vectors, spin_excess = [self.c, self.b], self.known_spin_excess
        self.c = self.b = np.zeros((0, self.states))  # or the old ones could not be freed
        self._changed()
        try:
            with self.engine.undisturbed():
                self.support.add(keys, vectors)
        finally:
            (self.c, self.b), self.known_spin_excess = vectors, spin_excess

    def complete(self) -> None:
        """Computes b wherever c is zero."""
        self._return_free_memory()
        if "growth" not in self.passes:
            is_new = self.engine.briefly(
                lambda control: self.space.clear_new(self.c, self.b, control)
            )
            self.passes["growth"] = self._product_onto(np.zeros(self.b.shape), "growth", is_new)
        sources = self.support.sources(self.c)
        self._add_to(self.b, self._multiply(self.passes["growth"], sources, is_kept=True))
        del self.passes["growth"]
        self._scan = None

    def trim(self, first_bin: int) -> None:
        """Drops the determinants whose worth lies below this bin, and takes their terms off b."""
        engine, state = self.engine, (self.c, self.energies, first_bin)
        self.drop_momentum()
        kept, dropped = engine.run(lambda control: self.space.worthy(*state, control), self.values)
        if "trim" not in self.passes:
            self.passes["trim"] = self._product_onto(np.zeros(self.b.shape), "trim", kept)
        sources = self.support.sources(dropped)
        del dropped
        b = self._multiply(self.passes["trim"], sources, is_kept=True)
        del self.passes["trim"], sources
        self._add_to(b, self.b, sign=-1)
        b = engine.briefly(functools.partial(compressed, b, kept))
        c = engine.briefly(functools.partial(compressed, self.c, kept))
        with engine.undisturbed():
            self.support.keep(kept)
            self.start_from(c, b)
        self.determinants = self.support.determinants

    def scan(self) -> Scan:
        if self._scan is None:
            state, team = (self.c, self.b, self.energies), self.engine.team
            own = self.engine.run(
                lambda control: self.space.gradient_scan(*state, control), self.values
            )
            scores, worths = team.add(np.array([own.scores, own.worths]))
            self._scan = Scan(scores, worths, team.add(own.gain))
        return self._scan

    def magnitudes(self) -> Magnitudes:
        if self._magnitudes is None:
            own = self.engine.briefly(lambda control: magnitudes(self.c, control))
            self._magnitudes = Magnitudes.of(self.engine.team.add(own))
        return self._magnitudes

    def forget_magnitudes(self) -> None:
        """They take 64 kB for each state, which adds up over many sectors."""
        self._magnitudes = None

    def _descent(self, first_bin: int) -> tuple[Floats, int]:
        state = (self.c, self.b, self.energies, first_bin)
        d, moved = self.engine.run(
            lambda control: self.space.gradient_step(*state, control), self.values
        )
        return d, int(self.engine.team.add(np.array([moved]))[0])

    def _choose_direction(self, first_bin: int) -> Floats:
        """Returns the part of the direction that H has yet to act on."""
        d, moved = self._descent(first_bin)
        momentum, self.momentum = self.momentum, None
        p, hp, length = d, np.zeros(d.shape), np.zeros(self.states)
        is_partial = bool(momentum and first_bin)
        if momentum:
            p, hp = momentum.p, momentum.hp
            length = self._conjugate(d, p, hp, momentum.step, is_partial) * is_partial
        if momentum and not is_partial:
            hp = np.zeros(
                d.shape
            )  # H times all of p costs no more, and d need not be held beside it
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
        direction, sources = self.direction, self.support.sources(x)
        assert direction is not None
        del x
        hp = self._multiply(direction.product, sources, is_kept)
        del sources

        self._step_along(direction.p, hp, np.array(direction.summed_length))
        self.determinants = self.support.determinants
        return direction.moved

    def spin_excess(self, is_kept: bool = False) -> Floats:
        if self.known_spin_excess is None:
            passes = self.passes if is_kept else {}
            self.known_spin_excess = spin_excess(self.support, self.c, passes, is_kept)
            self.passes.pop("spin", None)
        return self.known_spin_excess

    def leading_weights(self) -> Floats:
        """The largest squared coefficient of each state. The first rows are the least excited."""
        return np.array(
            self.engine.team.highest(*(self.c[: 4 * PIECE] ** 2).max(axis=0, initial=0))
        )
