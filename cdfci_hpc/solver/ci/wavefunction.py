"""The lowest states in a CI space, with the work on them that is in flight."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.kernel.vectors import combine, grams
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.ci.ritz import RitzStep, orthonormaliser
from cdfci_hpc.solver.ci.space import CISpace, CIState, Residual

_HARMLESS_DRIFT = 1e-3
"""Single precision then moves no energy by more than 1e-10 hartree."""


@dataclass(frozen=True)
class PreviousDirection:
    """LOBPCG's last search direction, its product with H, and the step that was made along it."""

    p: Floats
    hp: Floats
    step: RitzStep


@dataclass
class Update:
    """A vector whose product with H is in flight: a search direction, or a replacement for c."""

    x: Floats
    product: Task
    is_direction: bool = True
    is_exact: bool = True
    updated: int = 0
    """The rows in which the correction was made."""
    carried_length: Floats | float = 0.0
    """By state, of what x has from the previous direction, if that came with its own product."""
    first_bin: int | None = None
    """In that case H acts only on the correction, which was made from this bin on."""
    correction: Floats | None = None
    """Until the product takes it. It is not saved, since it can be made again."""


class Wavefunction:
    """c has orthonormal columns, and b = H c wherever c is nonzero."""

    def __init__(self, space: CISpace) -> None:
        self.space, self.problem, self.runtime = space, space.problem, space.runtime
        self.irrep, self.spin_flip, self.penalty = space.irrep, space.spin_flip, space.penalty
        self.c: Floats = np.zeros((0, 0))
        self.b: Floats = np.zeros((0, 0))
        self.energies: Floats = np.zeros(0)
        """Relative to the reference, and with the spin penalty if there is one."""
        self.determinants = space.determinants
        """Without any that have been added, but are still zero."""
        self.drift = 0.0
        """The length of all that went into c with a product in single precision."""
        self.previous: PreviousDirection | None = None
        self.update: Update | None = None
        self.tasks: dict[str, Task] = {}
        """Over c as it is now, by name. A checkpoint holds them, finished or not."""
        self.known_spin_excess: Floats | None = None

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def states(self) -> int:
        return int(self.c.shape[1])

    @property
    def is_exact(self) -> bool:
        return self.drift <= _HARMLESS_DRIFT

    def state(self, column: int) -> CIState:
        return CIState(self.space, self.c, column)

    @functools.cached_property
    def residual(self) -> Residual:
        return self.space.residual(self.c, self.b, self.energies)

    def changed(self) -> None:
        """Forgets all that was derived from c."""
        self.previous = self.update = self.known_spin_excess = None
        self.tasks = {}
        vars(self).pop("residual", None)

    def grams(self, *pairs: tuple[Floats, Floats]) -> Floats:
        """x^T y for each pair."""
        return self.runtime.comm.allreduce_sum(self.runtime.briefly(grams, pairs))

    def combine(self, x: Floats, mx: Floats, y: Floats, my: Floats) -> None:
        """x = x mx + y my. It cannot be stopped, so that c and b always change together."""
        self.runtime.briefly(combine, x, mx, y, my)

    def start_from(self, c: Floats, b: Floats | None = None) -> None:
        """Takes over independent columns, and makes them the Ritz vectors of their span."""
        b = self.space.product(c) if b is None else b
        overlap, h = self.grams((c, c), (c, b))
        basis = orthonormaliser(overlap)
        energies, vectors = np.linalg.eigh(basis.T @ h @ basis)
        mixing = basis @ vectors
        mixing *= np.where(mixing.diagonal() < 0, -1, 1)
        agreed = self.runtime.comm.bcast_array(np.vstack([mixing, energies]))
        for vector in (c, b):
            self.combine(vector, agreed[:-1], vector, np.zeros_like(mixing))
        self.c, self.b, self.energies = c, b, agreed[-1]
        self.changed()

    def keep_states(self, count: int) -> None:
        self.changed()
        self.c = np.ascontiguousarray(self.c[:, :count])
        self.b = np.ascontiguousarray(self.b[:, :count])
        self.energies = self.energies[:count]

    def drop_previous_direction(self) -> None:
        self.previous = None

    def drop_work_in_flight(self) -> None:
        """Frees all that can be made again. A replacement for c cannot."""
        self.tasks = {}
        if self.update and self.update.is_direction:
            self.update = None
        self.drop_previous_direction()

    def holder(self, name: str, is_checkpointed: bool) -> Callable[[Task], None]:
        """Keeps a task under this name until c changes, if that is wanted."""

        def hold(task: Task) -> None:
            if is_checkpointed:
                self.tasks[name], task.is_checkpointed = task, True

        return hold

    def spin_excess(self, is_checkpointed: bool = False) -> Floats:
        """<S^2> - |Ms|(|Ms| + 1) of each state."""
        if self.known_spin_excess is None:
            begun = self.tasks.get("spin") if is_checkpointed else None
            excess = self.space.spin_excess(self.c, begun, self.holder("spin", is_checkpointed))
            self.known_spin_excess = np.maximum(excess, 0)
            self.tasks.pop("spin", None)
        return self.known_spin_excess

    def total_energies(self) -> Floats:
        """<H> of each state."""
        energies = self.energies + self.problem.offset
        return energies - self.penalty * self.spin_excess() if self.penalty else energies

    def known_energies(self) -> tuple[list[float], bool]:
        """<H> as far as that takes no work, and whether it still includes the spin penalty."""
        if self.penalty and self.known_spin_excess is None:
            return (self.energies + self.problem.offset).tolist(), True
        return self.total_energies().tolist(), False
