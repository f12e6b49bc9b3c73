"""A calculation as a checkpoint holds it."""

import numpy as np

from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.settings import OccupiedOrbitals, Settings
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import Calculation, Origin, restricted_kind
from cdfci_hpc.solver.cross_check.checked import CrossChecked
from cdfci_hpc.solver.driver.follow import FollowedSearch
from cdfci_hpc.solver.driver.given import FixedSearch
from cdfci_hpc.solver.driver.method import Method
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.problem.given import Given
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.store import methods, moments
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
        held_back=calculation.origin.is_held_back,
        gain_of_auto=calculation.lookout.gain_of_auto,
    )
    return tree


def is_choosing_orbitals(tree: Tree) -> bool:
    return "orbital_choice" in tree.parts or moments.is_racing(tree)


def restored(
    h: BaseHamiltonian, settings: Settings, runtime: Runtime, tree: Tree, given: Given | None = None
) -> Calculation:
    def restore(problem: Problem) -> Method:
        if findings:
            return moments.restored(problem, findings, tree)
        if is_choosing_orbitals(tree):
            return methods.restored_choice(problem, restricted_kind(settings), tree)
        if settings.state.follow:
            return FollowedSearch(problem, methods.restored_search(problem, tree).sectors, given)
        first: Method
        if "greedy" in tree.metadata:
            first = methods.restored_greedy(problem, tree, settings.solver.tolerance)
        else:
            kind = FixedSearch if given and not given.may_grow else Search
            first = methods.restored_search(problem, tree, kind)
        irreps = given.irreps_in(problem.diagonal) if given else None
        methods.restore_check(check := CrossChecked(first, irreps), tree)
        return check

    found, reference = tree.metadata, np.array(tree.metadata["reference"], np.uint64)
    start = found.get("start") and OccupiedOrbitals(*map(tuple, found["start"]))
    findings, is_frugal = moments.restored_findings(tree), found.get("frugal_orbitals", False)
    advice = found.get("held_back", False), found.get("gain_of_auto")
    origin = Origin(found["seconds"], start, is_frugal, reference, findings, *advice)
    return Calculation(h, settings, runtime, given, origin, restore)
