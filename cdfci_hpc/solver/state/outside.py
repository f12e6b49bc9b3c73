"""What lies outside a wavefunction's support: determinants worth adding, and their energy."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.library import BINS, LEVELS
from cdfci_hpc.kernel.survey import Runs, Survey, keys_in_bins
from cdfci_hpc.solver.runtime.passes import Pass
from cdfci_hpc.solver.runtime.saved import Column, Portion, Saved, Summand
from cdfci_hpc.solver.state import relay
from cdfci_hpc.solver.state.scores import SCORES, first_bin_holding
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.support.owners import own_range

_SAMPLED_FROM = 3000
_LEAST_MEMORY = 2_000_000
_SHARE_OF_FREE, _SHARE_IN_TEAM = 0.8, 0.6
"""A team's edges, mail and tables can together come to 1.35 times what they are allowed."""
_MOST_MEMORY_PER_COEFFICIENT = 200
"""More than this makes a pass no faster: first touch costs more than the extra slices do."""
_COEFFICIENTS_PER_RUN, _MOST_RUNS = 1000, 1 << 14
"""The heavy rows are cut into runs of one such share of c, by magnitude. Each has its own edges."""
_SPARE_ROOM = 20_000


def _own_selection(psi: SelectedWavefunction, saved: Saved) -> tuple[Keys, Array]:
    """Selected determinants belong to no member until they are added."""
    rows = own_range(saved.arrays["bins"].shape[0], psi.support.shares, psi.engine.team.rank)
    return saved.rows("keys", *rows), saved.rows("bins", *rows)


@dataclass(frozen=True)
class Candidates:
    """The determinants that a survey selected. Each member has some of their keys."""

    first_bin: int
    histogram: Array
    keys: Keys
    bins: Array

    def between(self, first_bin: int, end_bin: int, psi: SelectedWavefunction) -> "Candidates":
        first_bin, histogram = max(first_bin, self.first_bin), self.histogram.copy()
        histogram[:first_bin] = histogram[end_bin:] = 0
        chosen = range(first_bin, end_bin)
        keys, bins = psi.engine.briefly(
            lambda control: keys_in_bins(psi.space, self.keys, self.bins, chosen, control)
        )
        return Candidates(first_bin, histogram, keys, bins)

    def saved(self) -> Saved:
        selected = {"keys": Portion.of(self.keys), "bins": Portion.of(self.bins)}
        return Saved({"first_bin": self.first_bin}, {"histogram": self.histogram, **selected})

    @staticmethod
    def restored(saved: Saved, psi: SelectedWavefunction) -> "Candidates":
        return Candidates(
            saved.facts["first_bin"], saved.array("histogram"), *_own_selection(psi, saved)
        )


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


def _runs(psi: SelectedWavefunction, epsilon: float) -> Runs:
    # No element of H is large enough to matter for a coefficient below this.
    floor = epsilon / max(psi.space.tables.largest_element, 1e-30)
    c = psi.support.sources(psi.c, floor, largest_first=True)
    total = 2 * math.fsum(psi.magnitudes().counts * np.sqrt(SCORES))
    weight = total / min(psi.size / _COEFFICIENTS_PER_RUN, _MOST_RUNS)
    runs = psi.engine.briefly(functools.partial(Runs.cut, c, weight))
    del c
    if psi.support.is_shared:
        relay.spread_out(psi.support, runs)
    return runs


class SurveyPass(Pass):
    def __init__(self, psi: SelectedWavefunction, request: Request) -> None:
        self.psi, self.request = psi, request
        self.found = self._new_survey(psi.support.shares[psi.engine.team.rank])
        super().__init__("PT2" if request.exact else "survey", self.found.due)

    def _new_survey(self, share: float) -> Survey:
        """With room for this share of the selection."""
        psi, request = self.psi, self.request
        mode = "exact" if request.exact else "sample" if psi.size >= _SAMPLED_FROM else "whole"
        # A block is then a small share of the pass, and there are far fewer than coefficients.
        buckets = math.isqrt(16 * psi.size) if psi.size > 64 else 1
        room, self._share = request.capacity + request.capacity // 2, share
        return Survey(
            psi.space,
            psi.energies,
            request.epsilon,
            request.first_bin,
            min(room, int(share * room) + _SPARE_ROOM),
            mode,
            buckets,
            request.seed,
            request.sampled_below,
        )

    def _memory(self) -> int:
        psi = self.psi
        share = _SHARE_IN_TEAM if psi.support.is_shared else _SHARE_OF_FREE
        memory = int(share * (psi.engine.free_memory() - self.found.untouched_bytes))
        return max(
            min(
                memory,
                _MOST_MEMORY_PER_COEFFICIENT * psi.c.size + ((63 + psi.engine.threads) << 23),
            ),
            _LEAST_MEMORY,
        )

    def _run_once(self, c: Runs, is_kept: bool) -> None:
        psi, engine, found = self.psi, self.psi.engine, self.found
        work = psi.values * max(30 * self.request.exact, psi.problem.column_length // 10_000, 1)
        try:
            if levels := relay.relayed_levels(psi.support, LEVELS):
                relay.Relay(self, found, psi.support, c, self._memory(), work, is_kept).run(levels)
            if found.due.any():
                engine.run_pass(
                    self, functools.partial(found.run, c, self._memory()), work, is_kept
                )
        finally:
            engine.outside_entries += found.close()

    def run(self, is_kept: bool = False) -> Outside:
        psi, request, team = self.psi, self.request, self.psi.engine.team
        psi.shed()
        c = _runs(psi, request.epsilon)
        while True:
            self._run_once(c, is_kept)
            histogram = team.add(self.found.histogram.copy())
            first_bin = max(request.first_bin, first_bin_holding(histogram, request.capacity))
            if team.highest(self.found.first_complete_bin)[0] <= first_bin:
                break
            # Many equal scores, or an uneven share, made it give up more than it had to.
            self.found = self._new_survey(2 * self._share)
            self.found.first_complete_bin = first_bin
            self.due, self.fraction, self.seconds = self.found.due, 0.0, 0.0
        gain = team.add(self.found.gain).sum(axis=0)
        candidates = Candidates(first_bin, histogram, *self.found.selected())
        return Outside(gain[: psi.states], gain[-psi.states :], candidates)

    def saved(self) -> Saved:
        found, (keys, bins) = self.found, self.found.selected()
        arrays: dict[str, Array | Column] = {
            "due": self.due,
            "histogram": Summand.of(found.histogram),
            "gain": Summand.of(found.gain),
            "keys": Portion.of(keys),
            "bins": Portion.of(bins),
            "first_complete_bin": Portion.of(np.array([found.first_complete_bin])),
        }
        return Saved(self.facts | {"request": dataclasses.asdict(self.request)}, arrays)

    @staticmethod
    def resumed(psi: SelectedWavefunction, saved: Saved, room: int) -> "SurveyPass":
        """`room` is for the determinants that this run's memory could add."""
        request, team = Request(**saved.facts["request"]), psi.engine.team
        survey = SurveyPass(psi, dataclasses.replace(request, capacity=min(request.capacity, room)))
        survey.fraction, survey.seconds, found = (
            saved.facts["fraction"],
            saved.facts["seconds"],
            survey.found,
        )
        found.first_complete_bin = int(saved.array("first_complete_bin").max())
        found.due[:] = saved.array("due")
        found.histogram[:], found.gain[:] = (
            saved.summand(name, team) for name in ("histogram", "gain")
        )
        if psi.support.is_shared:
            found.take(*_own_selection(psi, saved))
            return survey
        bins, taken = saved.array("bins"), 0
        for keys in saved.pieces("keys"):
            found.take(np.ascontiguousarray(keys), bins[taken : taken + len(keys)])
            taken += len(keys)
        return survey
