"""When a higher spin gets in the way, and the penalty on S^2 that lifts it."""

from cdfci_hpc.solver.sweep.schedule import Phase, Relax, Schedule
from cdfci_hpc.solver.sweep.selected import SelectedSector

FIRST_PENALTY, _MOST_PENALTY = 0.03, 100.0
WATCHED_SIZES = range(1000, 200_000)
_CONTAMINATED, WRONG_SPIN = 0.02, 0.5
"""In <S^2>. Near a higher spin, a truncated c mixes with it and converges several times slower."""


def is_watched(sector: SelectedSector) -> bool:
    psi = sector.psi
    is_due = sector.schedule.is_surveyed and psi.size < WATCHED_SIZES.stop
    return is_due and psi.problem.hamiltonian.restricted


def higher_penalty(sector: SelectedSector, wanted: int, tolerance: float) -> float | None:
    """For a multiplicity that the user has set, if the wanted states do not have it."""
    psi = sector.psi
    excess, error = psi.spin_excess()[:wanted].max(), sector.errors[:wanted].max()
    if psi.penalty:  # a support that is still far from complete mixes spins whatever the penalty
        is_mixed = excess > WRONG_SPIN and error <= max(tolerance, psi.penalty * excess / 2)
    else:
        is_settled = psi.size in WATCHED_SIZES or error <= tolerance
        is_mixed = excess > (_CONTAMINATED if is_settled else WRONG_SPIN)
    return max(FIRST_PENALTY, 4 * psi.penalty) if is_mixed and psi.penalty < _MOST_PENALTY else None


def cleaned(sector: SelectedSector) -> SelectedSector | None:
    """A lone state of any spin under a penalty, if it is of the lowest spin and contaminated."""
    psi = sector.psi
    if psi.penalty or psi.states > 1 or psi.size not in WATCHED_SIZES:
        return None
    if not _CONTAMINATED < psi.spin_excess()[0] < 3 * WRONG_SPIN:
        return None
    old = sector.schedule
    schedule = Schedule(
        Phase.RELAXING,
        began_with=Relax(sector.errors.tolist()),
        cut=old.cut,
        gap=old.gap and old.gap + FIRST_PENALTY,
        steps=old.steps,
    )
    return SelectedSector(psi.copy_of(FIRST_PENALTY), schedule)
