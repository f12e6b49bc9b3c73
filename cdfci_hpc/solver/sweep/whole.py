"""A sector on all of its determinants: steps, a look at the spins, and when to stop.

With the gain G and the stiffness D of `Gradient`, v = G D is about the variance that close states
cause. A state with a share w, lower by d, makes v at least w d^2. So, for a gap of at least d,

    error = max(tail, 4 G, sqrt(v / w) if v > w d^2 else v / d)

where the tail is the energy that the last fifth of the steps gained. The constants were set by
hand, and `scripts/campaign.py` is their test.
"""

import dataclasses
import math
import time
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.state import stored_whole
from cdfci_hpc.solver.state.spin_parts import PURE, SpinPart, pure_states, spin_parts
from cdfci_hpc.solver.state.whole import WholeWavefunction
from cdfci_hpc.solver.sweep.estimate import WEAK, Level
from cdfci_hpc.solver.sweep.schedule import Schedule
from cdfci_hpc.solver.sweep.sector import Sector

_CYCLES, _SHARES, _GAPS = (6.7, 7.5, 9.0, 11.3), (-4, -3, -2, -0.6), (-4.5, -3.3, -3, -3)
"""Powers of ten. The cheaper a step is, the smaller a w and a d are worth allowing for."""
_GAP_IF_WEAK = 0.01
_EXHAUSTED, _MOST_STEPS = 1e-27, 5000
_FIRST_LOOK, _LOOK_CLOSELY, _LOOK_OTHERWISE = 2, 3, 10
"""Products before the first look at the spins, and between two. One costs up to half a step."""
_REGROWN = 1e-7
"""In <S^2>. A higher spin that lies lower grows from rounding, by up to a hundredfold a step."""
_MOST_DIAGONALISED, _COLUMNS_PER_STEP = 2500, 4
"""Coefficients, which take a few seconds; and what a step on so few costs, in plain products."""
_FADING = 1e-3
"""A part with less than this share, and less than at the last look, is on its way out."""


@dataclass(frozen=True)
class Course:
    energies: list[list[float]] = field(default_factory=list)
    """After each product."""
    parts: dict[str, list[float]] = field(default_factory=dict)
    """The energy and the weight of each spin's part, at the last look."""
    next_look: int = _FIRST_LOOK
    leaks: bool = False
    """Another spin lies below the sector's, and grows from rounding unless steps keep it out."""
    is_pure: bool = False
    """No step has been taken since the spins were made pure for a report."""
    step_seconds: float = 0.0
    is_diagonalised: bool = False
    spin: float | None = None
    """The S^2 - |Ms|(|Ms| + 1) that the sector is kept to, where each spin has a sector."""


def _allowed_for(psi: WholeWavefunction, powers: tuple[float, ...]) -> float:
    return float(10 ** np.interp(math.log10(psi.support.cycles), _CYCLES, powers))


def estimated_error(psi: WholeWavefunction, energies: list[list[float]]) -> Floats:
    seen, share, gap = psi.gradient(), _allowed_for(psi, _SHARES), _allowed_for(psi, _GAPS)
    gaps = np.where(seen.leading > 2 * WEAK, _GAP_IF_WEAK * gap / 10 ** _GAPS[-1], gap)
    variance = seen.gain * seen.stiffness
    hidden = np.where(variance > share * gaps**2, np.sqrt(variance / share), variance / gaps)
    earlier = energies[max(0, len(energies) - 1 - max(2, len(energies) // 5))]
    tail = np.minimum(np.array(earlier[: psi.states]) - psi.energies, np.sqrt(variance / share))
    return np.asarray(np.max([tail, 4 * seen.gain, hidden], axis=0))


class WholeSector(Sector):
    psi: WholeWavefunction
    is_whole = True

    def __init__(self, psi: WholeWavefunction, schedule: Schedule, course: Course | None = None):
        """Of the schedule, it uses the levels, the steps and the gap."""
        self.psi, self.schedule, self.course = psi, schedule, course or Course()

    def saved(self) -> Saved:
        own = stored_whole.saved(self.psi)
        facts = {"schedule": self.schedule.facts(), "course": dataclasses.asdict(self.course)}
        return Saved(own.facts | facts, own.arrays, own.parts)

    @staticmethod
    def restored(problem: Problem, saved: Saved) -> "WholeSector":
        schedule, course = Schedule.from_facts(saved.facts["schedule"]), saved.facts["course"]
        return WholeSector(stored_whole.restored(problem, saved), schedule, Course(**course))

    @property
    def spin(self) -> float | None:
        return 0.0 if self.psi.problem.state.multiplicity else self.course.spin

    @property
    def is_midway(self) -> bool:
        return self.psi.in_hand is not None

    @property
    def can_move(self) -> bool:
        return not (self._is_spent and self._is_settled)

    @property
    def _is_spent(self) -> bool:
        return max(self.levels[-1].inside) < _EXHAUSTED or len(self.course.energies) > _MOST_STEPS

    @property
    def _is_settled(self) -> bool:
        return self.course.is_pure and self.psi.is_exact and not self.is_midway

    @property
    def is_on_ladder(self) -> bool:
        """At the last look, the states still had parts of other spins."""
        weights = sorted(weight for _, weight in self.course.parts.values())
        return sum(weights[: -self.psi.states]) > _FADING

    @property
    def closing_seconds(self) -> float:
        return self.course.step_seconds / 3

    @property
    def stored_bytes(self) -> int:
        """Keys, c and b, with a direction and the sums of its product."""
        return 32 * self.psi.size + 32 * self.psi.values

    def is_trusted(self, tolerance: float) -> bool:
        return self._is_settled

    def drop_work_in_hand(self) -> None:
        self.psi.drop_momentum()
        self.psi.passes = {}
        if self.psi.in_hand and self.psi.in_hand.is_direction:
            self.psi.in_hand = None

    def _note(self, **changes: object) -> None:
        self.course = dataclasses.replace(self.course, **changes)  # type: ignore[arg-type]

    def _record(self) -> None:
        psi, seen = self.psi, self.psi.gradient()
        self._note(energies=[*self.course.energies, psi.energies.tolist()])
        none = [0.0] * psi.states
        level = Level(
            psi.size,
            psi.energies.tolist(),
            none,
            none,
            seen.gain.tolist(),
            [1.0] * psi.states,
            None,
            0.0,
            seen.leading.tolist(),
            error=estimated_error(psi, self.course.energies).tolist(),
            determinants=psi.determinants,
        )
        levels = (*(earlier for earlier in self.levels if earlier.size < psi.size), level)
        steps = self.schedule.steps + psi.size
        self.schedule = dataclasses.replace(self.schedule, levels=levels, steps=steps)

    def finish_move(self, is_kept: bool = True) -> None:
        if (held := self.psi.in_hand) is None:
            return
        began = time.monotonic() - held.product.seconds
        self.psi.finish(is_kept)
        self._record()
        if held.is_direction:
            self._note(step_seconds=time.monotonic() - began, is_pure=False)
        self.psi.engine.advances += 1

    def _is_ruled_out(self, part: SpinPart, ceiling: float) -> bool:
        energy, weight = self.course.parts.get(part.name, (math.inf, math.inf))
        if part.weight < min(weight, _FADING):
            return True
        fall, gain = abs(energy - part.energy), self.psi.gradient().gain.max() / part.weight
        to_gain = 2 * (fall / math.sqrt(_allowed_for(self.psi, _SHARES)) + gain)
        return bool(part.energy - to_gain > ceiling)

    def _purer(self, tolerance: float | None) -> Floats | None:
        """States of pure spin, if the spins are decided and the others' shares are in the way.
        With no tolerance, they are to be reported."""
        psi = self.psi
        if not psi.problem.hamiltonian.restricted:
            return None
        if self.spin is not None:
            excess = float(np.abs(psi.spin_excess() - self.spin).max())
            self._note(leaks=self.course.leaks or excess > _REGROWN)
            is_mixed = excess > (PURE if tolerance is None else _REGROWN)
            return psi.support.projected(psi.c, self.spin) if is_mixed else None
        parts, impurity = spin_parts(psi)
        chosen, others = parts[: psi.states], parts[psi.states :]
        is_worthwhile = impurity > PURE
        if tolerance is not None:
            gain = psi.energies.sum() - sum(part.energy for part in chosen)
            lately = sum(self.course.energies[-2][: psi.states]) - psi.energies.sum()
            ceiling = chosen[-1].energy - tolerance / 4
            is_decided = all(self._is_ruled_out(part, ceiling) for part in others)
            is_worthwhile = is_decided and impurity > _FADING and gain > 2 * lately
        left = chosen if is_worthwhile else parts
        self._note(parts={part.name: [part.energy, part.weight] for part in left})
        return pure_states(psi, chosen) if is_worthwhile else None

    def _begin_settling(self) -> None:
        psi = self.psi
        psi.drop_momentum()
        pure = self._purer(None)
        self._note(is_pure=True)
        if pure is not None or not psi.is_exact:
            psi.begin_anew(psi.c if pure is None else pure, is_exact=True)

    def settle(self) -> None:
        self.finish_move()
        if not self._is_settled:
            self._begin_settling()
            self.finish_move()

    def _is_worth_diagonalising(self) -> bool:
        """Among close states the steps can go on for long, so once they have cost as much."""
        psi = self.psi
        is_late = _COLUMNS_PER_STEP * len(self.course.energies) * psi.states > psi.size
        if self.course.is_diagonalised or psi.size > _MOST_DIAGONALISED or not is_late:
            return False
        return not psi.engine.team.highest(6 * 8 * psi.size**2 > psi.engine.free_memory())[0]

    def _begin_move(self, tolerance: float) -> None:
        course, pure = self.course, None
        if self._is_worth_diagonalising():
            self.psi.begin_anew(self.psi.lowest_exactly(self.spin), is_exact=True)
            self._note(is_diagonalised=True, is_pure=False)
            return
        if len(course.energies) >= course.next_look:
            pure = self._purer(tolerance)
            may_leak = self.spin is not None and not self.course.leaks
            pause = _LOOK_CLOSELY if self.is_on_ladder or may_leak else _LOOK_OTHERWISE
            self._note(next_look=len(course.energies) + pause)
        if pure is None:
            self.psi.begin_step(self.spin if course.leaks else None)
        else:
            self.psi.begin_anew(pure, is_exact=False)

    def advance(self, goal: Goal) -> None:
        is_there = self.errors[: goal.states].max() <= goal.tolerance
        if (self._is_spent or is_there) and not self._is_settled:
            self._begin_settling()
        else:
            self._begin_move(goal.tolerance)
        self.finish_move()

    def polish(self, tolerance: float, most_steps: int) -> bool:
        self.finish_move(is_kept=False)
        for _ in range(most_steps):
            if self.psi.gradient().gain.max() <= tolerance:
                return True
            self._begin_move(tolerance)
            self.finish_move(is_kept=False)
        return False
