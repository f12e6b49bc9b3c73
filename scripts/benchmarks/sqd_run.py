"""One subspace with one `sci_solver`. It is run by a Python that has that solver.

Usage: python sqd_run.py ours|addon|sbd FILE.npz STRINGS
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def _solver(name: str) -> Callable[..., Any]:
    """SBD gets the residual at which the addon's solver stops, and a basis that fits the memory."""
    if name == "ours":
        from cdfci_hpc import sqd_solver

        return sqd_solver
    if name == "addon":
        from qiskit_addon_sqd import fermion

        return functools.partial(fermion.solve_sci_batch, max_memory=16_000)
    from sbd import sbd_solver

    return functools.partial(sbd_solver.solve_sci_batch, sbd_config={"eps": 3e-5, "max_nb": 12})


def main() -> None:
    solver, given = _solver(sys.argv[1]), np.load(sys.argv[2])
    arguments = given["h1e"], given["eri"], len(given["h1e"]), tuple(given["nelec"].tolist())
    for count in (3, int(sys.argv[3])):  # the first call pays for the imports
        strings, began = np.sort(given["strings"][:count]), time.monotonic()
        (found,) = solver([(strings, strings)], *arguments)
    print("solved", time.monotonic() - began, found.energy, flush=True)


if __name__ == "__main__":
    main()
