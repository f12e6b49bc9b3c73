"""Starts a search from the states of a nearby Hamiltonian, as each step of a CASSCF does."""

from collections.abc import Sequence

import numpy as np

from cdfci_hpc.arrays import unpack_keys
from cdfci_hpc.solver.method import Root
from cdfci_hpc.solver.problem import Problem
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.sector import Sweep


def _carried(problem: Problem, earlier: Sweep, columns: list[int]) -> Sweep | None:
    """None if the states do not lie in one of the sectors that are now allowed."""
    old = earlier.psi
    keys, c = old.space.keys(), old.c[:, columns]
    occupied = unpack_keys(keys, problem.hamiltonian.norb)
    irreps = problem.diagonal.irrep(occupied.reshape(len(keys), -1))
    irrep = int(irreps[np.abs(c[:, 0]).argmax()])
    keys, c = keys[irreps == irrep], c[irreps == irrep]
    is_allowed = any((seed.irrep, seed.parity) == (irrep, old.parity) for seed in problem.seeds)
    if not is_allowed or np.linalg.norm(c, axis=0).min() < 0.9:
        return None
    psi = Wavefunction(problem, irrep, old.parity, keys, old.penalty)
    psi.start_from(psi.placed(keys, c))
    sweep = Sweep(psi)
    sweep.cut, sweep.yield_ratio = earlier.cut, earlier.yield_ratio
    return sweep


def warm_search(problem: Problem, roots: Sequence[Root]) -> Search | None:
    old = roots[0].sweep.psi.problem
    is_alike = (old.nelec, old.hamiltonian.norb) == (problem.nelec, problem.hamiltonian.norb)
    if not is_alike or len(roots) != problem.state.count or old.state != problem.state:
        return None
    carried = [
        _carried(problem, sweep, [root.column for root in roots if root.sweep is sweep])
        for sweep in dict.fromkeys(root.sweep for root in roots)
    ]
    sweeps = [sweep for sweep in carried if sweep is not None]
    return Search(problem, sweeps) if len(sweeps) == len(carried) else None
