"""A broken-symmetry run as a checkpoint holds it: the race of its minima, and its spin so far."""

from typing import Any

import numpy as np

from cdfci_hpc.solver.moments.findings import Findings
from cdfci_hpc.solver.moments.projected import SpinProjected
from cdfci_hpc.solver.moments.race import Race
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.store import methods, names
from cdfci_hpc.store.tree import Tree


def _stored_findings(findings: Findings) -> dict[str, Any]:
    return names.FINDINGS.stored(findings) | {
        "trials": [names.TRIAL.stored(trial) for trial in findings.trials],
        "high_spin": findings.high_spin and names.ESTIMATE.stored(findings.high_spin),
    }


def restored_findings(tree: Tree) -> Findings | None:
    if "moments" not in tree.parts:
        return None
    found = tree.parts["moments"].metadata["findings"]
    trials = [names.TRIAL.restored(trial) for trial in found["trials"]]
    high_spin = found["high_spin"] and names.ESTIMATE.restored(found["high_spin"])
    return names.FINDINGS.restored(found, trials=trials, high_spin=high_spin)


@methods.stored.register
def _stored_race(race: Race) -> Tree:
    arrays: dict[str, Any] = {"rotations": np.array(race.rotations), "projectors": race.projectors}
    own = Tree({"findings": _stored_findings(race.findings), "trial": race.now}, arrays)
    return methods.stored(race.optimizer or race.search).with_parts(moments=own)


@methods.stored.register
def _stored_projection(run: SpinProjected) -> Tree:
    own = {
        "findings": _stored_findings(run.findings),
        "course": names.SPIN_COURSE.stored(run.course),
    }
    return methods.stored_check(run).with_parts(moments=Tree(own))


def is_racing(tree: Tree) -> bool:
    return "moments" in tree.parts and "trial" in tree.parts["moments"].metadata


def restored(problem: Problem, findings: Findings, tree: Tree) -> Race | SpinProjected:
    own = tree.parts["moments"]
    if not is_racing(tree):
        run = SpinProjected(methods.restored_search(problem, tree), findings)
        run.course = names.SPIN_COURSE.restored(own.metadata["course"])
        methods.restore_check(run, tree)
        return run
    arrays = list(own.array("rotations")), own.array("projectors")
    race = Race(findings, *arrays, own.metadata["trial"])
    if "orbital_choice" in tree.parts:
        race.optimizer = methods.restored_choice(problem, "optimized", tree)
    race.search = (
        race.optimizer.search if race.optimizer else methods.restored_search(problem, tree)
    )
    return race
