"""`solve` and `load`: one calculation from Python."""

import os
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from cdfci_hpc.errors import CalculationError, InputError
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.job.settings import Settings, Solver, State
from cdfci_hpc.job.validation import unknown_key, validate
from cdfci_hpc.solver.calculation import Calculation, chooses_orbitals
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.problem.given import Given, checked
from cdfci_hpc.solver.problem.problem import electrons_for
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


def _calculate(h: Hamiltonian, settings: Settings, engine: Engine, given: Given | None) -> Result:
    choice = None
    if chooses_orbitals(settings, None):
        trial = Calculation(h, settings, engine, for_orbitals=True)
        status = trial.run()
        if trial.chosen_orbitals is None:
            return conclude(trial, status, keeps_wavefunction=True)
        h, choice = trial.chosen_orbitals, trial.choice
        del trial
    calculation = Calculation(h, settings, engine, after=choice, given=given)
    return conclude(calculation, calculation.run(), keeps_wavefunction=True)


def _in_memory(h: Hamiltonian, settings: Settings, engine: Engine, given: Given | None) -> Result:
    if settings.solver.max_time is not None:
        engine.time_limit = engine.deadline = time.monotonic() + settings.solver.max_time
    try:
        return _calculate(h, settings, engine, given)
    except Stop as stop:
        if stop.status == "memory_limit":
            raise MemoryError from None
        raise CalculationError("max_time ran out before the calculation had begun") from None


def _in_folder(
    h: Hamiltonian, settings: Settings, engine: Engine, given: Given | None, folder: Path
) -> Result:
    from cdfci_hpc.commands import signals  # HDF5 is slow to import
    from cdfci_hpc.commands.point.given import GivenRun

    with signals.deferred():
        record = GivenRun(h, settings, given, folder, engine).run()
    if record is None:
        raise CalculationError(f"{folder}: interrupted before the calculation had begun")
    return load(folder)


def _folder(path: Any, name: str) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"{name}: expected the path of a folder, not {path!r}")
    return Path(path)


def _given(h: Hamiltonian, settings: Settings, start: Any, grow: bool) -> Given | None:
    if grow not in (True, False) or (start is None and not grow):
        raise InputError("grow: is True, or else False with the determinants as `start`")
    if start is None:
        return None
    if settings.orbitals != "canonical":
        raise InputError("start names orbitals that `orbitals` would change")
    if settings.solver.method != "sweep" or settings.state.determinant is not None:
        raise InputError("start needs the method sweep, and takes the place of `determinant`")
    return checked(start, h.norb, electrons_for(h, settings.state), grow)


def solve(
    hamiltonian: Hamiltonian,
    *,
    output: str | os.PathLike[str] | None = None,
    start: Iterable[Sequence[Any]] | None = None,
    grow: bool = True,
    **options: Any,
) -> Result:
    """Finds the lowest states of a Hamiltonian.

    The options are the keys of a job file's `state`, `solver` and `resources` sections, and
    `orbitals`: for example `solve(h, multiplicity=1, tolerance=1e-5, memory="8 GB")`.
    With `output` the run is saved in that folder, and the same call resumes it.
    `start` has determinants to begin from, and with `grow=False` to keep to.
    Raises `InputError` for options that cannot be used.
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise InputError("solve takes a Hamiltonian: see from_fcidump, from_pyscf and from_arrays")
    settings = settings_from(options)
    if settings.orbitals == "casscf":
        raise InputError(
            "orbitals: casscf needs a job file; in Python, give FCISolver to PySCF's CASSCF"
        )
    given = _given(hamiltonian, settings, start, grow)
    asked = hamiltonian, settings, engine_for(settings.resources), given
    with blas_threads(1):
        result = (
            _in_memory(*asked) if output is None else _in_folder(*asked, _folder(output, "output"))
        )
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    return result


def load(folder: str | os.PathLike[str]) -> Result:
    """The result in the folder of a run, or of one point of a scan."""
    from cdfci_hpc.store.loading import load_result

    return load_result(_folder(folder, "load"))
