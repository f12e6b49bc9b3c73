"""A calculation as a checkpoint holds it."""

import numpy as np

from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.settings import OccupiedOrbitals, Settings
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import Calculation, Origin
from cdfci_hpc.solver.driver.given import FixedSearch
from cdfci_hpc.solver.driver.method import Method
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.problem.given import Given
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.store import methods
from cdfci_hpc.store.tree import Tree


def stored(calculation: Calculation) -> Tree:
    """With this rank's shards of the arrays. It can be made from within a task."""
    tree, start = methods.stored(calculation.method), calculation.origin.start
    tree.metadata.update(
        seconds=calculation.seconds,
        iterations=calculation.method.standing().updates,
        reference=calculation.problem.reference.tolist(),
        nelec=list(calculation.problem.nelec),
        start=start and [start.alpha, start.beta],
        frugal_orbitals=calculation.origin.has_frugal_orbitals,
    )
    return tree


def is_choosing_orbitals(tree: Tree) -> bool:
    return "orbital_choice" in tree.parts


def restored(
    h: BaseHamiltonian, settings: Settings, runtime: Runtime, tree: Tree, given: Given | None = None
) -> Calculation:
    def restore(problem: Problem) -> Method:
        if is_choosing_orbitals(tree):
            return methods.restored_choice(problem, settings.orbitals, tree)
        first: Method
        if "greedy" in tree.metadata:
            first = methods.restored_greedy(problem, tree, settings.solver.tolerance)
        else:
            kind = FixedSearch if given and not given.may_grow else Search
            first = methods.restored_search(problem, tree, kind)
        irreps = given.irreps_in(problem.diagonal) if given else None
        return methods.restored_check(first, irreps, tree)

    found, reference = tree.metadata, np.array(tree.metadata["reference"], np.uint64)
    start = found.get("start") and OccupiedOrbitals(*map(tuple, found["start"]))
    origin = Origin(found["seconds"], start, found.get("frugal_orbitals", False), reference)
    return Calculation(h, settings, runtime, given, origin, restore)
