"""What a long run should hear in its first minute: that it cannot end, or could be much faster."""

import math
import time

from cdfci_hpc import figures
from cdfci_hpc.arrays import unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.job.settings import Settings
from cdfci_hpc.runtime.interrupts import Stop, Supervisor
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci.largest import largest_rows
from cdfci_hpc.solver.cross_check.basis import has_room, mean_density_of_largest
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.orbitals import payoff
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.properties.forecast import Forecast
from cdfci_hpc.solver.tuning import Forecasting, OrbitalTrials

HELD_BACK = (
    "another state may lie as low as the one that is being solved, so `auto` kept the symmetry, "
    "without which localised orbitals could be several times faster; if you know the state, set "
    "state.irrep and state.multiplicity, and start afresh"
)


def _rounded_up(tolerance: float) -> str:
    unit = 10.0 ** math.floor(math.log10(tolerance))
    return f"{math.ceil(tolerance / unit) * unit:.0e}"


def out_of_reach(forecast: Forecast, settings: Settings) -> str | None:
    """Only well beyond what the forecast may be wrong by."""
    solver, with_pt2 = settings.solver, forecast.with_pt2
    if forecast.memory_bytes < Forecasting.HOPELESS * forecast.budget_bytes:
        return None
    remedy = f"solver.tolerance: {_rounded_up(with_pt2.reachable)}"
    if not solver.pt2:
        is_enough = with_pt2.reachable <= solver.tolerance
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


def gain_of_auto(root: Root) -> float:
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


def faster_with_auto(gain: float) -> str | None:
    if gain < OrbitalTrials.WORTH_SAYING:
        return None
    return (
        f"`orbitals: auto` would make this run about {figures.rounded(round(gain))} times faster: "
        "a trial reached the same energy with that many times fewer determinants; "
        "set it, and start afresh"
    )
