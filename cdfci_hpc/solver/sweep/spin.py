"""When a higher spin gets in the way, and the penalty on S^2 that lifts it."""

from cdfci_hpc.solver.goal import Goal
from cdfci_hpc.solver.sweep.sector import Sweep

FIRST_PENALTY, _MOST_PENALTY = 0.03, 100.0
WATCHED_SIZES = range(1000, 200_000)
_CONTAMINATED, WRONG_SPIN = 0.02, 0.5
"""In <S^2>. Near a higher spin, a truncated c mixes with it and converges several times slower."""


def is_watched(sweep: Sweep) -> bool:
    psi = sweep.psi
    is_due = sweep.outside is not None and psi.size < WATCHED_SIZES.stop
    return is_due and psi.problem.hamiltonian.restricted


def higher_penalty(sweep: Sweep, wanted: int, tolerance: float) -> float | None:
    """For a multiplicity that the user has set, if the wanted states do not have it."""
    psi = sweep.psi
    excess, error = psi.spin_excess()[:wanted].max(), sweep.errors[:wanted].max()
    if psi.penalty:  # a support that is still far from complete mixes spins whatever the penalty
        is_mixed = excess > WRONG_SPIN and error <= max(tolerance, psi.penalty * excess / 2)
    else:
        is_settled = psi.size in WATCHED_SIZES or error <= tolerance
        is_mixed = excess > (_CONTAMINATED if is_settled else WRONG_SPIN)
    return max(FIRST_PENALTY, 4 * psi.penalty) if is_mixed and psi.penalty < _MOST_PENALTY else None


def cleaned(sweep: Sweep, goal: Goal) -> Sweep | None:
    """A lone state of any spin under a penalty, if it is of the lowest spin and contaminated."""
    psi = sweep.psi
    if psi.penalty or psi.states > 1 or psi.size not in WATCHED_SIZES:
        return None
    if not _CONTAMINATED < psi.spin_excess()[0] < 3 * WRONG_SPIN:
        return None
    clean = Sweep(psi.copy_of(slice(None), FIRST_PENALTY))
    clean.cut, clean.steps = sweep.cut, sweep.steps
    clean.gap = sweep.gap and sweep.gap + FIRST_PENALTY
    clean.relax_and_survey(goal, sweep.errors)
    return clean
