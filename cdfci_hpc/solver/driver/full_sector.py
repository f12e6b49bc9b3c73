"""A sector in its full CI space: LOBPCG iterations, its spins, and when to stop.

With the internal second-order energy G and the stiffness D of `FullResidual`, v = G D is about the
variance that close states cause. A state with a weight w in c, lower by d, makes v at least w d^2.
So, for a gap of at least d,

    error = max(tail, 4 G, sqrt(v / w) if v > w d^2 else v / d)

where the tail is the energy that the last fifth of the iterations gained.
"""

import dataclasses
import functools
import math
import time
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.ci import lobpcg
from cdfci_hpc.solver.ci.full import cost, spin, starts
from cdfci_hpc.solver.ci.full.space import FullResidual, FullSpace
from cdfci_hpc.solver.ci.full.wavefunction import FullWavefunction
from cdfci_hpc.solver.driver.schedule import Schedule
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.error_estimate import Correlation, MacroIteration
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.pt2 import report
from cdfci_hpc.solver.tuning import Competition, Diagonalisation, FullCIError, Spin

EXHAUSTED = 1e-27
"""An internal second-order energy that is all rounding."""
_OF_ITS_SPIN = 1e-2
"""A state whose <S^2> is this close to an eigenvalue has that spin."""


@dataclass
class Course:
    """How a full CI has gone so far."""

    energies: list[list[float]] = field(default_factory=list)
    """After each product."""
    parts: dict[str, list[float]] = field(default_factory=dict)
    """The energy and the weight of each spin's part, at the last analysis."""
    next_analysis: int = Spin.FIRST_CHECK
    leaks: bool = False
    """Another spin lies below the sector's, and grows from rounding unless it is projected out."""
    is_pure: bool = False
    """There has been no iteration since the spins were made pure for a report."""
    iteration_seconds: float = 0.0
    is_diagonalised: bool = False
    """Densely."""
    spin: float | None = None
    """The S^2 - |Ms|(|Ms| + 1) that the sector is kept to, where each spin has a sector."""


def _allowed_for(cycles: float, logarithms: tuple[float, ...]) -> float:
    return float(10 ** np.interp(math.log10(cycles), FullCIError.LOG_CYCLES, logarithms))


def estimated_error(residual: FullResidual, energies: list[list[float]], cycles: float) -> Floats:
    """`energies` are those after each product, and `cycles` the cost of one."""
    weight, gap = (_allowed_for(cycles, x) for x in (FullCIError.LOG_WEIGHTS, FullCIError.LOG_GAPS))
    is_weak = [Correlation.of(leading) is Correlation.WEAK for leading in residual.leading]
    gaps = np.where(is_weak, FullCIError.GAP_IF_WEAK * gap / 10 ** FullCIError.LOG_GAPS[-1], gap)
    variance = residual.pt2 * residual.stiffness
    hidden = np.where(variance > weight * gaps**2, np.sqrt(variance / weight), variance / gaps)
    earlier = energies[max(0, len(energies) - 1 - max(2, len(energies) // 5))]
    tail = np.minimum(np.array(earlier[: len(gaps)]) - energies[-1], np.sqrt(variance / weight))
    return np.asarray(np.max([tail, 4 * residual.pt2, hidden], axis=0))


class FullSector(Sector):
    psi: FullWavefunction
    may_hide_spins = True

    def __init__(self, psi: FullWavefunction, schedule: Schedule, course: Course) -> None:
        """Of the schedule, it uses the history, the updates and the gap."""
        self.psi, self.schedule, self.course = psi, schedule, course

    @staticmethod
    def starting_from(space: FullSpace, x: Floats, course: Course) -> "FullSector":
        sector = FullSector(FullWavefunction(space), Schedule(), course)
        lobpcg.begin_restart(sector.psi, np.ascontiguousarray(x), is_exact=False)
        sector.finish_action(is_checkpointed=False)
        return sector

    def moved_to(self, problem: Problem, c: Floats) -> Sector | None:
        is_allowed = any((s.irrep, s.spin_flip) == self.symmetry for s in problem.seeds)
        irreps = {each.hamiltonian.symmetry.irreps for each in (problem, self.psi.problem)}
        if not is_allowed or len(irreps) > 1:
            return None
        course = Course(next_analysis=Spin.FIRST_WARM_CHECK)
        return FullSector.starting_from(FullSpace(problem, *self.symmetry), c, course)

    @property
    def _spin(self) -> float | None:
        return 0.0 if self.psi.problem.state.multiplicity else self.course.spin

    @property
    def is_midway(self) -> bool:
        return self.psi.update is not None

    @property
    def _is_spent(self) -> bool:
        is_late = len(self.course.energies) > FullCIError.MOST_ITERATIONS
        return is_late or max(self.history[-1].internal) < EXHAUSTED

    @property
    def _is_settled(self) -> bool:
        return self.course.is_pure and self.psi.is_exact and not self.is_midway

    @property
    def _is_on_ladder(self) -> bool:
        """At the last analysis, the states still had parts of other spins."""
        weights = sorted(weight for _, weight in self.course.parts.values())
        return sum(weights[: -self.psi.states]) > Spin.FADING

    @property
    def can_advance(self) -> bool:
        return not (self._is_spent and self._is_settled)

    def is_trusted(self, tolerance: float) -> bool:
        return self._is_settled

    @property
    def closing_seconds(self) -> float:
        return self.course.iteration_seconds / 3

    @property
    def stored_bytes(self) -> int:
        """Keys, c and b, with a direction and the sums of its product."""
        return 32 * self.psi.size * (1 + self.psi.states)

    @property
    def expected_gain(self) -> float:
        return self.history[-1].internal[0]

    def is_ahead_of(self, competitor: Sector, error: float) -> bool:
        """One that may switch starts from this one's next spin, and so waits until that is pure."""
        if not competitor.can_grow:
            return super().is_ahead_of(competitor, error)
        return not self._is_on_ladder and Competition.AHEAD_OF_SWITCH * self.errors[0] < error

    def ladder_start(self, space: FullSpace) -> Floats | None:
        return starts.ladder_neighbour(self.psi, space) if len(self.course.energies) > 1 else None

    def pt2(self, column: int, energy: float, tolerance: float) -> report.PT2:
        return report.of_full_ci(self.psi.space, energy, float(self.errors[column]))

    def finish_action(self, is_checkpointed: bool = True) -> None:
        psi, course = self.psi, self.course
        if (update := psi.update) is None:
            return
        began = time.monotonic() - update.product.seconds
        lobpcg.finish(psi, is_checkpointed)
        course.energies.append(energies := psi.energies.tolist())
        zeros, residual = [0.0] * psi.states, psi.residual
        now = MacroIteration(
            *(psi.size, energies, zeros, zeros, residual.pt2.tolist(), [1.0] * psi.states),
            *(None, 0.0, residual.leading.tolist()),
            error=estimated_error(residual, course.energies, psi.space.cycles).tolist(),
            determinants=psi.determinants,
        )
        history = (*(earlier for earlier in self.history if earlier.size < psi.size), now)
        updates = self.schedule.updates + psi.size
        self.schedule = dataclasses.replace(self.schedule, history=history, updates=updates)
        if update.is_direction:
            course.iteration_seconds, course.is_pure = time.monotonic() - began, False
        psi.runtime.note_progress()

    def _is_ruled_out(self, part: spin.SpinPart, ceiling: float) -> bool:
        energy, weight = self.course.parts.get(part.name, (math.inf, math.inf))
        if part.weight < min(weight, Spin.FADING):
            return True
        fall, gain = abs(energy - part.energy), self.psi.residual.pt2.max() / part.weight
        hidden_weight = _allowed_for(self.psi.space.cycles, FullCIError.LOG_WEIGHTS)
        return bool(part.energy - 2 * (fall / math.sqrt(hidden_weight) + gain) > ceiling)

    def _purer(self, tolerance: float | None) -> Floats | None:
        """States of pure spin, if the spins are decided and the others' weights are in the way.
        With no tolerance, they are to be reported."""
        psi = self.psi
        if not psi.problem.hamiltonian.restricted:
            return None
        if self._spin is not None:
            excess = float(np.abs(psi.spin_excess() - self._spin).max())
            self.course.leaks |= excess > Spin.REGROWN
            is_mixed = excess > (spin.PURE if tolerance is None else Spin.REGROWN)
            return spin.projected(psi.space, psi.c, self._spin) if is_mixed else None
        parts, impurity = spin.spin_parts(psi)
        chosen, others = parts[: psi.states], parts[psi.states :]
        is_worthwhile = impurity > spin.PURE
        if tolerance is not None:
            gain = psi.energies.sum() - sum(part.energy for part in chosen)
            lately = sum(self.course.energies[-2][: psi.states]) - psi.energies.sum()
            ceiling = chosen[-1].energy - tolerance / 4
            is_decided = all(self._is_ruled_out(part, ceiling) for part in others)
            is_worthwhile = is_decided and impurity > Spin.FADING and gain > 2 * lately
        left = chosen if is_worthwhile else parts
        self.course.parts = {part.name: [part.energy, part.weight] for part in left}
        return spin.pure_states(psi, chosen) if is_worthwhile else None

    def _begin_settling(self) -> None:
        """Pure spins, and a product in double precision."""
        self.psi.drop_previous_direction()
        pure, self.course.is_pure = self._purer(None), True
        if pure is not None or not self.psi.is_exact:
            lobpcg.begin_restart(self.psi, self.psi.c if pure is None else pure, is_exact=True)

    def settle(self) -> None:
        self.finish_action()
        if not self._is_settled:
            self._begin_settling()
            self.finish_action()

    def _is_worth_diagonalising(self) -> bool:
        """Among close states the iterations can go on for long, so once they have cost as much."""
        psi, course = self.psi, self.course
        is_late = Diagonalisation.DENSE_COLUMNS * len(course.energies) * psi.states > psi.size
        if course.is_diagonalised or psi.size > Diagonalisation.DENSE_SIZE or not is_late:
            return False
        return not psi.runtime.comm.any(6 * 8 * psi.size**2 > psi.runtime.budget.free_memory())

    def _begin_action(self, tolerance: float) -> None:
        psi, course, pure = self.psi, self.course, None
        if self._is_worth_diagonalising():
            exact = starts.lowest_exactly(psi.space, psi.states, self._spin)
            lobpcg.begin_restart(psi, exact, is_exact=True)
            course.is_diagonalised, course.is_pure = True, False
            return
        project = None
        if course.leaks and self._spin is not None:
            project = functools.partial(spin.projected, psi.space, excess=self._spin)
        if len(course.energies) >= course.next_analysis:
            pure = self._purer(tolerance)
            is_open = self._is_on_ladder or (self._spin is not None and not course.leaks)
            pause = Spin.CHECK_OFTEN if is_open else Spin.CHECK_RARELY
            course.next_analysis = len(course.energies) + pause
        if pure is None:
            lobpcg.begin_iteration(psi, project=project)
        else:
            lobpcg.begin_restart(psi, pure, is_exact=False)

    def advance(self, goal: Goal) -> None:
        is_there = self.errors[: goal.states].max() <= goal.tolerance
        if (self._is_spent or is_there) and not self._is_settled:
            self._begin_settling()
        else:
            self._begin_action(goal.tolerance)
        self.finish_action()

    def polish(self, tolerance: float, most_iterations: int) -> bool:
        self.finish_action(is_checkpointed=False)
        for _ in range(most_iterations):
            if self.psi.residual.pt2.max() <= tolerance:
                return True
            self._begin_action(tolerance)
            self.finish_action(is_checkpointed=False)
        return False

    def undecided_spins(self, ceiling: float) -> dict[float, int]:
        """The higher a spin, the fewer close states it has, and the sooner it converges. In one
        vector it can thus crowd out a lower spin that would have ended below it, and leave no trace
        in the residual. So where one has come out low, it and all lower spins are in doubt."""
        psi, spins = self.psi, spin.spin_excesses(self.psi.space)
        is_free = self._spin is None and psi.problem.hamiltonian.restricted and len(spins) > 1
        if not is_free or self.is_midway:
            return {}
        is_near = psi.energies < ceiling + Spin.WITHIN_REACH
        highest = psi.spin_excess()[is_near].max() if is_near.any() else 0.0
        if highest < spins[0] + Spin.CROWDED_OUT * (spins[1] - spins[0]):
            return {}
        counts = {
            excess: min(psi.states, available)
            for excess, below in zip(spins, [-1.0, *spins], strict=False)
            if below + _OF_ITS_SPIN < highest
            and (available := psi.problem.states_of_spin(psi.irrep, excess))
        }
        return counts if len(counts) > 1 else {}

    def _start_of_spin(self, excess: float, count: int) -> Floats:
        """The states of this spin that are known, and noise for the rest."""
        distance, c = np.abs(self.psi.spin_excess() - excess), self.psi.c
        columns = np.argsort(distance, kind="stable")[:count]
        x, is_known = np.ascontiguousarray(c[:, columns]), distance[columns] < _OF_ITS_SPIN
        starts.add_noise(self.psi.space, x, 1.0, evenly=0.1)
        x[:, is_known] = c[:, columns[is_known]]
        return spin.projected(self.psi.space, x, excess)

    def by_spin(self, spins: dict[float, int]) -> list["FullSector"]:
        self.psi.drop_previous_direction()
        if not cost.fits(self.psi.problem, *self.symmetry, sum(spins.values())):
            return []
        return [
            FullSector.starting_from(self.psi.space, self._start_of_spin(s, count), Course(spin=s))
            for s, count in spins.items()
        ]
