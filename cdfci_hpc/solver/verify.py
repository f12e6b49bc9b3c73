"""The energies of a stored wavefunction, recomputed from nothing but c and the integrals."""

import functools

import numpy as np

from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.kernel.tables import energies_from_nothing
from cdfci_hpc.solver.runtime.engine import BRIEF, Engine
from cdfci_hpc.solver.state.snapshot import Snapshot, gather


def recomputed_energies(h: Hamiltonian, snapshot: Snapshot, engine: Engine) -> list[float]:
    by_sector = {}
    for number in {number for number, _ in snapshot.facts["states"]}:
        part = snapshot.sectors[number]
        keys, c = (gather(part.pieces, part.rows, column) for column in (0, 1))
        work = functools.partial(
            energies_from_nothing, h, np.array(h.symmetry.irreps), part.facts["parity"], keys, c
        )
        by_sector[number] = engine.run(work, BRIEF) + h.ecore
    return [float(by_sector[number][column]) for number, column in snapshot.facts["states"]]
