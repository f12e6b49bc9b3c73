"""How much of a check a calculation's states call for."""

import enum

from cdfci_hpc.solver.problem.problem import DIAGONALISED_WHOLE
from cdfci_hpc.solver.sweep.changeover import is_strong
from cdfci_hpc.solver.sweep.estimate import WEAK
from cdfci_hpc.solver.sweep.standing import Root


class Need(enum.IntEnum):
    NONE = 0
    TRIALS = 1
    """A determinant leads, but narrowly. Short runs look for a lower state."""
    CONFIRMATION = 2
    """None leads. A second run must also reach the same limit."""


def _need(root: Root) -> Need:
    sector, psi = root.sector, root.psi
    if sector.is_whole or not sector.levels:
        return Need.NONE
    if psi.size == psi.problem.dimension(psi.irrep, psi.parity) <= DIAGONALISED_WHOLE:
        return Need.NONE
    level = sector.levels[-1]
    if level.leading[root.column] < WEAK or level.recoupling is not None:
        return Need.CONFIRMATION
    return Need.TRIALS if is_strong(sector) else Need.NONE


def need_of(roots: list[Root]) -> Need:
    return max(map(_need, roots))
