"""The gap between two roots, which is known far better than either energy.

Most of a second-order energy x is dynamic correlation that all low states share, and so is most of
the error of E - x. The two roots are therefore compared at the same x, between the macro-iterations
of the one that has gone further. What they do not share stops growing with the molecule:

    reach = x / (1 + x / SHARED_FROM)
    error = UNSHARED reach + strength x + trend reach + OF_RISE rise

The trend is by how much the gap has lately fallen for each unit of x. The rise is that of the lower
root's E - x beyond this x, which the other need not follow. A root that has grown only once
has yet to relax its orbitals, and its error counts IF_YOUNG times.
"""

from typing import NamedTuple

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.error_estimate import History
from cdfci_hpc.solver.tuning import Competition


class Gap(NamedTuple):
    size: float
    error: float


class Track(NamedTuple):
    """One root through the macro-iterations, with the energy that they are relative to."""

    history: History
    column: int
    offset: float

    def curve(self) -> tuple[Floats, Floats]:
        """Rising x, and E - x as a total energy."""
        x, energies, n = list[float](), list[float](), self.column
        for earlier in reversed(self.history):
            if n < len(earlier.energy) and earlier.second_order(n) > max(x, default=-1):
                x.append(earlier.second_order(n))
                energies.append(earlier.energy[n] - x[-1] + self.offset)
        return np.array(x), np.array(energies)


def gap_between(lower: Track, higher: Track) -> Gap | None:
    """None before both have shown a trend."""
    ours, theirs = lower.curve(), higher.curve()
    x = max(ours[0][0], theirs[0][0])
    before = min(2 * x, theirs[0][-1])
    if before <= Competition.LEAST_FALL * x or len(ours[0]) < 2:
        return None
    now, earlier = (float(np.interp(at, *theirs) - np.interp(at, *ours)) for at in (x, before))
    last, column = higher.history[-1], higher.column
    unsure = max(x, last.error[column] / Competition.USUAL_ERROR)
    saturation = 1 + x / Competition.SHARED_FROM
    error = unsure * (Competition.UNSHARED / saturation + float(last.strength[column]))
    error += max(earlier - now, 0.0) / (before - x) * x / saturation
    rise = max(ours[1][0] - np.interp(x, *ours), 0.0)
    error *= Competition.IF_YOUNG if len(theirs[0]) == 2 else 1
    return Gap(now, float(error + Competition.OF_RISE * rise))
