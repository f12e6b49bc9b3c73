"""The order of moves in one sector: survey the outside, add the best of it, relax, and again."""

import dataclasses
import math
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.solver.goal import Goal
from cdfci_hpc.solver.state import budget, screening
from cdfci_hpc.solver.state.outside import Outside, survey
from cdfci_hpc.solver.state.scores import BINS_PER_DOUBLING, bin_of, bins_for_growth, total_score
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.sweep import estimate, growth
from cdfci_hpc.solver.sweep.estimate import Level
from cdfci_hpc.solver.sweep.relaxation import (
    FIRST_PATIENCE,
    MOST_PATIENCE,
    SMALL,
    Relaxation,
    is_relaxed,
)

_FIRST_BIN, _LOWEST_BIN = bin_of(5e-3), bin_of(1e-15)
_STORED = ("cut", "yield_ratio", "gap", "steps", "surveyed_at", "link_bytes")


class Sweep:
    def __init__(self, psi: Wavefunction) -> None:
        self.psi = psi
        self.levels: list[Level] = []
        self.cut = _FIRST_BIN
        """The bin from which the last determinants were added."""
        self.yield_ratio = 1.0
        """The energy that the last additions gave, over the sum of their scores."""
        self.gap: float | None = None
        """From the highest state that is followed to the next, once that has been dropped."""
        self.steps = 0
        self.surveyed_at: int | None = None
        """`steps` at the last level."""
        self.link_bytes = 0
        self.outside: Outside | None = None
        """The survey of c as it is now, if there is one."""
        self.is_full = False
        self._errors_at: tuple[Level | None, list[float]] = (None, [])
        self._relaxation: Relaxation | None = None
        self._patience = FIRST_PATIENCE
        self._is_out_of_room = False
        self._is_landing = False
        """The last additions should have reached the goal; a survey only has to confirm it."""
        self._survey_scale: float | None = None
        """The last survey's epsilon, unless the user's made it coarser than usual."""
        self._inside = 0.0
        """What the last scan found inside the support, over all states."""
        self._runners_up: Outside | None = None
        """The next best determinants, in case a step that should reach the target falls short."""

    def facts(self) -> dict[str, Any]:
        levels = [dataclasses.asdict(level) for level in self.levels]
        return {"levels": levels, "schedule": {name: getattr(self, name) for name in _STORED}}

    @staticmethod
    def resumed(psi: Wavefunction, facts: dict[str, Any]) -> "Sweep":
        sweep = Sweep(psi)
        sweep.levels = [Level(**level) for level in facts["levels"]]
        vars(sweep).update(facts["schedule"])
        return sweep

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
        if self._survey_scale is None or self._survey_scale > screening.trusted(tolerance):
            return False
        # Steps since then can be taken off the estimate, unless they have all but refuted it.
        is_standing = (4 * self.errors > self.surveyed_errors[: self.psi.states]).all()
        return self.outside is not None or (self.psi.size >= SMALL and bool(is_standing))

    def has_pt2(self, goal: Goal) -> bool:
        """Whether the last level is the correction that is asked for, of c as it is now."""
        if not goal.pt2 or self.surveyed_at != self.steps or self.levels[-1].screening is None:
            return False
        used, wanted = self.levels[-1].epsilon, screening.epsilon_for(self.psi, self.cut, goal)
        return used <= wanted if goal.pt2_epsilon is None else used == wanted

    def keep_states(self, count: int) -> None:
        self.gap = float(self.psi.energies[count] - self.psi.energies[count - 1])
        self.psi.keep_states(count)
        self._runners_up = None
        if self.outside is not None:
            self.outside = dataclasses.replace(self.outside, gain=self.outside.gain[:count])
        if self._relaxation is not None:
            self._relaxation.outside = self._relaxation.outside[:count]

    def advance(self, goal: Goal) -> None:
        """Makes one move."""
        if self._relaxation is not None and self._relax(goal, self._relaxation):
            return
        if self.outside is None and self._runners_up is not None and goal.energy is not None:
            self._grow(goal)
        elif self.outside is None and self.has_pt2(goal):  # which a restart need not pay for again
            self.outside = self._look_outside(screening.usual(self.cut), exact=False)
        elif self.outside is None:
            self.survey(goal)
        elif self.errors.max() <= goal.tolerance and not self.is_trusted(goal.tolerance):
            self.survey(goal, min(screening.trusted(goal.tolerance), screening.usual(self.cut)))
        else:
            self._grow(goal)

    def relax_and_survey(self, goal: Goal, outside: Floats, coarser: float = 1.0) -> None:
        """For a wavefunction that was made from one with `coarser` times as many coefficients."""
        self.cut += bins_for_growth(coarser)
        relaxation = Relaxation(outside)
        while self._relax(goal, relaxation):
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

    def _look_outside(self, epsilon: float, exact: bool) -> Outside:
        psi = self.psi
        self.link_bytes = psi.space.counts.link_bytes or self.link_bytes
        psi.shed()
        room = budget.capacity(psi, self.link_bytes) - psi.size
        factor = growth.largest(psi.size, self._is_landing and not exact)
        wanted, first_bin = growth.candidates(psi.size, factor), self.cut - bins_for_growth(factor)
        outside = survey(psi, epsilon, first_bin, max(0, min(wanted, room)), exact)
        ties = int(outside.histogram[outside.histogram > 0][-1:].sum())
        if wanted < ties <= room:  # a lattice model can have any number of equal scores
            outside = survey(psi, epsilon, first_bin, ties, exact)
        return outside

    def survey(self, goal: Goal, epsilon: float | None = None) -> None:
        psi = self.psi
        self.outside = self._relaxation = self._runners_up = None
        epsilon = screening.epsilon_for(psi, self.cut, goal) if epsilon is None else epsilon
        outside, inside = self._look_outside(epsilon, goal.pt2), psi.scan()[1]
        dropped = screening.dropped_energy(psi, epsilon)
        unscreened = np.maximum(np.abs(outside.gain - outside.coarse_gain), dropped)
        if self.levels and self.levels[-1].size == psi.size:
            self.levels.pop()
        self.levels.append(
            Level(
                psi.size,
                psi.energies.tolist(),
                outside.gain.tolist(),
                dropped.tolist(),
                inside.tolist(),
                self._slowness(goal).tolist(),
                unscreened.tolist() if goal.pt2 else None,
                epsilon,
                psi.leading_weights().tolist(),
            )
        )
        self.outside, self.surveyed_at, self._inside = outside, self.steps, float(inside.sum())
        self._survey_scale = epsilon if epsilon <= screening.usual(self.cut) else None

    def _need(self, goal: Goal) -> growth.Need:
        psi, tolerance, gain = self.psi, goal.tolerance, math.inf
        if goal.pt2:
            gain = growth.gain_to_uncertainty(self.levels, psi.states, tolerance)
        elif self.is_trusted(tolerance):
            gain = growth.gain_to_tolerance(self.errors, tolerance)
        if goal.energy is not None and psi.states == 1:
            gain = min(gain, psi.energies[0] - goal.energy)
        score = float(gain / self.yield_ratio - self._inside)
        if goal.pt2:
            return growth.Need(score, least_factor=growth.LEAST_PT2_GROWTH)
        return growth.Need(score, growth.factor_to_tolerance(self.levels, self.errors, tolerance))

    def _grow(self, goal: Goal) -> None:
        psi, outside, self._runners_up = self.psi, self.outside or self._runners_up, None
        assert outside is not None
        room = budget.capacity(psi, self.link_bytes, outside.keys.nbytes) - psi.size
        cut, is_last = growth.choose_cut(outside, psi.size, min(room, goal.steps), self._need(goal))
        if room < 0.03 * psi.size or outside.histogram[cut:].sum() > room:
            self._converge_inside(goal)
            return
        scores = total_score(outside.histogram, cut)
        left = max(1 - scores / max(float(np.abs(outside.gain).sum()), 1e-300), 0.1)
        self._relaxation = Relaxation(left * np.abs(outside.gain), self._patience)
        self.outside, self.is_full, self._is_out_of_room = None, False, False
        if scores:
            keys = psi.engine.team.join(outside.between(cut, BINS, psi).keys)
            self._is_landing = is_last and psi.size >= SMALL
            if goal.energy is not None and self._is_landing and room > 2 * len(keys):
                self._runners_up = outside.between(cut - BINS_PER_DOUBLING, cut, psi)
            del outside
            fresh = psi.add(keys)
            del keys
            psi.complete(fresh)
            del fresh
            before = psi.energies
            self.steps += psi.step(0 if psi.size < SMALL else cut)
            gained = (before - psi.energies).sum()
            self.yield_ratio = float(np.clip(gained / (scores + self._inside), 0.5, 3))
        self.cut = max(_LOWEST_BIN, min(cut, self.cut + 2 * BINS_PER_DOUBLING))

    def _converge_inside(self, goal: Goal) -> None:
        """The memory is full."""
        level, psi = self.levels[-1], self.psi
        negligible = np.abs(level.column("outside", psi.states)) / 20
        self.is_full = self._is_out_of_room or is_relaxed(
            level.column("inside", psi.states), negligible, self._slowness(goal), psi.size, goal
        )
        self._is_out_of_room = True
        if not self.is_full:
            self._relaxation, self.outside = Relaxation(negligible / 2), None

    def _slowness(self, goal: Goal) -> Floats:
        return estimate.slowness(self.psi.energies, self.gap, goal.tolerance)

    def _relax(self, goal: Goal, relaxation: Relaxation) -> bool:
        """Takes a step inside the support, if one is called for."""
        psi = self.psi
        histogram, inside = psi.scan()
        self._inside = float(inside.sum())
        missing = self.errors.max() - goal.tolerance if self._is_landing else math.inf
        if goal.energy is not None:
            missing = min(missing, psi.energies[0] - goal.energy)
        is_goal_inside = 0 < missing < inside[0] / 2
        outside = 0 * inside if is_goal_inside else relaxation.outside
        if is_relaxed(inside, outside, self._slowness(goal), psi.size, goal):
            return False
        if relaxation.steps >= relaxation.patience:
            self._patience = min(2 * self._patience, MOST_PATIENCE)
            return False
        self.steps += psi.step(relaxation.next_bin(histogram, psi.size, goal))
        return True
