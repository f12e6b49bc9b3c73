"""The energies of a stored wavefunction, recomputed from nothing but c and the integrals."""

import math

import numpy as np

from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.tables import Description, add_energies_from_nothing
from cdfci_hpc.solver.runtime.engine import BRIEF, Engine
from cdfci_hpc.solver.runtime.passes import Pass
from cdfci_hpc.solver.runtime.saved import Saved

_LEAST_BLOCK, _MOST_BLOCKS = 256, 1 << 20


def _sector_energies(
    h: Hamiltonian, sector: Saved, engine: Engine, passes: dict[str, Pass], name: str
) -> list[float]:
    keys, c, facts = sector.array("keys"), sector.array("c"), sector.facts
    if not (used := c.any(axis=1)).all():  # saved between a growth and its first step
        keys, c = keys[used], c[used]
    penalty = facts["spin_penalty"] if facts["energies_have_penalty"] else 0.0
    plain = Description(h, keys[0], np.array(h.symmetry.irreps), penalty)
    block = max(_LEAST_BLOCK, -(-len(c) // _MOST_BLOCKS))
    blocks = -(-len(c) // block)
    sums = {"parts": np.zeros((blocks, 2, c.shape[1]))}
    task = passes.setdefault(name, Pass("verification", np.ones(blocks, np.uint8), sums))
    parts = task.sums["parts"]

    def add(control: Control) -> None:
        add_energies_from_nothing(plain, facts["parity"], keys, c, block, task.due, parts, control)

    engine.run_pass(task, add, BRIEF, is_kept=True)
    return [math.fsum(energy) / math.fsum(norm) + h.ecore for energy, norm in parts.T]


def recomputed_energies(
    h: Hamiltonian, saved: Saved, engine: Engine, passes: dict[str, Pass] | None = None
) -> list[float]:
    """`passes` holds one for each sector that has been begun, and can be kept to carry on from."""
    passes, states = {} if passes is None else passes, saved.facts["states"]
    by_sector = {
        number: _sector_energies(h, saved.parts[f"sectors/{number}"], engine, passes, str(number))
        for number in dict.fromkeys(number for number, _ in states)
    }
    return [by_sector[number][column] for number, column in states]
