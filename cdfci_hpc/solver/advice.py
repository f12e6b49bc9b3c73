"""What a long run should hear in its first minute: that it cannot end, or could be much faster."""

import dataclasses
import math
import operator
import time
from collections.abc import Sequence

from cdfci_hpc import figures
from cdfci_hpc.arrays import unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.job.settings import Settings, State
from cdfci_hpc.runtime.interrupts import Stop, Supervisor
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci.largest import largest_rows
from cdfci_hpc.solver.cross_check.basis import has_room, mean_density_of_largest
from cdfci_hpc.solver.driver.method import Method, Root
from cdfci_hpc.solver.error_estimate import Correlation, History
from cdfci_hpc.solver.forecasting import confirming_roots, forecast_of
from cdfci_hpc.solver.orbitals import payoff
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.orbitals.plan import length_in_trials
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.properties.forecast import Forecast
from cdfci_hpc.solver.tuning import Diagonalisation, Forecasting, OrbitalTrials


def _rounded_up(tolerance: float) -> str:
    unit = 10.0 ** math.floor(math.log10(tolerance))
    return f"{math.ceil(tolerance / unit) * unit:.0e}"


def _out_of_reach(forecast: Forecast, settings: Settings) -> str | None:
    """Only well beyond what the forecast may be wrong by."""
    solver, reachable = settings.solver, Forecasting.MODEST * forecast.with_pt2.reachable
    if forecast.memory_bytes < Forecasting.HOPELESS * forecast.budget_bytes:
        return None
    remedy = f"solver.tolerance: {_rounded_up(reachable)}"
    if not solver.pt2:
        is_enough = reachable <= solver.tolerance
        remedy = "solver.pt2: true" + ("" if is_enough else f" and {remedy}")
    return (
        f"this run cannot reach its tolerance of {solver.tolerance:g}, which would take about "
        f"{figures.count(forecast.determinants)} determinants and "
        f"{figures.size(forecast.memory_bytes)}; "
        f"in {figures.size(forecast.budget_bytes)}, set {remedy}"
    )


class _Onlooker(Supervisor):
    """Passes on the progress and the signals, for work that is never saved."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor

    def tick(self) -> None:
        self._supervisor.tick()

    def is_interrupted(self) -> bool:
        return self._supervisor.is_interrupted()


def _gain_of_auto(root: Root) -> float:
    """The factor in determinants, or 1 where it is small or cannot be had. Rank 0 makes the trial
    apart from the calculation, which it leaves as it is."""
    psi, problem, runtime = root.psi, root.psi.problem, root.psi.runtime
    h, leading = problem.hamiltonian, largest_rows(psi, root.column, 1)[0]
    if not has_room(problem, Kind.BROKEN):
        return 1.0
    density = mean_density_of_largest(problem, [root])
    density = (density + density[::-1]) / 2 if h.restricted else density
    occupied = None if root.correlation is Correlation.STRONG else unpack_keys(leading, h.norb)[0]

    def trial() -> float:
        own = Runtime(runtime.budget.threads, runtime.budget.memory, warn=lambda _: None)
        limit = time.monotonic() + OrbitalTrials.ADVICE_OF_TIME * runtime.interrupts.seconds_left
        energy = float(psi.energies[root.column]) + problem.offset
        try:
            with own.interrupts.supervised(_Onlooker(runtime.interrupts.supervisor), limit):
                other = payoff.trial_problem(h, problem.state, density, occupied, own)
                return payoff.determinants_saved(other, energy, psi.determinants) if other else 1.0
        except (Stop, InputError, MemoryError):
            return 1.0

    return runtime.comm.on_rank_zero(trial)


def _faster_with_auto(gain: float) -> str | None:
    if gain < OrbitalTrials.WORTH_SAYING:
        return None
    return (
        f"`orbitals: auto` would make this run about {figures.rounded(round(gain))} times faster: "
        "a trial reached the same energy with that many times fewer determinants; "
        "set it, and start afresh"
    )


def _held_back(state: State) -> str:
    remedy = (
        "give localised orbitals of your own" if state.multiplicity else "set state.multiplicity"
    )
    return (
        "another state could not be ruled out, so the orbitals keep the symmetry, without which "
        "localised ones may be several times faster; "
        f"if you know the state, {remedy}, and start afresh"
    )


class Lookout:
    """Keeps a run's forecast, and the warnings that should not wait for its end."""

    def __init__(self, settings: Settings, is_held_back: bool, gain_of_auto: float | None) -> None:
        self._settings, self._is_held_back, self.gain_of_auto = settings, is_held_back, gain_of_auto
        self.forecast: Forecast | None = None
        self._seen: Sequence[History] = []
        self._out_of_reach: str | None = None
        self._is_told = False
        """Then that warning stays as it was given."""

    @property
    def is_young(self) -> bool:
        """Whether its forecast, if any, is from too small a space to show the trend."""
        return max((h[-1].size for h in self._seen if h), default=0) < Forecasting.YOUNG_SIZE

    def warnings(self, status: str | None = None) -> list[str]:
        """For a run that goes on, or that has ended in this way."""
        is_due = self._is_told if status is None else status not in ("converged", "memory_limit")
        found = (
            self._out_of_reach if is_due else None,
            _faster_with_auto(self.gain_of_auto or 1.0),
            _held_back(self._settings.state) if self._is_held_back else None,
        )
        return [warning for warning in found if warning]

    def _may_gain_by_auto(self, roots: list[Root], goal: Goal) -> bool:
        settings, sector = self._settings, roots[0].sector
        is_free = settings.orbitals == "canonical" and not settings.state.determinant
        if not is_free or self.gain_of_auto is not None or roots[1:] or not sector.can_grow:
            return False
        length = length_in_trials(
            roots, dataclasses.replace(goal, seconds=math.inf, updates=math.inf)
        )
        return length > OrbitalTrials.LONG_RUN and not sector.may_switch(goal)

    def update(self, method: Method, goal: Goal, seconds: float) -> None:
        """All ranks call this together. It works only after a wanted state's macro-iteration."""
        self._is_told |= self._out_of_reach is not None and seconds > Forecasting.RIPE_SECONDS
        roots = method.roots()
        histories = [root.sector.history for root in roots + confirming_roots(method)]
        is_seen = len(histories) == len(self._seen) and all(
            map(operator.is_, histories, self._seen)
        )
        if is_seen or min(root.psi.size for root in roots) < Diagonalisation.SMALL:
            return
        self._seen, self.forecast = histories, forecast_of(method, goal, seconds)
        if self.forecast is None:
            return
        if (size := max(history[-1].size for history in histories)) < Forecasting.TELLING_SIZE:
            return
        if goal.energy is None and not self._is_told:
            self._out_of_reach = _out_of_reach(self.forecast, self._settings)
            self._is_told = size > Forecasting.RIPE_SIZE and self._out_of_reach is not None
        if self._may_gain_by_auto(roots, goal):
            self.gain_of_auto = _gain_of_auto(roots[0])
