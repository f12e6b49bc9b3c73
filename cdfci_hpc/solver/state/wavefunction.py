"""The states of one symmetry sector, and the algebra of a step, whatever their support."""

import abc

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.vectors import combine, grams
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.state.momentum import Momentum
from cdfci_hpc.solver.state.ritz import RitzStep, orthonormaliser, ritz_step


class Wavefunction(abc.ABC):
    """c has orthonormal columns, and b = H c.

    In a team, each member has its own rows of them, and all make each call.
    """

    least_gap = 1e-3
    """Hartree: what the last direction is taken to lie above a state, at least."""

    def __init__(
        self, problem: Problem, irrep: int, parity: int, rows: int, penalty: float = 0.0
    ) -> None:
        self.problem, self.engine = problem, problem.engine
        self.irrep, self.parity, self.penalty = irrep, parity, penalty
        """H is taken with penalty * (S^2 - |Ms|(|Ms| + 1)) added, which lifts the higher spins."""
        self.c: Floats = np.zeros((rows, 0))
        self.b: Floats = np.zeros((rows, 0))
        self.determinants = 0
        """Without any that have been added but not yet moved."""
        self.energies: Floats = np.zeros(0)
        """Relative to the reference, and with the spin penalty if there is one."""
        self.momentum: Momentum | None = None
        self.known_spin_excess: Floats | None = None

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """On the whole team."""

    @abc.abstractmethod
    def keys(self, rows: Array | None = None) -> Keys:
        """Of this member's rows, or of some that are given in order."""

    @abc.abstractmethod
    def locate(self, keys: Keys) -> tuple[Array, Array]:
        """Each key's row with this member, or -1, and the sign that the row has for it."""

    @abc.abstractmethod
    def product(self, x: Floats) -> Floats: ...

    @abc.abstractmethod
    def spin_excess(self, is_kept: bool = False) -> Floats:
        """<S^2> - |Ms|(|Ms| + 1) of each state."""

    @property
    def states(self) -> int:
        return int(self.c.shape[1])

    @property
    def values(self) -> int:
        return self.size * self.states

    def grams(self, *pairs: tuple[Floats, Floats]) -> Floats:
        return self.engine.team.add(self.engine.briefly(lambda control: grams(pairs, control)))

    def _combine(self, x: Floats, mx: Floats, y: Floats, my: Floats) -> None:
        """Cannot be stopped, so that c and b always change together."""
        self.engine.briefly(lambda control: combine(x, mx, y, my, control))

    def _changed(self) -> None:
        self.momentum = self.known_spin_excess = None

    def drop_momentum(self) -> None:
        self.momentum = None

    def start_from(self, c: Floats, b: Floats | None = None) -> None:
        """Takes over independent columns, and makes them the best that their span holds."""
        b = self.product(c) if b is None else b
        overlap, h = self.grams((c, c), (c, b))
        basis = orthonormaliser(overlap)
        energies, vectors = np.linalg.eigh(basis.T @ h @ basis)
        mixing = basis @ vectors
        mixing *= np.where(mixing.diagonal() < 0, -1, 1)
        agreed = self.engine.team.agree(np.vstack([mixing, energies]))
        for vector in (c, b):
            self._combine(vector, agreed[:-1], vector, np.zeros_like(mixing))
        self.c, self.b, self.energies = c, b, agreed[-1]
        self._changed()

    def keep_states(self, count: int) -> None:
        self._changed()
        self.c = np.ascontiguousarray(self.c[:, :count])
        self.b = np.ascontiguousarray(self.b[:, :count])
        self.energies = self.energies[:count]

    def _conjugate(
        self, d: Floats, p: Floats, hp: Floats, last: RitzStep, keeps_product: bool
    ) -> Floats:
        """Turns p into d plus what makes that conjugate to the last direction, and if asked hp into
        H times the addition. Returns the length of what was summed to make the addition.

        This momentum is what converges the slow modes of stretched bonds.
        """
        self._combine(p, last.p_from_p, self.c, last.p_from_c)
        self._combine(hp, last.p_from_p, self.b, last.p_from_c)
        gaps = np.maximum(last.rest_energies[:, None] - self.energies, self.least_gap)
        overlap, h = self.grams((p, d), (hp, d))
        weights = (overlap * self.energies - h) / gaps
        self._combine(p, weights, d, np.eye(self.states))
        if keeps_product:
            self._combine(hp, weights, hp, np.zeros_like(weights))
        return np.asarray(np.linalg.norm(last.rest_summed_length[:, None] * weights, axis=0))

    def _step_along(self, p: Floats, hp: Floats, summed_length: Floats) -> RitzStep:
        c, b = self.c, self.b
        grams = self.grams((c, c), (c, p), (p, p), (c, b), (c, hp), (p, hp))
        step = RitzStep.unpacked(
            self.engine.team.agree(ritz_step(list(grams), summed_length).packed())
        )
        self._combine(c, step.c_from_c, p, step.c_from_p)
        self._combine(b, step.c_from_c, hp, step.c_from_p)
        self._changed()
        self.energies, self.momentum = step.energies, Momentum(p, hp, step)
        return step

    def total_energies(self) -> Floats:
        """<H> of each state."""
        energies = self.energies + self.problem.offset
        return energies - self.penalty * self.spin_excess() if self.penalty else energies
