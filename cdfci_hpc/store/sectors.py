"""A sector as a checkpoint holds it: its wavefunction, and where it stands in its loop."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Array, Keys
from cdfci_hpc.solver.ci.full.wavefunction import FullWavefunction
from cdfci_hpc.solver.ci.selected.owners import own_range
from cdfci_hpc.solver.ci.selected.selection import Candidates, Selection
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.driver.full_sector import FullSector
from cdfci_hpc.solver.driver.schedule import Action, Phase, Schedule
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.driver.selected_sector import SelectedSector
from cdfci_hpc.solver.error_estimate import MacroIteration, with_errors
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.store import names, spaces, tasks, wavefunctions
from cdfci_hpc.store.tree import Column, PartialSum, Shard, Tree

_SLACK_PER_DRIFT = 1e-7
"""Hartree: the rounding of single precision, on the energy that a state's excitations give."""


def stored_history(history: Sequence[MacroIteration]) -> list[dict[str, Any]]:
    return [names.MACRO_ITERATION.stored(each) for each in history]


def restored_history(stored: list[dict[str, Any]]) -> tuple[MacroIteration, ...]:
    history = tuple(map(names.MACRO_ITERATION.restored, stored))
    return with_errors(history) if history and not history[-1].error else history


def _stored_action(action: Action | None) -> list[Any] | None:
    kinds = names.ACTIONS.items()
    return next(
        ([name, own.stored(action)] for name, own in kinds if own.kind is type(action)), None
    )


def stored_schedule(schedule: Schedule) -> dict[str, Any]:
    return names.SCHEDULE.stored(dataclasses.replace(schedule, history=())) | {
        "phase": names.name_of(schedule.phase, names.PHASES),
        "move": _stored_action(schedule.action),
        "began_with": _stored_action(schedule.began_with),
        "levels": stored_history(schedule.history),
    }


def restored_schedule(stored: dict[str, Any]) -> Schedule:
    tagged = (stored.get(name) for name in ("move", "began_with"))
    action, began_with = (tag and names.ACTIONS[tag[0]].restored(tag[1]) for tag in tagged)
    phase, history = names.PHASES[stored["phase"]], restored_history(stored["levels"])
    return names.SCHEDULE.restored(
        stored, phase=phase, action=action, began_with=began_with, history=history
    )


def _own_candidates(psi: SelectedWavefunction, tree: Tree) -> tuple[Keys, Array]:
    """They belong to no rank until they are added."""
    rows = own_range(tree.shape("bins")[0], psi.space.set.shares, psi.runtime.comm.rank)
    return tree.rows("keys", *rows), tree.rows("bins", *rows)


def stored_selection(selection: Selection) -> Tree:
    sums, (keys, bins) = selection.sums, selection.sums.selected()
    arrays: dict[str, Array | Column] = {
        "due": sums.pending,
        "histogram": PartialSum.of(sums.histogram),
        "gain": PartialSum.of(sums.pt2),
        "keys": Shard.of(keys),
        "bins": Shard.of(bins),
        "first_complete_bin": Shard.of(np.array([sums.first_complete_bin])),
    }
    request = {"request": names.SELECTION_REQUEST.stored(selection.request)}
    return Tree(tasks.progress_of(selection.task) | request, arrays)


def restored_selection(psi: SelectedWavefunction, tree: Tree, room: int) -> Selection:
    """`room` is for the determinants that this run's memory could add."""
    asked, comm = tree.metadata["request"], psi.runtime.comm
    request = names.SELECTION_REQUEST.restored(asked, capacity=min(asked["capacity"], room))
    selection = Selection(psi, request)
    sums, selection.task = (
        selection.sums,
        tasks.with_progress(tree.metadata, selection.sums.pending),
    )
    sums.first_complete_bin = int(tree.array("first_complete_bin").max())
    sums.pending[:] = tree.array("due")
    sums.histogram[:], sums.pt2[:] = (tree.partial_sum(n, comm) for n in ("histogram", "gain"))
    if comm.size > 1:
        sums.take(*_own_candidates(psi, tree))
        return selection
    bins, taken = tree.array("bins"), 0
    for keys in tree.pieces("keys"):
        sums.take(np.ascontiguousarray(keys), bins[taken : taken + len(keys)])
        taken += len(keys)
    return selection


def _add_selected(sector: SelectedSector, tree: Tree) -> None:
    sector.lap()
    tree.metadata["paces"] = [names.PACE.stored(pace) for pace in (sector.pace, sector.last_pace)]
    tree.metadata["link_bytes_each"] = sector.psi.space.set.link_bytes
    tree.arrays.update(spaces.stored_selected(sector.psi.space))
    if found := sector.candidates:
        own: dict[str, Array | Column] = {
            "keys": Shard.of(found.keys),
            "bins": Shard.of(found.bins),
        }
        own["histogram"] = found.histogram
        tree.parts["candidates"] = Tree({"first_bin": found.first_bin}, own)
    if sector.selection:
        tree.parts["survey"] = stored_selection(sector.selection)
    if sector.smaller:
        tree.parts["smaller"] = stored(sector.smaller)


def _restored_selected(problem: Problem, tree: Tree) -> SelectedSector:
    space, read = spaces.restored_selected(problem, tree)
    wavefunctions.restore(psi := SelectedWavefunction(space), tree, read)
    del read  # which may hold all keys
    sector = SelectedSector(psi, restored_schedule(tree.metadata["schedule"]))
    sector.pace, sector.last_pace = map(names.PACE.restored, tree.metadata["paces"])
    if sector.is_memory_full:  # this run may have more
        sector.schedule = sector.schedule.entering(Phase.SELECTED)
    elif found := tree.parts.get("candidates"):
        first_bin, histogram = found.metadata["first_bin"], found.array("histogram")
        sector.candidates = Candidates(first_bin, histogram, *_own_candidates(psi, found))
    if begun := tree.parts.get("survey"):
        sector.selection = restored_selection(psi, begun, sector.room_for_candidates())
    if smaller := tree.parts.get("smaller"):
        sector.smaller = _restored_selected(problem, smaller)
    return sector


def stored(sector: Sector) -> Tree:
    psi, tree = sector.psi, wavefunctions.stored(sector.psi)
    tree.metadata["schedule"] = stored_schedule(sector.schedule)
    match sector:
        case SelectedSector():
            _add_selected(sector, tree)
        case FullSector():
            slack = 0.0 if psi.is_exact else _SLACK_PER_DRIFT * psi.drift
            course = names.COURSE.stored(sector.course)
            tree.metadata.update(course=course, drift=psi.drift, energy_slack=slack)
            tree.arrays.update(spaces.stored_full(sector.psi.space))
    return tree


def restored(problem: Problem, tree: Tree) -> Sector:
    if "course" not in tree.metadata:
        return _restored_selected(problem, tree)
    space, read = spaces.restored_full(problem, tree)
    wavefunctions.restore(psi := FullWavefunction(space), tree, read)
    course = names.COURSE.restored(tree.metadata["course"])
    return FullSector(psi, restored_schedule(tree.metadata["schedule"]), course)
