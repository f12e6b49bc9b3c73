"""How much of a check a calculation's states call for."""

import enum

from cdfci_hpc.solver.sweep.changeover import is_strong
from cdfci_hpc.solver.sweep.estimate import WEAK
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.standing import Method, Root


class Need(enum.IntEnum):
    NONE = 0
    TRIALS = 1
    """A determinant leads, but narrowly. Short runs look for a lower state."""
    CONFIRMATION = 2
    """None leads. A second run must also reach the same limit."""


def _need(root: Root) -> Need:
    if not root.sector.levels:
        return Need.NONE
    level = root.sector.levels[-1]
    if level.leading[root.column] < WEAK or level.recoupling is not None:
        return Need.CONFIRMATION
    return Need.TRIALS if is_strong(root.sector) else Need.NONE


def need_of(method: Method) -> Need:
    """A state on all determinants is beyond doubt, but its rivals may have been misjudged."""
    has_judged = isinstance(method, Search) and (
        method.has_judged_selection or not all(sector.is_exact for sector in method.sectors)
    )
    most = Need.TRIALS if has_judged else Need.NONE
    return max(min(_need(r), most) if r.sector.is_exact else _need(r) for r in method.roots())
