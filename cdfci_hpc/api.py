"""`solve`: one calculation from Python."""

import time
import warnings
from dataclasses import fields
from typing import Any

from cdfci_hpc.errors import CalculationError, InputError
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.job.settings import Settings, Solver, State
from cdfci_hpc.job.validation import unknown_key, validate
from cdfci_hpc.solver.calculation import Calculation, chooses_orbitals
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.properties.result import Result
from cdfci_hpc.solver.runtime.engine import Engine, Stop
from cdfci_hpc.solver.runtime.resources import blas_threads, engine_for

_SECTION_OF = (
    {field.name: "state" for field in fields(State)}
    | {field.name: "solver" for field in fields(Solver)}
    | dict.fromkeys(("memory", "threads"), "resources")
)


def settings_from(options: dict[str, Any]) -> Settings:
    sections: dict[str, Any] = {}
    for name, value in options.items():
        if name == "orbitals":
            sections[name] = value
        elif name in _SECTION_OF:
            sections.setdefault(_SECTION_OF[name], {})[name] = value
        else:
            raise unknown_key((name,), [(known,) for known in (*_SECTION_OF, "orbitals")])
    return validate(Settings, sections)


def _calculate(h: Hamiltonian, settings: Settings, engine: Engine) -> Result:
    choice = None
    if chooses_orbitals(settings, None):
        trial = Calculation(h, settings, engine, for_orbitals=True)
        status = trial.run()
        if trial.chosen_orbitals is None:
            return conclude(trial, status)
        h, choice = trial.chosen_orbitals, trial.choice
        del trial
    calculation = Calculation(h, settings, engine, after=choice)
    return conclude(calculation, calculation.run())


def solve(hamiltonian: Hamiltonian, **options: Any) -> Result:
    """Finds the lowest states of a Hamiltonian.

    The options are the keys of a job file's `state`, `solver` and `resources` sections, and
    `orbitals`: for example `solve(h, multiplicity=1, tolerance=1e-5, memory="8 GB")`.
    Raises `InputError` for options that cannot be used.
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise InputError("solve takes a Hamiltonian: see from_fcidump, from_pyscf and from_arrays")
    settings = settings_from(options)
    if settings.orbitals == "casscf":
        raise InputError(
            "orbitals: casscf needs a job file; in Python, give FCISolver to PySCF's CASSCF"
        )
    engine = engine_for(settings.resources)
    if settings.solver.max_time is not None:
        engine.time_limit = engine.deadline = time.monotonic() + settings.solver.max_time
    with blas_threads(1):
        try:
            result = _calculate(hamiltonian, settings, engine)
        except Stop as stop:
            if stop.status == "memory_limit":
                raise MemoryError from None
            raise CalculationError("max_time ran out before the calculation had begun") from None
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    return result
