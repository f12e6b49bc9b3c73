"""The determinants of a CI space as a checkpoint holds them.

The rows are stored rank by rank, as the ranks that saved them held them. Any number of ranks takes
them up again, each reading only a part.
"""

from collections.abc import Callable

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array
from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.ci.full import cost as full_cost
from cdfci_hpc.solver.ci.full.space import FullSpace
from cdfci_hpc.solver.ci.selected.cost import bytes_per_coefficient
from cdfci_hpc.solver.ci.selected.determinant_set import DeterminantSet, Redistribution
from cdfci_hpc.solver.ci.selected.owners import own_range, owners_of
from cdfci_hpc.solver.ci.selected.space import SelectedSpace
from cdfci_hpc.solver.ci.space import PIECE
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.store.tasks import RowReader
from cdfci_hpc.store.tree import Column, PartialSum, Shard, Tree


def _column(kind: type[Column], rows: Callable[[int, int], Array], count: int) -> Column:
    firsts, empty = range(0, count, PIECE), rows(0, 0)
    shape = (count, *empty.shape[1:])
    return kind(shape, empty.dtype, lambda: (rows(n, min(n + PIECE, count)) for n in firsts))


def stored_selected(space: SelectedSpace) -> dict[str, Array | Column]:
    index, budget = space.index, space.runtime.budget
    return {
        "keys": _column(Shard, lambda a, b: index.keys(a, b, budget.threads), index.size),
        "partners": _column(Shard, lambda a, b: index.minors[a:b].copy(), index.size),
        "strings": _column(Column, index.strings, index.counts.strings),
        "lengths": PartialSum.of(index.lengths),
    } | ({"holders": space.set.owners} if space.set.is_shared else {})


def stored_full(space: FullSpace) -> dict[str, Array | Column]:
    """The keys are there only for other readers."""
    return {"keys": _column(Shard, lambda a, b: space.keys(np.arange(a, b)), len(space.rows))}


def _check_room(problem: Problem, tree: Tree) -> None:
    comm, budget, (size, states) = problem.runtime.comm, problem.runtime.budget, tree.shape("c")
    problem.tables(tree.metadata["spin_penalty"])
    needed, what = size * bytes_per_coefficient(states), f"the {size:,} stored coefficients"
    if comm.size == 1:
        machine.check_room(needed, budget.memory, what)
    elif needed > (free := sum(comm.allgather(budget.free_memory()))):
        raise InputError(
            f"resources.memory: {comm.size} ranks have {free / 1e9:.3g} GB left in all, "
            f"and cannot hold {what}, which take {needed / 1e9:.3g} GB"
        )


def _restore_index(held: DeterminantSet, tree: Tree) -> RowReader:
    runtime, comm, (size, states) = held.runtime, held.comm, tree.shape("c")
    strings, lengths = tree.array("strings"), tree.array("lengths")
    runtime.run(lambda control: held.index.add_strings(strings, control), len(strings))
    if not held.is_shared and "holders" not in tree.arrays:
        runtime.briefly(held.index.set_rows, lengths, tree.array("partners"))
        held.changed()
        return Tree.array
    has_holders = "holders" in tree.arrays
    holders = tree.array("holders") if has_holders else np.zeros(len(lengths), np.uint16)
    held.shares = held.cost(states, size).shares(runtime, runtime.rooms(held.held_bytes), size)
    first, end = own_range(size, held.shares, comm.rank)
    minors = tree.rows("partners", first, end)
    weights = held.weights(lengths * (comm.rank == 0), minors, np.zeros((0, 2), np.uint32))
    held.owners, stored_order = owners_of(weights, held.shares), np.argsort(holders, kind="stable")
    ends = np.cumsum(lengths[stored_order]).clip(first, end)
    ranks = np.repeat(held.owners[stored_order], np.diff(ends, prepend=first))
    lengths = lengths * (held.owners == comm.rank)
    moved = Redistribution(runtime, ranks, holders, lengths)
    runtime.briefly(held.index.set_rows, lengths, moved(minors))
    held.changed()
    return lambda part, name: moved(part.rows(name, first, end))


def restored_selected(problem: Problem, tree: Tree) -> tuple[SelectedSpace, RowReader]:
    """Format 1 and `greedy` have only the keys, in any order."""
    _check_room(problem, tree)
    comm, metadata, has_index = problem.runtime.comm, tree.metadata, "strings" in tree.arrays
    rows = own_range(tree.shape("c")[0], np.full(comm.size, 1 / comm.size), comm.rank)
    keys = (
        np.zeros((0, *tree.shape("keys")[1:]), np.uint64) if has_index else tree.rows("keys", *rows)
    )
    sector = problem, metadata["irrep"], metadata["parity"]
    space = SelectedSpace(*sector, keys, metadata["spin_penalty"])
    space.set.link_bytes = metadata.get("link_bytes_each", 0.0)
    if has_index:
        return space, _restore_index(space.set, tree)
    return space, lambda part, name: space.scatter(keys, part.rows(name, *rows))


def restored_full(problem: Problem, tree: Tree) -> tuple[FullSpace, RowReader]:
    (size, states), runtime = tree.shape("c"), problem.runtime
    sector = problem, tree.metadata["irrep"], tree.metadata["parity"]
    needed, what = int(full_cost.peak_bytes(*sector, states)), f"the {size:,} stored coefficients"
    runtime.comm.on_every_rank(lambda: machine.check_room(needed, runtime.budget.memory, what))
    space = FullSpace(*sector)
    if runtime.comm.size == 1:
        return space, Tree.array
    return space, lambda part, name: part.rows(name, space.rows.start, space.rows.stop)
