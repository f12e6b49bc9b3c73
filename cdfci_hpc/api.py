"""`solve` and `load`: one calculation from Python."""

import functools
import math
import os
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from cdfci_hpc.errors import CalculationError, InputError
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.settings import Settings, Solver, State
from cdfci_hpc.job.validation import unknown_key, validate
from cdfci_hpc.runtime.interrupts import Stop, Supervisor
from cdfci_hpc.runtime.runtime import Runtime, blas_threads, runtime_for
from cdfci_hpc.solver.calculation import Calculation, carry_out
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.problem.given import Given, checked
from cdfci_hpc.solver.problem.problem import electrons_for
from cdfci_hpc.solver.properties.result import Result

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


class _Warner:
    """Gives each warning once, and the early ones while the run goes on."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, texts: Iterable[str]) -> None:
        for text in texts:
            if text not in self._given:
                self._given.add(text)
                warnings.warn(text, stacklevel=3)


def _in_memory(
    h: BaseHamiltonian, settings: Settings, runtime: Runtime, given: Given | None, warn: _Warner
) -> Result:
    time_limit = time.monotonic() + (settings.solver.max_time or math.inf)
    begin = functools.partial(Calculation, h, settings, runtime, given)
    finish = functools.partial(conclude, keeps_wavefunction=True)

    def run(calculation: Calculation) -> str:
        return calculation.run(lambda: warn(calculation.lookout.warnings()))

    try:
        with runtime.interrupts.supervised(Supervisor(), time_limit):
            return carry_out(begin, settings, runtime, finish, run)
    except Stop as stop:
        if stop.status == "memory_limit":
            raise MemoryError from None
        raise CalculationError("max_time ran out before the calculation had begun") from None


def _in_folder(
    h: BaseHamiltonian,
    settings: Settings,
    runtime: Runtime,
    given: Given | None,
    warn: _Warner,
    folder: Path,
) -> Result:
    from cdfci_hpc.commands import signals  # HDF5 is slow to import
    from cdfci_hpc.commands.point.given import GivenRun

    with signals.deferred():
        record = GivenRun(
            h, settings, given, folder, runtime, lambda now: warn(now.warnings if now else ())
        ).run()
    if record is None:
        raise CalculationError(f"{folder}: interrupted before the calculation had begun")
    return load(folder)


def _folder(path: Any, name: str) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"{name}: expected the path of a folder, not {path!r}")
    return Path(path)


def _given(h: BaseHamiltonian, settings: Settings, start: Any, grow: bool) -> Given | None:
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
    hamiltonian: BaseHamiltonian,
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
    if not isinstance(hamiltonian, BaseHamiltonian):
        raise InputError("solve takes a Hamiltonian: see from_fcidump, from_pyscf and from_arrays")
    settings = settings_from(options)
    if settings.orbitals == "casscf":
        raise InputError(
            "orbitals: casscf needs a job file; in Python, give FCISolver to PySCF's CASSCF"
        )
    given = _given(hamiltonian, settings, start, grow)
    asked = hamiltonian, settings, runtime_for(settings.resources), given, (warn := _Warner())
    with blas_threads(1):
        result = (
            _in_memory(*asked) if output is None else _in_folder(*asked, _folder(output, "output"))
        )
    warn(result.warnings)
    return result


def load(folder: str | os.PathLike[str]) -> Result:
    """The result in the folder of a run, or of one point of a scan."""
    from cdfci_hpc.store.loading import load_result

    return load_result(_folder(folder, "load"))
