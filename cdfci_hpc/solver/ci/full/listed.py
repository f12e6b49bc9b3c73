"""Every pair of one listed alpha string with one listed beta string, on the full CI's kernel."""

from collections.abc import Callable

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.ci.full import cost
from cdfci_hpc.solver.ci.full.layout import Layout
from cdfci_hpc.solver.ci.full.space import FullSpace
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import Subspaces


class ListedSpace(FullSpace):
    """With `spin_square` s, the operator is H + a (S^2 - s), or H + a (S^2 - s)^2 if s is not the
    lowest that Ms allows. S^2 is projected into the space, as H is."""

    def __init__(self, problem: Problem, layout: Layout, spin_square: float | None) -> None:
        self.layout = layout
        super().__init__(problem, 0, layout.spin_flip)
        self._excess = None if spin_square is None else spin_square - problem.lowest_spin_square

    def _layout_and_cycles(self) -> tuple[Layout, float]:
        return self.layout, cost.listed_cycles(self.layout)

    def key_lookup(self) -> Callable[[Array], Keys]:
        return self.layout.keys

    def sigma(self, x: Floats, task: Task, is_exact: bool = True) -> Floats:
        y = super().sigma(x, task, is_exact)
        if self._excess is not None:
            x = self.spin_product(x, self._excess) if self._excess > 0.1 else x
            y += self.spin_product(x, self._excess, Subspaces.SPIN_PENALTY)
        return y
