"""A run from a broken-symmetry start, whose limit is that of a pure spin."""

import dataclasses
import functools
import math
from dataclasses import dataclass, field

from cdfci_hpc.solver.cross_check.checked import UNCONFIRMED, CrossChecked
from cdfci_hpc.solver.driver.method import Method, Standing
from cdfci_hpc.solver.moments.findings import Findings
from cdfci_hpc.solver.moments.projection import Ladder, at_last_spin
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.spin import multiplicity_of, spin_square
from cdfci_hpc.solver.properties.describe import spin_of
from cdfci_hpc.solver.properties.moments import Moments, Pairing, Rung
from cdfci_hpc.solver.pt2.extrapolation import Estimate, if_known
from cdfci_hpc.solver.tuning import Extrapolation, Projection, Spin
from cdfci_hpc.units import WAVENUMBERS_PER_HARTREE


@dataclass
class SpinCourse:
    """How the spin has come back so far."""

    sizes: list[int] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)
    """<S^2> at each of those sizes."""
    sampled_at: float | None = None
    """The energy of the last of them."""
    tolerance: float = 0.0
    share: float = 1.0
    """Of that tolerance: what the broken-symmetry state is converging to."""

    @property
    def is_rising(self) -> bool:
        """Then a higher spin lies below the straight ladder, and may be the lowest."""
        grown = self.squares[sum(size < Extrapolation.SMALLEST_POINT for size in self.sizes) :]
        return bool(grown) and grown[-1] > min(grown) + Projection.RISEN


class SpinProjected(CrossChecked):
    def __init__(self, first: Method, findings: Findings) -> None:
        super().__init__(first)
        self.findings, self.course = findings, SpinCourse()

    @property
    def _is_full_ci(self) -> bool:
        return self.roots()[0].sector.is_exact

    def _ladder(self, own: Standing) -> Ladder | None:
        """Where the independent run has had its say on the limit, that stands."""
        findings, course, is_parallel = self.findings, self.course, self.findings.is_run_parallel
        if findings.far_end is None:
            return None
        unsure = findings.far_end.uncertainty + findings.spread(not is_parallel)
        far_end = dataclasses.replace(findings.far_end, uncertainty=unsure)
        broken = findings.trials[findings.best_broken]
        between = functools.partial(
            Ladder,
            highest=findings.highest,
            mixing=findings.mixing,
            own=broken.multiplicity,
            model=findings.spin_model,
            is_dimer=findings.is_dimer,
        )
        if is_parallel:
            return between(far_end, findings.far_square, self._own_limit(own))
        sampled = [broken.outcomes[-1].spin_square, *course.squares][-1]
        ladder = between(self._own_limit(own), sampled, far_end)
        if self._is_full_ci:
            return self._ladder_of_full_ci(ladder)
        if super().allowing_for_check(own).limits != own.limits:
            return ladder
        history = self.roots()[0].sector.history
        squares = dict(zip(course.sizes, course.squares, strict=True))
        steady = at_last_spin(history, squares, ladder.slope, self.problem.offset)
        if steady is None or steady.energy > own.energies[0]:  # the run has gone on since
            return ladder
        return dataclasses.replace(ladder, broken=self._with_spread(steady))

    @property
    def _known_square(self) -> float | None:
        excess = self.roots()[0].psi.known_spin_excess
        return None if excess is None else self.problem.lowest_spin_square + float(excess[0])

    def _ladder_of_full_ci(self, ladder: Ladder) -> Ladder:
        """Until its spin is computed, it may have regained any of it since the last sample."""
        if (square := self._known_square) is not None:
            return dataclasses.replace(ladder, square=square)
        unsure = ladder.broken.uncertainty + abs(ladder.slope) * ladder.square
        return dataclasses.replace(
            ladder, broken=dataclasses.replace(ladder.broken, uncertainty=unsure)
        )

    def _with_spread(self, limit: Estimate) -> Estimate:
        spread = 0.0 if self._is_full_ci else self.findings.spread(self.findings.is_run_parallel)
        return dataclasses.replace(limit, uncertainty=math.hypot(limit.uncertainty, spread))

    def _own_limit(self, own: Standing) -> Estimate:
        return self._with_spread(super().allowing_for_check(own).limits[0])

    def _pure_multiplicity(self) -> int | None:
        """That of a full CI whose state has the spin that is wanted, and needs no projection."""
        findings, (alpha, beta) = self.findings, self.problem.nelec
        if not self._is_full_ci or (square := self._known_square) is None:
            return None
        if alpha - beta >= findings.least:  # a lower spin is shut out
            return None
        found = round(multiplicity_of(square))
        is_wanted = found == findings.least or (found > findings.least and not findings.is_named)
        return found if is_wanted and abs(square - spin_square(found)) < Spin.NAMED else None

    def _named_rung(self, ladder: Ladder) -> Estimate:
        """Another ladder may have this spin anywhere down to the foot of this one."""
        limit = ladder.rung(self.findings.least)
        if self.findings.has_one_ladder or self.findings.least == ladder.highest:
            return limit
        foot = min(ladder.rung(n).energy for n in (ladder.own, ladder.highest))
        return dataclasses.replace(limit, uncertainty=max(limit.uncertainty, limit.energy - foot))

    def _lowest_rung(self, ladder: Ladder) -> tuple[Estimate, int | None]:
        """With no spin named. Another may yet turn out lower, and where there are several ladders,
        so may a spin just below the highest."""
        findings, own, highest = self.findings, ladder.own, ladder.highest
        spins = filter(ladder.has_rung, range(findings.least, highest + 1, 2))
        rungs = {n: ladder.rung(n) for n in spins}
        best = min(rungs, key=lambda n: (round(rungs[n].energy, 10), n != own))
        limit, far_end = rungs[best], rungs[min(rungs) if best == highest else highest]
        unsure = limit.energy - min(rung.lowest for rung in rungs.values())
        if best == highest and not findings.has_one_ladder:
            unsure += Projection.OF_BEND * (far_end.energy - limit.energy)
        shifts = {n: ladder.deviation(n)[0] - ladder.deviation(best)[0] for n in rungs}
        margins = {n: Projection.OF_DEVIATION * abs(shifts[n]) for n in rungs}
        is_apart = all(rungs[n].energy - limit.energy > margins[n] for n in rungs if n != best)
        is_simple = findings.has_one_ladder or (findings.is_half_filled and best < highest)
        is_decided = is_apart and limit.highest < far_end.lowest
        is_plain_dimer = findings.is_dimer and not findings.has_close_minima
        is_decided &= is_simple or (is_plain_dimer and best == findings.least)
        return dataclasses.replace(limit, uncertainty=unsure), best if is_decided else None

    def _limit(self, own: Standing) -> tuple[Estimate, int | None]:
        """With its multiplicity, if no other may be lower."""
        findings, ladder, pure = self.findings, self._ladder(own), self._pure_multiplicity()
        multiplicity: int | None = findings.least
        if ladder is None or (pure and findings.is_run_parallel):
            limit = self._own_limit(own)
        elif pure:
            impurity = abs(ladder.slope * (ladder.square - spin_square(pure)))
            limit = dataclasses.replace(
                ladder.broken, uncertainty=ladder.broken.uncertainty + impurity
            )
            multiplicity = pure
        elif findings.is_named or findings.least == findings.highest:
            limit = self._named_rung(ladder)
        else:
            limit, multiplicity = self._lowest_rung(ladder)
        if ladder and not pure and not findings.is_run_parallel and self.course.is_rising:
            unsure = math.hypot(limit.uncertainty, limit.energy - ladder.broken.energy)
            energy = limit.energy if findings.is_named else ladder.broken.energy
            limit = dataclasses.replace(limit, energy=energy, uncertainty=unsure)
            multiplicity = findings.least if findings.is_named else None
        unsure = limit.uncertainty
        if not self._is_full_ci:  # the race may have gone further than this run has as yet
            unsure = max(unsure, limit.energy - findings.lowest_estimate)
        return dataclasses.replace(limit, uncertainty=unsure), multiplicity

    def allowing_for_check(self, own: Standing) -> Standing:
        limit, own = self._limit(own)[0], super().allowing_for_check(own)
        error = max(own.errors[0], abs(own.energies[0] - limit.energy) + limit.uncertainty)
        return dataclasses.replace(own, errors=[error], limits=[limit])

    def _sample_spin(self) -> None:
        (root,), course = self.roots(), self.course
        if (energy := float(root.psi.energies[0])) != course.sampled_at:
            root.psi.spin_excess(is_checkpointed=True)
            square = spin_of(root.psi, root.column)[0]
            earlier = sum(size < root.psi.size for size in course.sizes)
            course.sizes[earlier:], course.squares[earlier:] = [root.psi.size], [square]
            course.sampled_at = energy
            self.problem.runtime.note_progress()

    def advance(self, goal: Goal) -> str | None:
        """The spin returns slowly, so the broken-symmetry state may have to go well beyond the
        tolerance before the projection is within it."""
        course, sector = self.course, self.roots()[0].sector
        if course.tolerance != goal.tolerance:
            course.tolerance, course.share = goal.tolerance, 1.0
        if sector.can_grow and sector.schedule.is_selected and not sector.is_midway:
            self._sample_spin()
            if course.share < 1 and self.standing().limits[0].uncertainty <= goal.tolerance:
                return self._status_within_tolerance
        tolerance = course.share * goal.tolerance
        if self.findings.has_one_ladder and self.findings.far_end:
            tolerance = min(tolerance, self.findings.for_coupling(goal.tolerance))
        tighter = dataclasses.replace(goal, tolerance=tolerance)
        if (status := super().advance(tighter)) is None:
            return None
        self._sample_spin()
        if status != "converged":
            return status
        if self.standing().limits[0].uncertainty <= goal.tolerance:
            return self._status_within_tolerance
        if course.share < Projection.TIGHTEST:
            return "stopped"
        course.share /= Projection.TIGHTER
        self.problem.runtime.note_progress()
        return None

    @property
    def _is_sure(self) -> bool:
        """With more sites or minima, the lowest state may lie on a ladder that was never seen. And
        in a full CI a higher spin can crowd out a lower one, so only the least is beyond doubt."""
        is_straight = self.findings.has_one_ladder and not self.course.is_rising
        return is_straight or self._pure_multiplicity() == self.findings.least

    @property
    def _status_within_tolerance(self) -> str:
        return "converged" if self._is_sure else "stopped"

    def warnings(self) -> list[str]:
        unsure = (
            "these moments have several ladders of spins, so the projection is an estimate that "
            "nothing confirms, and only a full CI of the lowest spin could be `converged`; publish "
            "it as an estimate, with its uncertainty"
        )
        found = super().warnings()
        return found if self._is_sure else [*(w for w in found if w != UNCONFIRMED), unsure]

    def moments(self) -> Moments:
        findings, own = self.findings, self.first.standing()
        order = sorted(findings.raced, key=lambda n: findings.trials[n].estimate)
        pairings = tuple(
            Pairing(
                tuple(alpha - beta for alpha, beta in trial.populations),
                tuple(alpha + beta for alpha, beta in trial.populations),
                trial.uhf_energy,
                trial.estimate,
                trial.outcomes[0].spin_square,
            )
            for trial in (findings.trials[n] for n in dict.fromkeys([findings.winner, *order]))
        )
        multiplicity, ladder = self._limit(own)[1], self._ladder(own)
        is_wide = ladder and spin_square(ladder.highest) - ladder.square > Projection.LEAST_WIDTH
        if ladder is None or not is_wide or not findings.is_dimer:
            return Moments(multiplicity, pairings)
        rungs = {n: ladder.rung(n) for n in range(ladder.own, ladder.highest + 1, 2)}
        return Moments(
            multiplicity,
            pairings,
            tuple(Rung(n, r.energy, if_known(r.uncertainty)) for n, r in rungs.items()),
            2 * WAVENUMBERS_PER_HARTREE * ladder.slope,
            if_known(2 * WAVENUMBERS_PER_HARTREE * ladder.slope_uncertainty),
        )
