"""Near-exact electronic energies by coordinate descent full configuration interaction.

The names in `__all__` are the whole public interface; every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"
__all__ = [
    "CalculationError",
    "FCISolver",
    "Hamiltonian",
    "InputError",
    "Result",
    "load",
    "solve",
    "sqd_solver",
]

if TYPE_CHECKING:
    from cdfci_hpc.api import load, solve
    from cdfci_hpc.errors import CalculationError, InputError
    from cdfci_hpc.hamiltonian.public import Hamiltonian
    from cdfci_hpc.solver.active_space.fcisolver import FCISolver
    from cdfci_hpc.solver.properties.result import Result
    from cdfci_hpc.sqd import sqd_solver

# Loaded on first use, so that the command line can limit BLAS before numpy starts it.
_HOMES = {
    "CalculationError": "errors",
    "FCISolver": "solver.active_space.fcisolver",
    "Hamiltonian": "hamiltonian.public",
    "InputError": "errors",
    "Result": "solver.properties.result",
    "load": "api",
    "solve": "api",
    "sqd_solver": "sqd",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
