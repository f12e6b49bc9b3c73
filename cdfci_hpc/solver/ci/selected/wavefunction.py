"""A wavefunction whose space can grow and shrink."""

import functools
import math

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.rows import compressed
from cdfci_hpc.kernel.vectors import magnitudes
from cdfci_hpc.solver.ci.largest import own_rows_above
from cdfci_hpc.solver.ci.selected.histograms import BIN_CENTRES, Magnitudes, bins_of
from cdfci_hpc.solver.ci.selected.space import BinnedResidual, SelectedSpace
from cdfci_hpc.solver.ci.space import PIECE
from cdfci_hpc.solver.ci.wavefunction import Wavefunction
from cdfci_hpc.solver.problem.problem import Problem


def _lowest_vectors(space: SelectedSpace, states: int, beside: Keys) -> Floats:
    size = space.size
    units = (np.eye(size, min(128, size - n), -n) for n in range(0, size, 128))
    vectors = np.linalg.eigh(np.hstack([space.product(x) for x in units]))[1][:, :states]
    if size < space.problem.dimension(space.irrep, space.spin_flip):
        for key in beside:
            extra = space.scatter(key[None], np.ones((1, 1)))
            if np.linalg.norm(extra.T @ vectors) < 0.5 and size > vectors.shape[1]:
                vectors = np.hstack([vectors, extra])
        # No iteration leaves a symmetry that c has. A little of every state lets the lowest grow.
        vectors = vectors + 1e-3 * np.cos(np.arange(vectors.size) ** 2.0).reshape(vectors.shape)
    return np.ascontiguousarray(vectors)


class SelectedWavefunction(Wavefunction):
    space: SelectedSpace
    residual: BinnedResidual

    @staticmethod
    def spanned_by(
        problem: Problem, irrep: int, spin_flip: int, keys: Keys, c: Floats, penalty: float
    ) -> "SelectedWavefunction":
        """The Ritz vectors in the span of these columns, whose rows go with the keys."""
        psi = SelectedWavefunction(SelectedSpace(problem, irrep, spin_flip, keys, penalty))
        c = psi.space.scatter(keys, c)
        del keys
        psi.start_from(c)
        return psi

    @staticmethod
    def lowest_on(
        problem: Problem,
        irrep: int,
        spin_flip: int,
        keys: Keys,
        penalty: float,
        states: int,
        beside: Keys,
    ) -> "SelectedWavefunction":
        """By dense diagonalisation, with one more state on each determinant `beside`. Every rank
        gives all keys."""
        runtime = problem.runtime
        problem.tables(penalty)
        with runtime.alone(), runtime.interrupts.deferred():
            space = SelectedSpace(problem, irrep, spin_flip, keys, penalty)
            keys, c = space.keys(), _lowest_vectors(space, states, beside)
        rows = slice(0 if runtime.comm.rank else None)
        c = runtime.comm.bcast(c)[rows]
        return SelectedWavefunction.spanned_by(problem, irrep, spin_flip, keys[rows], c, penalty)

    @staticmethod
    def of(psi: Wavefunction) -> "SelectedWavefunction":
        """For a run that was not allowed to switch to full CI."""
        assert isinstance(psi, SelectedWavefunction)
        return psi

    def capacity(self, passing_bytes: int = 0) -> int:
        """The size that the memory lets it grow to."""
        held = self.space.set.held_bytes + self.c.nbytes + self.b.nbytes + passing_bytes
        return self.space.set.cost(self.states).capacity(self.runtime.rooms(held))

    @functools.cached_property
    def magnitudes(self) -> Magnitudes:
        own = self.runtime.briefly(magnitudes, self.c)
        return Magnitudes.of(self.runtime.comm.allreduce_sum(own))

    def forget_magnitudes(self) -> None:
        """They take 64 kB for each state, which adds up over many sectors."""
        vars(self).pop("magnitudes", None)

    def changed(self) -> None:
        super().changed()
        self.forget_magnitudes()

    def _return_free_memory(self) -> None:
        """The kernel maps its own, and could not use what numpy has left behind."""
        if self.size > PIECE:
            machine.return_free_memory()

    def drop_previous_direction(self) -> None:
        super().drop_previous_direction()
        self._return_free_memory()

    def shed(self) -> None:
        """Frees what only the iterations need."""
        self.drop_previous_direction()
        self.space.set.unlink()

    def drop_work_in_flight(self) -> None:
        super().drop_work_in_flight()
        self.space.set.unlink()

    def add(self, keys: Keys) -> None:
        """Adds determinants with c = 0. `connect` must follow."""
        self.shed()
        vectors, spin_excess = [self.c, self.b], self.known_spin_excess
        self.c = self.b = np.zeros((0, self.states))  # or the old ones could not be freed
        self.changed()
        try:
            with self.runtime.interrupts.deferred():
                self.space.set.add(keys, vectors)
        finally:
            (self.c, self.b), self.known_spin_excess = vectors, spin_excess

    def connect(self) -> None:
        """Computes b wherever c is zero."""
        self._return_free_memory()
        name, one = "new determinants", np.eye(self.states)
        if name not in self.tasks:
            is_new = self.runtime.briefly(self.space.index.clear_new, self.c, self.b)
            self.holder(name, True)(self.space.new_product(name, self.states, rows=is_new))
        self.combine(self.b, one, self.space.sigma(self.c, self.tasks[name]), one)
        del self.tasks[name]
        vars(self).pop("residual", None)

    def prune(self, first_bin: int) -> None:
        """Drops the determinants whose removal cost lies below this bin, with their terms in b."""
        runtime, space, name, one = self.runtime, self.space, "pruning", np.eye(self.states)
        self.drop_previous_direction()
        mark = functools.partial(space.index.retained, self.c, self.energies, first_bin)
        kept, *dropped = runtime.run(mark, self.size * self.states)
        if name not in self.tasks:
            self.holder(name, True)(space.new_product(name, self.states, rows=kept))
        b = space.sigma(dropped.pop(), self.tasks[name])  # which can then free it
        del self.tasks[name]
        self.combine(b, -one, self.b, one)
        b = runtime.briefly(compressed, b, kept)
        c = runtime.briefly(compressed, self.c, kept)
        with runtime.interrupts.deferred():
            space.set.keep(kept)
            self.start_from(c, b)
        self.determinants = space.determinants

    def heaviest_rows(self, count: int) -> Array:
        """This rank's, among about so many in all. Equal ones are not parted."""
        from_top = np.cumsum(self.magnitudes.counts[::-1])[::-1]
        first_bin = max(int(np.count_nonzero(from_top >= count)) - 1, 1)
        rows = own_rows_above(self.c, math.sqrt(BIN_CENTRES[first_bin - 1]))
        return np.asarray(rows[bins_of((self.c[rows] ** 2).max(axis=1)) >= first_bin])

    def leading_weights(self) -> list[float]:
        """The largest squared coefficient of each state."""
        own = (self.space.large_magnitudes(self.c) ** 2).max(axis=0, initial=0)
        return [float(weight) for weight in self.runtime.comm.allreduce_max(*own)]
