"""A whole sector in which a higher spin has come out lowest is solved again, a spin at a time.

The higher a spin, the fewer close states it has, and the sooner it converges. In one vector it can
thus crowd out a lower spin that would have ended below it, and leave no trace in the gradient.
"""

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.state import noise
from cdfci_hpc.solver.state.whole import WholeWavefunction
from cdfci_hpc.solver.sweep import changeover
from cdfci_hpc.solver.sweep.schedule import Schedule
from cdfci_hpc.solver.sweep.sector import Sector
from cdfci_hpc.solver.sweep.whole import Course, WholeSector

_CROWDED_OUT = 0.75
"""Of the way from the lowest spin's S^2 to the next. With less, the lowest has a large share."""
_WITHIN_REACH = 0.05
"""Hartree above the wanted states. A ladder that is this wide converges spin by spin anyway."""
_OF_ITS_SPIN = 1e-2
"""In <S^2>."""


def _spins_in_doubt(sector: Sector, ceiling: float) -> dict[float, int]:
    """The sector's spins up to the highest that it has found, with the states to follow in each."""
    if not isinstance(sector, WholeSector) or sector.spin is not None or sector.is_midway:
        return {}
    psi, spins = sector.psi, sector.psi.support.spin_excesses
    if not psi.problem.hamiltonian.restricted or len(spins) < 2:
        return {}
    is_near = psi.energies < ceiling + _WITHIN_REACH
    highest = psi.spin_excess()[is_near].max() if is_near.any() else 0.0
    if highest < spins[0] + _CROWDED_OUT * (spins[1] - spins[0]):
        return {}
    counts = {
        spin: min(psi.states, psi.problem.states_of_spin(psi.irrep, spin))
        for spin, below in zip(spins, [-1.0, *spins], strict=False)
        if below + _OF_ITS_SPIN < highest
    }
    return {spin: count for spin, count in counts.items() if count}


def is_undecided(sector: Sector, ceiling: float) -> bool:
    return len(_spins_in_doubt(sector, ceiling)) > 1


def _start(psi: WholeWavefunction, spin: float, count: int) -> Floats:
    """The states of this spin that are known, and noise for the rest."""
    distance = np.abs(psi.spin_excess() - spin)
    columns = np.argsort(distance, kind="stable")[:count]
    x = np.ascontiguousarray(psi.c[:, columns])
    noise.add(psi, x, 1.0, evenly=0.1)
    for place, column in enumerate(columns):
        if distance[column] < _OF_ITS_SPIN:
            x[:, place] = psi.c[:, column]
    return psi.support.projected(x, spin)


def by_spin(sector: Sector, ceiling: float) -> list[WholeSector] | None:
    """The sectors that take its place. None if they do not fit. If this is stopped, it is lost."""
    assert isinstance(sector, WholeSector)
    old, counts, parts = sector.psi, _spins_in_doubt(sector, ceiling), []
    old.drop_momentum()
    if not changeover.fits(old.problem, old.irrep, old.parity, sum(counts.values())):
        return None
    for spin, count in counts.items():
        psi = WholeWavefunction(old.problem, old.irrep, old.parity)
        psi.begin_anew(_start(old, spin, count), is_exact=False)
        parts.append(WholeSector(psi, Schedule(), Course(spin=spin)))
        parts[-1].finish_move(is_kept=False)
    return parts
