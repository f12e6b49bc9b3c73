"""Selection: builds b on the external determinants, to find the best ones and their PT2 energy.

Terms c_k H_jk up to a threshold epsilon are screened out, as in heat-bath CI. Each determinant's
b is then summed from the rest, and it is ranked by its contribution b_j^2 / (H_jj - E).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.kernel.selection import ExternalSums, Runs, keys_in_bins
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.ci.selected import all_to_all
from cdfci_hpc.solver.ci.selected.dealt_blocks import DealtBlocks
from cdfci_hpc.solver.ci.selected.histograms import BIN_CENTRES, first_bin_holding
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.tuning import Growth, Parallel

_LEAST_MEMORY = 2_000_000
_SPARE_KEYS = 20_000
"""For a rank that finds more than its share of the candidates."""


@dataclass(frozen=True)
class Candidates:
    """The determinants that a selection kept. Each rank has some of their keys."""

    first_bin: int
    histogram: Array
    keys: Keys
    bins: Array

    def between(self, first_bin: int, end_bin: int, psi: SelectedWavefunction) -> "Candidates":
        first_bin, histogram = max(first_bin, self.first_bin), self.histogram.copy()
        histogram[:first_bin] = histogram[end_bin:] = 0
        given = psi.space.index, self.keys, self.bins, range(first_bin, end_bin)
        return Candidates(first_bin, histogram, *psi.runtime.briefly(keys_in_bins, *given))


@dataclass(frozen=True)
class External:
    pt2: Floats
    """By state, the sum of b_j^2 / (H_jj - E), which is minus the PT2 correction."""
    coarse_pt2: Floats
    """Of an exact selection: the same with four times epsilon."""
    candidates: Candidates


@dataclass(frozen=True)
class SelectionRequest:
    epsilon: float
    first_bin: int = BINS
    capacity: int = 0
    """At most this many are kept, from a higher bin if need be."""
    exact: bool = False
    """Every entry counts, with its true denominator, so that the sum is the PT2 correction."""
    seed: int = 0
    sampled_below: Sequence[float] = ()
    """With a seed: the size of a term that is sure to be drawn, by its excitation level."""
    earlier: Sequence[Sequence[float]] = ()
    """The energy and its variance by state, from samples that this one is to be averaged with."""


def buckets_for(size: int) -> int:
    """A block is then a small share of the task, and there are far fewer than coefficients."""
    return math.isqrt(16 * size) if size > 64 else 1


def _runs(psi: SelectedWavefunction, epsilon: float) -> Runs:
    # No element of H is large enough to matter for a coefficient below this.
    floor = epsilon / max(psi.space.index.tables.largest_element, 1e-30)
    c = psi.space.set.kets(psi.c, floor, largest_first=True)
    total = 2 * math.fsum(psi.magnitudes.counts * np.sqrt(BIN_CENTRES))
    weight = total / min(psi.size / Parallel.RUN_LENGTH, Parallel.MOST_RUNS)
    runs = psi.runtime.briefly(Runs.cut, c, weight)
    del c
    if psi.space.set.is_shared:
        all_to_all.spread_out(psi.space.set, runs)
    return runs


class Selection:
    def __init__(self, psi: SelectedWavefunction, request: SelectionRequest) -> None:
        self.psi, self.request = psi, request
        self._begin(psi.space.set.shares[psi.runtime.comm.rank])

    def _begin(self, share: float) -> None:
        """With room for this share of the candidates."""
        psi, request = self.psi, self.request
        mode = "exact" if request.exact else "sample" if psi.size >= Growth.SAMPLED_FROM else "all"
        room, self._share = request.capacity + request.capacity // 2, share
        self.sums = ExternalSums(
            psi.space.index,
            psi.energies,
            request.epsilon,
            request.first_bin,
            min(room, int(share * room) + _SPARE_KEYS),
            mode,
            buckets_for(psi.size),
            request.seed,
            request.sampled_below,
        )
        self.task = Task("PT2" if request.exact else "selection", pending=self.sums.pending)

    def _memory(self) -> int:
        psi, budget = self.psi, self.psi.runtime.budget
        share = Parallel.SHARE_ON_RANKS if psi.space.set.is_shared else Parallel.SELECTION_SHARE
        free = int(share * (budget.free_memory() - self.sums.untouched_bytes))
        useful = Parallel.SELECTION_BYTES * psi.c.size + ((63 + budget.threads) << 23)
        return max(min(free, useful), _LEAST_MEMORY)

    def _run_once(self, c: Runs) -> None:
        psi, runtime, sums, task = self.psi, self.psi.runtime, self.sums, self.task
        work = max(30 * self.request.exact, psi.problem.column_length // 10_000, 1)
        work *= psi.size * psi.states
        try:
            given = task, sums, psi.space.set, c
            if (blocks := all_to_all.long_rows(psi.space.set, sums) & sums.pending).any():
                all_to_all.AllToAll(*given, self._memory(), work).run(blocks)
            if sums.pending.any() and psi.space.set.is_shared:
                DealtBlocks(*given, self._memory(), work).run()
                if sums.pending.any():
                    all_to_all.AllToAll(*given, self._memory(), work).run(np.ones_like(blocks))
            elif sums.pending.any():
                runtime.run_task(task, functools.partial(sums.run, c, self._memory()), work)
        finally:
            runtime.count_external(sums.close())

    def run(self, is_checkpointed: bool = False) -> External:
        psi, request, comm = self.psi, self.request, self.psi.runtime.comm
        psi.shed()
        c = _runs(psi, request.epsilon)
        while True:
            self.task.is_checkpointed = is_checkpointed
            self._run_once(c)
            histogram = comm.allreduce_sum(self.sums.histogram.copy())
            first_bin = max(request.first_bin, first_bin_holding(histogram, request.capacity))
            if not comm.any(self.sums.first_complete_bin > first_bin):
                break
            # Many equal contributions, or an uneven share, made it give up more than it had to.
            self._begin(2 * self._share)
            self.sums.first_complete_bin = first_bin
        pt2 = comm.allreduce_sum(self.sums.pt2).sum(axis=0)
        candidates = Candidates(first_bin, histogram, *self.sums.selected())
        return External(pt2[: psi.states], pt2[-psi.states :], candidates)
