"""All that a calculation needs to carry on, in a form that can be written a piece at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats, Keys
from cdfci_hpc.solver.problem import Problem
from cdfci_hpc.solver.state import budget
from cdfci_hpc.solver.state.wavefunction import Wavefunction

Pieces = Callable[[], Iterator[tuple[Keys, Floats, Floats]]]
"""Keys, c and b."""


@dataclass(frozen=True)
class Part:
    """The determinants of one sector. `facts` is plain JSON."""

    facts: dict[str, Any]
    rows: int
    pieces: Pieces


@dataclass(frozen=True)
class Snapshot:
    facts: dict[str, Any]
    sectors: list[Part]
    outer: Part | None = None
    """The greedy method's entries of b outside the support."""


def sector_facts(psi: Wavefunction) -> dict[str, Any]:
    return {
        "irrep": psi.irrep,
        "parity": psi.parity,
        "spin_penalty": psi.penalty,
        "energies": psi.total_energies().tolist(),
    }


def gather(pieces: Pieces, rows: int, column: int) -> Any:
    """One of keys, c and b as a whole array, without a second copy."""
    whole, filled = None, 0
    for piece in pieces():
        if whole is None:
            whole = np.empty((rows, *piece[column].shape[1:]), piece[column].dtype)
        whole[filled : filled + len(piece[column])] = piece[column]
        filled += len(piece[column])
    assert whole is not None
    return whole


def restore(problem: Problem, part: Part, with_b: bool = True) -> Wavefunction:
    facts, states = part.facts, len(part.facts["energies"])
    problem.tables(facts["spin_penalty"])
    needed = part.rows * budget.bytes_per_coefficient(states)
    machine.check_room(needed, problem.engine.memory, f"the {part.rows:,} stored coefficients")
    keys = gather(part.pieces, part.rows, 0)
    psi = Wavefunction(problem, facts["irrep"], facts["parity"], keys, facts["spin_penalty"])
    del keys
    c, b = np.zeros((psi.size, states)), np.zeros((psi.size, states))
    for keys, c_rows, b_rows in part.pieces():
        psi.space.place(keys, (c_rows, b_rows), (c, b), problem.engine.control)
        problem.engine.poll()
    psi.start_from(c, b if with_b else None)
    return psi
