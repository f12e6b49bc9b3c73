"""The order of moves in one sector: survey the outside, add the best of it, relax, and again."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver import budget, estimate
from cdfci_hpc.solver.estimate import Level
from cdfci_hpc.solver.outside import (
    BINS_PER_DOUBLING,
    SCORES,
    Outside,
    bin_of,
    first_bin_holding,
    from_top,
    survey,
    threshold_of,
)
from cdfci_hpc.solver.screening import dropped_energy
from cdfci_hpc.solver.wavefunction import Wavefunction

GROWTH = 3.3
"""Of the support, from one survey to the next."""
_EARLY_GROWTH, _EARLY_SIZE = 5.0, 2000
_LAST_GROWTH = 1.4
"""Growth may be this much larger where that reaches the goal and saves a level."""
_AIM = 0.9
"""The last level aims at this share of the tolerance; a miss would cost another survey."""
_LEAST_ADDED = 300
_FIRST_THRESHOLD = 5e-3
_LOWEST_BIN = bin_of(1e-15)
_SCREENING, _PT2_SCREENING = 0.15, 0.02
"""epsilon as a share of the threshold that the support was selected with."""
_CHEAP_TERMS, _CHEAP_PT2_TERMS = 5e4, 2e7
"""A pass with fewer terms than this is not screened."""
_RELAXED, _RELAXED_CLOSELY = 0.15, 0.02
"""The support is relaxed until it holds no more than this share of the outside's energy."""
_REVISITED = 0.75
"""A relaxing step moves the determinants that hold this share of the energy still inside."""
_PARTIAL_STEPS = 6
"""What is left after these is a slow mode. Momentum works on that only if every step moves all."""
_SMALL = 10_000
"""Up to this size every step moves all coefficients, and the support is relaxed closely."""
_MOST_RELAXING_STEPS = 400


@dataclass(frozen=True)
class Goal:
    tolerance: float
    energy: float | None = None
    """The lowest state is to reach this, in the kernel's terms."""
    paper_epsilon: float | None = None
    """For c.c = -E."""
    steps: float = math.inf
    pt2: bool = False
    pt2_epsilon: float | None = None


def _trusted_epsilon(tolerance: float) -> float:
    """A million terms dropped at this size could not add up to the tolerance."""
    return 1e-3 * math.sqrt(tolerance)


class Sweep:
    def __init__(self, psi: Wavefunction) -> None:
        self.psi = psi
        self.levels: list[Level] = []
        self._errors_at: tuple[Level | None, list[float]] = (None, [])
        self.cut = bin_of(_FIRST_THRESHOLD)
        """The bin from which the last determinants were added."""
        self.yield_ratio = 1.0
        """The energy that the last additions gave, over the sum of their scores."""
        self.gap: float | None = None
        """From the highest state that is followed to the next, once that has been dropped."""
        self.steps = 0
        self.link_bytes = 0
        self.outside: Outside | None = None
        """The survey of c as it is now, if there is one."""
        self.is_full = False
        self._expected: Floats | None = None
        """While relaxing: the outside's energy that the next survey should find."""
        self._relaxing_steps = 0
        self._is_landing = False
        """The last additions should have reached the goal; a survey only has to confirm it."""
        self._survey_scale: float | None = None
        """The last survey's epsilon, unless the user's made it coarser than usual."""
        self._inside = 0.0
        """What the last scan found inside the support, over all states."""
        self._runners_up: Outside | None = None
        """The next best determinants, in case a step that should reach the target falls short."""

    @property
    def surveyed_errors(self) -> list[float]:
        """At the last survey."""
        if self._errors_at[0] is not self.levels[-1]:
            errors = estimate.estimated_error(self.levels, self.psi.states)
            self._errors_at = self.levels[-1], errors.tolist()
        return self._errors_at[1]

    @property
    def errors(self) -> Floats:
        """The last survey's estimate, less what has been gained since."""
        states = self.psi.states
        if not self.levels:
            return np.full(states, np.inf)
        errors = np.array(self.surveyed_errors[:states])
        gained = self.levels[-1].column("energy", states) - self.psi.energies
        return np.asarray(np.maximum(errors - gained, errors / 4))

    @property
    def is_stalled(self) -> bool:
        return self.cut <= _LOWEST_BIN

    def is_trusted(self, tolerance: float) -> bool:
        """Whether the last survey looked closely enough to vouch for this tolerance."""
        if self._survey_scale is None or self._survey_scale > _trusted_epsilon(tolerance):
            return False
        # Steps since then can be taken off the estimate, unless they have all but refuted it.
        is_standing = (4 * self.errors > self.surveyed_errors[: self.psi.states]).all()
        return self.outside is not None or (self.psi.size >= _SMALL and bool(is_standing))

    def keep_states(self, count: int) -> None:
        self.gap = float(self.psi.energies[count] - self.psi.energies[count - 1])
        self.psi.keep_states(count)
        self._runners_up = None
        if self.outside is not None:
            self.outside = dataclasses.replace(self.outside, gain=self.outside.gain[:count])
        if self._expected is not None:
            self._expected = self._expected[:count]

    def advance(self, goal: Goal) -> None:
        """Makes one move."""
        if self._expected is not None and self._relax(goal, self._expected):
            return
        if self.outside is None and self._runners_up is not None and goal.energy is not None:
            self._grow(goal)
        elif self.outside is None:
            self.survey(goal)
        elif self.errors.max() <= goal.tolerance and not self.is_trusted(goal.tolerance):
            self.survey(
                goal, min(_trusted_epsilon(goal.tolerance), _SCREENING * threshold_of(self.cut))
            )
        else:
            self._grow(goal)

    def _growth(self) -> float:
        return _EARLY_GROWTH if self.psi.size < _EARLY_SIZE else GROWTH

    def _epsilon(self, goal: Goal) -> float:
        if goal.pt2 and goal.pt2_epsilon is not None:
            return goal.pt2_epsilon
        if goal.paper_epsilon and not goal.pt2:
            norm_square = max(1.0, -(self.psi.energies[0] + self.psi.problem.offset))
            return goal.paper_epsilon / math.sqrt(norm_square)
        if self.psi.size * self.psi.problem.column_length < (
            _CHEAP_PT2_TERMS if goal.pt2 else _CHEAP_TERMS
        ):
            return 0.0
        share = _PT2_SCREENING if goal.pt2 else _SCREENING
        return share * threshold_of(self.cut)

    def relax_and_survey(self, goal: Goal, outside: Floats, coarser: float = 1.0) -> None:
        """For a wavefunction that was made from one with `coarser` times as many coefficients."""
        self.cut += round(2 * BINS_PER_DOUBLING * math.log2(coarser))
        while self._relax(goal, outside):
            pass
        self.survey(goal)

    def polish(self, tolerance: float, most_steps: int) -> bool:
        """Converges c on the determinants that it has. True if that took at most these steps."""
        for _ in range(most_steps):
            if self.psi.scan()[1].max() <= tolerance:
                return True
            self.steps += self.psi.step(0)
            self.outside = None
        return False

    def survey(self, goal: Goal, epsilon: float | None = None) -> None:
        psi = self.psi
        self.outside = self._expected = self._runners_up = None
        self.link_bytes = psi.space.counts.link_bytes or self.link_bytes
        psi.shed()
        epsilon = self._epsilon(goal) if epsilon is None else epsilon
        inside = psi.scan()[1]
        self._inside = float(inside.sum())
        room = budget.capacity(psi, self.link_bytes) - psi.size
        growth = 1.7 if self._is_landing else _LAST_GROWTH * self._growth()
        wanted = max((growth - 1) * psi.size, 20 * _LEAST_ADDED)
        # The support grows about as 1 / threshold, and a score is a threshold squared.
        first_bin = self.cut - round(2 * BINS_PER_DOUBLING * math.log2(growth))
        outside = survey(psi, epsilon, first_bin, int(max(0, min(wanted, room))), goal.pt2)
        ties = int(outside.histogram[outside.histogram > 0][-1:].sum())
        if wanted < ties <= room:  # a lattice model can have any number of equal scores
            outside = survey(psi, epsilon, first_bin, ties, goal.pt2)
        if self.levels and self.levels[-1].size == psi.size:
            self.levels.pop()
        dropped = dropped_energy(psi, epsilon)
        screening = (
            np.maximum(np.abs(outside.gain - outside.coarse_gain), dropped).tolist()
            if goal.pt2
            else None
        )
        self.levels.append(
            Level(
                psi.size,
                psi.energies.tolist(),
                outside.gain.tolist(),
                dropped.tolist(),
                inside.tolist(),
                self._slowness(goal).tolist(),
                screening,
                epsilon,
            )
        )
        self.outside = outside
        is_close = epsilon <= _SCREENING * threshold_of(self.cut)
        self._survey_scale = epsilon if is_close else None

    def _score_needed(self, goal: Goal) -> float:
        """The sum of scores that should just reach the goal."""
        errors, psi = self.errors, self.psi
        needed = math.inf
        if not goal.pt2 and errors.max() > goal.tolerance:
            second_order = [self.levels[-1].second_order(n) for n in range(psi.states)]
            to_gain = float(estimate.slope(self.levels, psi.states) @ second_order)
            needed = (1 - _AIM * goal.tolerance / errors.max()) * to_gain
            # Gaining all of the estimate's excess takes more determinants, but no further survey.
            outright = 1.1 * (1 - goal.tolerance / errors.max()) * errors.sum()
            if self.is_trusted(goal.tolerance) and to_gain - needed < 1.6 * (to_gain - outright):
                needed = outright
        if goal.energy is not None and psi.states == 1:
            needed = min(needed, psi.energies[0] - goal.energy)
        return float(needed / self.yield_ratio - self._inside)

    def _choose_cut(self, goal: Goal, outside: Outside, room: float) -> int:
        """The bin from which on determinants are added."""
        size, histogram = self.psi.size, outside.histogram

        def cut_for(growth: float) -> int:
            most = min(max((growth - 1) * size, _LEAST_ADDED), room, goal.steps)
            return max(outside.first_bin, first_bin_holding(histogram, most))

        enough = int(np.count_nonzero(from_top(histogram * SCORES) >= self._score_needed(goal))) - 1
        cut = cut_for(self._growth())
        if enough >= cut_for(_LAST_GROWTH * self._growth()):
            cut = min(enough, cut_for(1.1))
        if histogram.any():  # equal scores cannot be parted, however many they are
            cut = min(cut, int(np.flatnonzero(histogram)[-1]))
        return cut

    def _grow(self, goal: Goal) -> None:
        psi, outside, self._runners_up = self.psi, self.outside or self._runners_up, None
        assert outside is not None
        room = budget.capacity(psi, self.link_bytes, outside.keys.nbytes) - psi.size
        cut = self._choose_cut(goal, outside, room)
        if room < 0.03 * psi.size or outside.histogram[cut:].sum() > room:
            self._converge_inside(goal)
            return
        scores = float((outside.histogram * SCORES)[cut:].sum())
        total = max(float(np.abs(outside.gain).sum()), 1e-300)
        self._expected = np.abs(outside.gain) * max(1 - scores / total, 0.1)
        self._relaxing_steps, self.outside, self.is_full = 0, None, False
        self.cut = max(_LOWEST_BIN, min(cut, self.cut + 2 * BINS_PER_DOUBLING))
        if not scores:
            return
        keys = psi.engine.team.join(outside.keys_from(cut))
        self._is_landing = scores >= self._score_needed(goal) and psi.size >= _SMALL
        if goal.energy is not None and self._is_landing and room > 2 * len(keys):
            self._runners_up = outside.between(cut - BINS_PER_DOUBLING, cut)
        del outside
        fresh = psi.add(keys)
        del keys
        psi.complete(fresh)
        del fresh
        before = psi.energies
        self.steps += psi.step(0 if psi.size < _SMALL else cut)
        gained = (before - psi.energies).sum()
        self.yield_ratio = float(np.clip(gained / (scores + self._inside), 0.5, 3))

    def _converge_inside(self, goal: Goal) -> None:
        """The memory is full."""
        level, states = self.levels[-1], self.psi.states
        negligible = np.abs(level.column("outside", states)) / 20
        is_relaxed = (
            level.column("inside", states) <= self._relaxed_enough(goal, negligible)
        ).all()
        self.is_full = bool(is_relaxed) or self._relaxing_steps >= _MOST_RELAXING_STEPS
        if not self.is_full:
            self._expected, self.outside = negligible / 2, None

    def _relaxed_enough(self, goal: Goal, outside: Floats) -> Floats:
        is_small = self.psi.size < _SMALL
        share = _RELAXED_CLOSELY if is_small or goal.pt2 else _RELAXED
        floor = goal.tolerance * (1e-3 if is_small else 1e-2)
        return np.maximum(np.maximum(share * outside, floor) / self._slowness(goal), 1e-26)

    def _slowness(self, goal: Goal) -> Floats:
        return estimate.slowness(self.psi.energies, self.gap, goal.tolerance)

    def _relax(self, goal: Goal, expected: Floats) -> bool:
        """Takes a step inside the support, if one is called for."""
        psi = self.psi
        histogram, inside = psi.scan()
        self._inside, self._relaxing_steps = float(inside.sum()), self._relaxing_steps + 1
        missing = self.errors.max() - goal.tolerance if self._is_landing else math.inf
        if goal.energy is not None:
            missing = min(missing, psi.energies[0] - goal.energy)
        if 0 < missing < inside[0] / 2:
            expected = 0 * expected  # the goal lies within the support
        if (
            inside <= self._relaxed_enough(goal, expected)
        ).all() or self._relaxing_steps > _MOST_RELAXING_STEPS:
            return False
        first_bin = 0
        if psi.size >= _SMALL and self._relaxing_steps <= _PARTIAL_STEPS:
            energy = from_top(histogram * SCORES)
            first_bin = int(np.count_nonzero(energy >= _REVISITED * energy[0])) - 1
            first_bin = max(first_bin, first_bin_holding(histogram, psi.size / 2) - 1)
        self.steps += psi.step(max(first_bin, first_bin_holding(histogram, goal.steps) - 1))
        return True
