"""nevpt2.h5: the place that a NEVPT2 has come to, while it is unfinished."""

import contextlib
from pathlib import Path
from typing import Any

from cdfci_hpc.runtime.task import Task
from cdfci_hpc.store import tasks
from cdfci_hpc.store.files import replacing
from cdfci_hpc.store.hdf5_read import Damaged, opened_tree
from cdfci_hpc.store.hdf5_write import write_tree
from cdfci_hpc.store.results import NEVPT2_PASSES
from cdfci_hpc.store.tree import Tree

_KIND = "cdfci-hpc NEVPT2"


def write_passes(folder: Path, source: Any, finished: list[Any], task: Task | None) -> None:
    """`source` tells the wavefunction and the accuracy that they are for."""
    part = Tree(tasks.progress_of(task), {"due": task.pending, **task.sums}) if task else None
    with replacing(folder / NEVPT2_PASSES) as scratch:
        tree = Tree({"source": source, "finished": finished}).with_parts(task=part)
        write_tree(scratch, _KIND, tree)


def read_passes(folder: Path, source: Any) -> tuple[list[Any], Task | None]:
    with (
        contextlib.suppress(FileNotFoundError, Damaged),
        opened_tree(folder / NEVPT2_PASSES, _KIND) as (_, tree),
    ):
        if tree.metadata["source"] == source:
            task = None
            if part := tree.parts.get("task"):
                task = tasks.with_progress(part.metadata, part.array("due"))
                task.sums = {name: part.array(name) for name in part.arrays if name != "due"}
            return tree.metadata["finished"], task
    return [], None
