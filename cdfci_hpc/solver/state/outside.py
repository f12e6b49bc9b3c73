"""What lies outside a wavefunction's support: determinants worth adding, and their energy."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.library import BINS, Control
from cdfci_hpc.kernel.space import Sources
from cdfci_hpc.kernel.survey import Survey, keys_in_bins
from cdfci_hpc.solver.runtime.passes import Pass
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.runtime.team import Team
from cdfci_hpc.solver.state.scores import first_bin_holding
from cdfci_hpc.solver.state.wavefunction import Wavefunction

_SAMPLED_FROM = 3000
_LEAST_MEMORY = 2_000_000
_MOST_MEMORY_PER_COEFFICIENT = 200
"""More than this makes a pass no faster: first touch costs more than the extra slices do."""


@dataclass(frozen=True)
class Candidates:
    """The determinants that a survey selected. Only the team's first member has their keys."""

    first_bin: int
    histogram: Array
    keys: Keys
    bins: Array

    def between(self, first_bin: int, end_bin: int, psi: Wavefunction) -> "Candidates":
        first_bin, histogram = max(first_bin, self.first_bin), self.histogram.copy()
        histogram[:first_bin] = histogram[end_bin:] = 0
        chosen = range(first_bin, end_bin)
        keys, bins = psi.engine.run(
            lambda control: keys_in_bins(psi.space, self.keys, self.bins, chosen, control), 0
        )
        return Candidates(first_bin, histogram, keys, bins)

    def saved(self) -> Saved:
        arrays = {name: getattr(self, name) for name in ("histogram", "keys", "bins")}
        return Saved({"first_bin": self.first_bin}, dict(arrays))

    @staticmethod
    def restored(saved: Saved, team: Team) -> "Candidates":
        histogram, keys, bins = map(saved.array, ("histogram", "keys", "bins"))
        if team.rank:
            keys, bins = keys[:0].copy(), bins[:0].copy()
        return Candidates(saved.facts["first_bin"], histogram, keys, bins)


@dataclass(frozen=True)
class Outside:
    gain: Floats
    """Per state: the sum of b^2 / (H_jj - E), which is minus the PT2 correction."""
    coarse_gain: Floats
    """The same with four times epsilon, from an exact pass."""
    candidates: Candidates


@dataclass(frozen=True)
class Request:
    epsilon: float
    first_bin: int = BINS
    capacity: int = 0
    """At most this many are selected, from a higher bin if need be."""
    exact: bool = False
    seed: int = 0
    sampled_below: Sequence[float] = ()
    """With a seed: the size of a term that is sure to be drawn, by the level of its lead."""
    earlier: Sequence[Sequence[float]] = ()
    """The gain and its variance by state, from samples that this one is to be averaged with."""


class SurveyPass(Pass):
    def __init__(self, psi: Wavefunction, request: Request) -> None:
        self.psi, self.request = psi, request
        mode = "exact" if request.exact else "sample" if psi.size >= _SAMPLED_FROM else "whole"
        # A block is then a small share of the pass, and there are far fewer than coefficients.
        buckets = math.isqrt(16 * psi.size) if psi.size > 64 else 1
        room = request.capacity + request.capacity // 2
        self.found = found = Survey(
            psi.space,
            psi.energies,
            request.epsilon,
            request.first_bin,
            room,
            mode,
            buckets,
            request.seed,
            request.sampled_below,
        )
        sums = {"histogram": found.histogram, "gain": found.gain}
        super().__init__("PT2" if request.exact else "survey", found.due, sums)

    def merge(self, team: Team, is_finished: bool) -> None:
        super().merge(team, is_finished)
        found = self.found
        team.send_to_leader(found.selected(), found.take)
        found.first_complete_bin = int(team.highest(found.first_complete_bin)[0])
        if team.rank:
            found.forget_selected()

    def _run_once(self, c: Sources, is_kept: bool) -> None:
        psi, engine, found = self.psi, self.psi.engine, self.found
        memory = int(0.8 * (engine.free_memory() - found.untouched_bytes))
        memory = min(memory, _MOST_MEMORY_PER_COEFFICIENT * psi.c.size + (1 << 29))

        def build(control: Control) -> None:
            found.run(c, engine.share, max(memory, _LEAST_MEMORY), control)

        work = psi.c.size * max(30 * self.request.exact, psi.problem.column_length // 10_000, 1)
        try:
            engine.run_pass(self, build, work, is_kept)
        finally:
            engine.outside_entries += found.close()

    def run(self, is_kept: bool = False) -> Outside:
        psi, request, found = self.psi, self.request, self.found
        psi.shed()
        # No element of H is large enough to matter for a coefficient below this.
        floor = request.epsilon / max(psi.space.tables.largest_element, 1e-30)
        c = psi.engine.run(
            lambda control: Sources(psi.space, psi.c, control, floor, True), psi.c.size
        )
        while True:
            self._run_once(c, is_kept)
            first_bin = max(request.first_bin, first_bin_holding(found.histogram, request.capacity))
            if found.first_complete_bin <= first_bin:
                break
            found.start_again(first_bin)  # many equal scores made it give up more than it had to
            self.fraction = self.seconds = 0.0
        gain = found.gain.sum(axis=0)
        candidates = Candidates(first_bin, found.histogram, *found.selected())
        return Outside(gain[: psi.states], gain[-psi.states :], candidates)

    def saved(self) -> Saved:
        own, (keys, bins) = super().saved(), self.found.selected()
        facts = {
            "request": dataclasses.asdict(self.request),
            "first_complete_bin": self.found.first_complete_bin,
        }
        return Saved(own.facts | facts, own.arrays | {"keys": keys, "bins": bins})

    @staticmethod
    def resumed(psi: Wavefunction, saved: Saved, room: int) -> "SurveyPass":
        """`room` is for the determinants that this run's memory could add."""
        request = Request(**saved.facts["request"])
        survey = SurveyPass(psi, dataclasses.replace(request, capacity=min(request.capacity, room)))
        survey.fraction, survey.seconds = saved.facts["fraction"], saved.facts["seconds"]
        survey.found.first_complete_bin = saved.facts["first_complete_bin"]
        for name, array in {"due": survey.due, **survey.sums}.items():
            array[...] = saved.array(name)
        bins, taken = saved.array("bins"), 0
        for keys in saved.pieces("keys"):
            if psi.engine.team.rank == 0:
                survey.found.take(np.ascontiguousarray(keys), bins[taken : taken + len(keys)])
            taken += len(keys)
        return survey
