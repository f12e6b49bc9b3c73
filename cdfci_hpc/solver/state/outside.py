"""What lies outside a wavefunction's support: determinants worth adding, and their energy."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.library import BINS, Control
from cdfci_hpc.kernel.space import Sources
from cdfci_hpc.kernel.survey import Survey, keys_in_bins
from cdfci_hpc.solver.state.scores import first_bin_holding
from cdfci_hpc.solver.state.wavefunction import Wavefunction

_SAMPLED_FROM = 3000
_LEAST_MEMORY = 2_000_000
_MOST_MEMORY_PER_COEFFICIENT = 200
"""More than this makes a pass no faster: first touch costs more than the extra slices do."""


@dataclass(frozen=True)
class Outside:
    gain: Floats
    """Per state: the sum of b^2 / (H_jj - E), which is minus the PT2 correction."""
    coarse_gain: Floats
    """The same with four times epsilon, from an exact pass."""
    first_bin: int
    histogram: Array
    keys: Keys
    """This member's share of the determinants from `first_bin` on."""
    bins: Array

    def between(self, first_bin: int, end_bin: int, psi: Wavefunction) -> "Outside":
        first_bin, histogram = max(first_bin, self.first_bin), self.histogram.copy()
        histogram[:first_bin] = histogram[end_bin:] = 0
        chosen = range(first_bin, end_bin)
        keys, bins = psi.engine.run(
            lambda control: keys_in_bins(psi.space, self.keys, self.bins, chosen, control), 0
        )
        return dataclasses.replace(
            self, first_bin=first_bin, histogram=histogram, keys=keys, bins=bins
        )


def survey(
    psi: Wavefunction, epsilon: float, first_bin: int = BINS, capacity: int = 0, exact: bool = False
) -> Outside:
    """Selects at most `capacity` determinants, from a higher bin if need be."""
    engine, team = psi.engine, psi.engine.team
    psi.shed()
    work = psi.c.size * (30 if exact else 1)
    # No element of H is large enough to matter for a coefficient below this.
    floor = epsilon / max(psi.space.tables.largest_element, 1e-30)
    c = engine.run(lambda control: Sources(psi.space, psi.c, control, floor, True), psi.c.size)
    mode = "exact" if exact else "sample" if psi.size >= _SAMPLED_FROM else "whole"
    while True:
        found = Survey(c, psi.energies, epsilon, first_bin, capacity + capacity // 2, mode)
        memory = int(0.8 * (engine.free_memory() - found.reserved_bytes))
        memory = max(
            _LEAST_MEMORY, min(memory, _MOST_MEMORY_PER_COEFFICIENT * psi.c.size + (1 << 29))
        )

        def build(control: Control, found: Survey = found, memory: int = memory) -> None:
            found.run(engine.share, memory, control)

        engine.run(build, work)
        histogram = team.add(found.histogram)
        first_bin = max(first_bin, first_bin_holding(histogram, capacity))
        if not team.highest(found.first_complete_bin > first_bin)[0]:
            break
    engine.outside_entries += found.entries
    gain, coarse = team.add(np.array([found.gain, found.coarse]))
    keys, bins = found.selected()
    return Outside(gain, coarse, first_bin, histogram, keys, bins)
