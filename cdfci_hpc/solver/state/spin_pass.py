"""<S^2> - |Ms|(|Ms| + 1) of each state, as a pass."""

import math

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.sources import SPIN_BLOCK, Sources, Visits
from cdfci_hpc.solver.support.pairs import OPPOSITE, PairPass, Walk
from cdfci_hpc.solver.support.support import Support


def spin_excess(support: Support, c: Floats, passes: dict[str, PairPass], is_kept: bool) -> Floats:
    """Carries on with the pass in `passes`, or puts a new one there."""
    if "spin" not in passes:
        passes["spin"] = PairPass.over(support, "spin", OPPOSITE, total=np.zeros((2, c.shape[1])))
    total = passes["spin"].sums["total"]

    def add(ket: Sources, bra: Floats, visits: Visits, control: Control) -> None:
        """The total keeps what its rounding lost, so that a pause does not change it."""
        parts = np.zeros((-(-len(c) // SPIN_BLOCK), c.shape[1]))
        try:
            ket.add_spin_excess(bra, parts, visits, control)
        finally:
            for state, terms in enumerate(np.vstack([total, parts]).T.tolist()):
                total[0, state] = math.fsum(terms)
                total[1, state] = math.fsum([*terms, -total[0, state]])

    view = Sources.view(support.space, c, support.engine.control)
    Walk(passes["spin"], support, view, c, add, is_kept, is_of_spin=True).finish()
    return np.asarray(np.maximum(total.sum(axis=0), 0))
