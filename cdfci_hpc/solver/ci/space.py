"""What the eigensolver and the properties need of a set of determinants."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.problem.problem import Problem

PIECE = 1 << 16
"""Rows that are copied at once, where a copy of all would cost too much memory."""


@dataclass(frozen=True)
class Residual:
    """What is known of g = b - E c in the variational space."""

    pt2: Floats
    """By state, the internal second-order energy: the sum of g_j^2 / (H_jj - E)."""


class CIState(NamedTuple):
    """One column of some coefficients, with the space that their rows belong to."""

    space: "CISpace"
    c: Floats
    column: int


class CISpace(abc.ABC):
    """The determinants of one irrep and spin-flip symmetry, and the operators on them.

    A vector has a row for each stored coefficient and a column for each state. Each rank holds some
    of the rows, and all ranks make each call. H is relative to the energy of the reference.
    """

    can_grow: bool
    """There may be external determinants, for selection to add and PT2 to sum."""
    least_gap: float
    """Hartree by which the previous search direction is taken to lie above a state, at least."""
    scales_directions = False
    """Search directions must be normalised and orthogonal to c, so as to lose no digits."""
    rounds_products = False
    """A product that need not be exact is made in single precision."""

    def __init__(self, problem: Problem, irrep: int, spin_flip: int, penalty: float = 0.0) -> None:
        self.problem, self.runtime, self.irrep = problem, problem.runtime, irrep
        self.spin_flip = spin_flip
        """With +1 or -1, a row stands for (|A B> +- |B A>) / sqrt 2, or for |A A>."""
        self.penalty = penalty
        """H has penalty * (S^2 - |Ms|(|Ms| + 1)) added, which lifts the higher spins."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The rows of all ranks."""

    @property
    @abc.abstractmethod
    def determinants(self) -> int:
        """The same, with spin-flipped pairs counted twice."""

    @abc.abstractmethod
    def keys(self, rows: Array | None = None) -> Keys:
        """The determinants of this rank's rows, or of some that are given in rising order."""

    @abc.abstractmethod
    def key_lookup(self) -> Callable[[Array], Keys]:
        """`keys` on one rank, as a function that outlives the space and can be pickled."""

    @abc.abstractmethod
    def locate(self, keys: Keys) -> tuple[Array, Array]:
        """Each key's row on this rank, or -1, and the sign that the row has for it."""

    @abc.abstractmethod
    def scatter(self, keys: Keys, values: Floats) -> Floats:
        """This rank's rows of a vector, of which any rank gives any values by their keys."""

    @abc.abstractmethod
    def large_magnitudes(self, x: Floats) -> Floats:
        """Of a quick sample of one column, which holds most of its largest."""

    @abc.abstractmethod
    def residual(self, c: Floats, b: Floats, energies: Floats) -> Residual: ...

    @abc.abstractmethod
    def precondition(
        self, c: Floats, b: Floats, energies: Floats, first_bin: int
    ) -> tuple[Floats, int]:
        """The correction -g_j / (H_jj - E), and the number of rows in which it is made. The space
        may leave out those whose contribution to the energy lies below `first_bin`."""

    @abc.abstractmethod
    def new_product(self, name: str, states: int, onto: Floats | None = None) -> Task:
        """For `sigma`. Only a correction that left rows out has a vector to be added `onto`."""

    @abc.abstractmethod
    def sigma(self, x: Floats, task: Task, is_exact: bool = True) -> Floats:
        """H x, from where the task stands."""

    def product(self, x: Floats) -> Floats:
        return self.sigma(x, self.new_product("product", x.shape[1]))

    @abc.abstractmethod
    def spin_excess(self, c: Floats, begun: Task | None, hold: Callable[[Task], None]) -> Floats:
        """<S^2> - |Ms|(|Ms| + 1) by state. It carries on a task that was `begun`, and offers a
        task that a checkpoint could `hold`. With the overlap O of unrestricted orbitals it is

        min(N_alpha, N_beta) - sum of O[p, s] O[q, r] <E_pq(alpha) E_rs(beta)>
        """

    @abc.abstractmethod
    def rdm(
        self,
        states: tuple[CIState, CIState],
        with_two: bool,
        begun: Task | None,
        hold: Callable[[Task], None],
    ) -> Task:
        """The finished task, whose sums "one" and "two" are the density matrices between the bra
        and the ket. The latter is only for a state with itself."""

    def as_matrix(self, c: Floats, column: int) -> Floats | None:
        """Over all alpha and beta strings, if that is quicker than going by the keys."""
        return None
