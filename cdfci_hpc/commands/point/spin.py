"""The spin that a molecule's SCF is made for, where the job names none."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable
from typing import Any

from cdfci_hpc.errors import CalculationError, InputError
from cdfci_hpc.hamiltonian import terms
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.active import ActiveChoice
from cdfci_hpc.job.geometry.atoms import nuclear_charge
from cdfci_hpc.job.points import Point
from cdfci_hpc.job.schema import Job
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.driver.spin_survey import close_multiplicities, least_multiplicity
from cdfci_hpc.solver.tuning import SpinRace

_METALS = range(21, 30), range(39, 48), range(57, 80), range(89, 104)
"""The nuclear charges of the elements that can have an open d or f shell."""


def _is_chosen_anew(job: Job) -> bool:
    """Whether each spin's SCF would give an active space of its own."""
    choice = job.molecule and job.molecule.active
    return isinstance(choice, ActiveChoice) and bool(choice.avas or choice.natural)


def is_spin_free(job: Job) -> bool:
    """Whether the SCF may follow the state. Several states share the SCF of the lowest spin."""
    state, molecule = job.state, job.molecule
    is_pinned = state.multiplicity or state.determinant or state.count > 1
    has_own_orbitals = job.orbitals in ("casscf", "broken_symmetry")
    if molecule and isinstance(molecule.active, ActiveChoice) and not _is_chosen_anew(job):
        return False
    return molecule is not None and not (is_pinned or molecule.occupations or has_own_orbitals)


def _mean_fields(scf: Callable[[int], Any], multiplicities: Iterable[int]) -> dict[int, Any]:
    found = {}
    for multiplicity in multiplicities:
        with contextlib.suppress(CalculationError, InputError):  # then it is no candidate
            found[multiplicity] = mf = scf(multiplicity)
            mf._eri = None  # each would hold its own
    return found


def _raced(h: BaseHamiltonian, job: Job, spins: range, runtime: Runtime) -> int:
    quiet = Runtime(runtime.budget.threads, runtime.budget.memory, warn=lambda _: None)
    deadline = time.monotonic() + SpinRace.OF_TIME * runtime.interrupts.seconds_left
    try:
        return least_multiplicity(h, job.state, spins, quiet, deadline)
    except InputError:  # no memory for it, or a spin lacks the named irrep
        return spins[0]


def _worth_trying(point: Point, h: BaseHamiltonian | None, lowest: int) -> list[int]:
    """The empty d orbitals of a low spin are so diffuse that they hide a metal's high spins.
    Several metals have a ladder of spins, which is no matter for a short race."""
    is_term = point.job.state.irrep and terms.parse(point.job.state.irrep)
    size = math.prod(math.comb(h.norb, n) for n in h.nelec) if h else math.inf
    metals = sum(nuclear_charge(name) in row for name, _ in point.atoms for row in _METALS)
    is_chosen = _is_chosen_anew(point.job)
    if is_term or (size < SpinRace.SMALLEST_SPACE and not is_chosen) or metals > 1:
        return []
    assert point.job.molecule is not None
    has_metal = metals and (is_chosen or not point.job.molecule.active)
    of_a_metal = range(lowest + 2, SpinRace.HIGHEST_OF_METAL + 1, 2) if has_metal else ()
    return sorted({*of_a_metal, *[lowest + 2] * is_chosen, *(close_multiplicities(h) if h else ())})


def for_lowest_spin(
    point: Point,
    lowest: int,
    scf: Callable[[int], Any],
    integrals: Callable[[Any], BaseHamiltonian],
    runtime: Runtime,
) -> BaseHamiltonian:
    """From the SCF of the lowest multiplicity that a short race of the spins leaves possible.

    The race is in the orbitals of the lowest mean field. Correlation favours low spins, so it needs
    no higher ones. But a window of orbitals favours the spin that it was made for, and stays.
    """
    job, fields, h, failure = point.job, dict[int, Any](), None, None
    assert job.molecule is not None
    try:
        fields[lowest] = scf(lowest)
        h = integrals(fields[lowest])
    except CalculationError as error:  # as a metal's closed shell may
        failure = error
    higher, least = _worth_trying(point, h, lowest), lowest
    if h and higher and job.molecule.active and not _is_chosen_anew(job):
        least = _raced(h, job, range(lowest, higher[-1] + 1, 2), runtime)
        fields |= _mean_fields(scf, [least] * (least > lowest))
    elif higher:
        fields |= _mean_fields(scf, higher)
        if (best := min(fields, key=lambda n: fields[n].e_tot, default=lowest)) > lowest:
            own = integrals(fields[best])
            if (least := _raced(own, job, range(lowest, best + 1, 2), runtime)) == best:
                return own
            del own
    if least > lowest and least in fields:
        return integrals(fields[least])
    if h is None:
        assert failure is not None
        raise failure
    return h
