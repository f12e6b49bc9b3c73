"""A task as a checkpoint holds it, part way or finished."""

from collections.abc import Callable
from typing import Any

from cdfci_hpc.arrays import Array
from cdfci_hpc.runtime.communicator import Communicator
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.store.names import TASK_SUMS, TASK_TITLES, name_of
from cdfci_hpc.store.tree import Column, PartialSum, Shard, Tree

RowReader = Callable[[Tree, str], Array]
"""Gives this rank's rows of a stored array that has one for each coefficient."""


def progress_of(task: Task) -> dict[str, Any]:
    name = name_of(task.name, TASK_TITLES)
    return {"name": name, "fraction": task.fraction, "seconds": task.seconds}


def with_progress(metadata: dict[str, Any], pending: Array) -> Task:
    task = Task(TASK_TITLES[metadata["name"]], is_checkpointed=True, pending=pending)
    task.fraction, task.seconds = metadata["fraction"], metadata["seconds"]
    return task


def stored(task: Task, has_flags_by_row: bool) -> Tree:
    """A selected space has flags for each row, and a full one for blocks that all ranks know."""
    cursor = {"ranges": task.ranges} if has_flags_by_row else {"column": task.column}
    arrays: dict[str, Array | Column] = {
        name_of(name, TASK_SUMS): total if task.is_finished else PartialSum.of(total)
        for name, total in task.sums.items()
    }
    if not has_flags_by_row:
        arrays["due"] = task.pending
    elif not task.is_finished:
        arrays["due"] = Shard.of(task.pending)
    if task.y is not None and not task.is_finished:
        arrays["y"] = Shard.of(task.y)
    return Tree(progress_of(task) | cursor | {"is_finished": task.is_finished}, arrays)


def restored(tree: Tree, read: RowReader, comm: Communicator) -> Task:
    metadata, task = tree.metadata, with_progress(tree.metadata, Task("").pending)
    task.is_finished, task.column = metadata["is_finished"], metadata.get("column", 0)
    task.ranges = [list(strings) for strings in metadata.get("ranges", ())]
    if "due" in tree.arrays:
        task.pending = read(tree, "due") if "ranges" in metadata else tree.array("due")
    task.y = read(tree, "y") if "y" in tree.arrays else None
    for name in sorted(tree.arrays.keys() & TASK_SUMS):
        total = tree.array(name) if task.is_finished else tree.partial_sum(name, comm)
        task.sums[TASK_SUMS[name]] = total
    return task
