"""A broken-symmetry run as a checkpoint holds it: the race of its minima, and its spin so far."""

from typing import Any

import numpy as np

from cdfci_hpc.solver.moments.findings import Findings, Trial
from cdfci_hpc.solver.moments.projected import SpinProjected
from cdfci_hpc.solver.moments.race import Race
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.store import methods, names
from cdfci_hpc.store.tree import Tree


def _stored_trial(trial: Trial) -> dict[str, Any]:
    return names.TRIAL.stored(trial) | {"outcomes": [*map(names.OUTCOME.stored, trial.outcomes)]}


def _restored_trial(found: dict[str, Any]) -> Trial:
    return names.TRIAL.restored(found, outcomes=[*map(names.OUTCOME.restored, found["outcomes"])])


def _stored_findings(findings: Findings) -> dict[str, Any]:
    return names.FINDINGS.stored(findings) | {
        "trials": [*map(_stored_trial, findings.trials)],
        "far_end": findings.far_end and names.ESTIMATE.stored(findings.far_end),
    }


def restored_findings(tree: Tree) -> Findings | None:
    if "moments" not in tree.parts:
        return None
    found = tree.parts["moments"].metadata["findings"]
    trials = [*map(_restored_trial, found["trials"])]
    far_end = found["far_end"] and names.ESTIMATE.restored(found["far_end"])
    return names.FINDINGS.restored(found, trials=trials, far_end=far_end)


@methods.stored.register
def _stored_race(race: Race) -> Tree:
    arrays: dict[str, Any] = {"rotations": np.array(race.rotations), "projectors": race.projectors}
    now = names.ROUND.stored(race.round)
    now["phase"] = names.name_of(race.round.phase, names.RACE_PHASES)
    metadata = {"findings": _stored_findings(race.findings), "round": now}
    own = Tree(metadata, arrays | {"duals": race.duals})
    return methods.stored(race.optimizer or race.search).with_parts(moments=own)


@methods.stored.register
def _stored_projection(run: SpinProjected) -> Tree:
    own = {
        "findings": _stored_findings(run.findings),
        "course": names.SPIN_COURSE.stored(run.course),
    }
    return methods.stored_check(run).with_parts(moments=Tree(own))


def is_racing(tree: Tree) -> bool:
    return "moments" in tree.parts and "round" in tree.parts["moments"].metadata


def restored(problem: Problem, findings: Findings, tree: Tree) -> Race | SpinProjected:
    own = tree.parts["moments"]
    if not is_racing(tree):
        run = SpinProjected(methods.restored_search(problem, tree), findings)
        run.course = names.SPIN_COURSE.restored(own.metadata["course"])
        methods.restore_check(run, tree)
        return run
    found, optimizer = own.metadata["round"], None
    now = names.ROUND.restored(found, phase=names.RACE_PHASES[found["phase"]])
    if "orbital_choice" in tree.parts:
        optimizer = methods.restored_choice(problem, "optimized", tree)
    search = optimizer.search if optimizer else methods.restored_search(problem, tree)
    rotations, projectors, duals = map(own.array, ("rotations", "projectors", "duals"))
    return Race(findings, list(rotations), projectors, duals, now, search, optimizer)
