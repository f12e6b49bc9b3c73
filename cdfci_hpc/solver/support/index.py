"""A support as it is saved. Any team takes it up again, each member reading only a part.

The rows are stored member by member, as the team that saved them held them.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.solver.runtime.saved import Column, Portion, Saved, Summand
from cdfci_hpc.solver.support import budget
from cdfci_hpc.solver.support.owners import own_range, owners_of
from cdfci_hpc.solver.support.support import PIECE, Move, Support

Reader = Callable[[Saved, str], Array]
"""Gives this member's rows of a stored array that has one for each coefficient."""


def _pieces(rows: Callable[[int, int], Array], count: int) -> Callable[[], Iterator[Array]]:
    return lambda: (rows(first, first + PIECE) for first in range(0, count, PIECE))


def saved(support: Support) -> dict[str, Array | Column]:
    space, count = support.space, support.space.counts.strings

    def keys(first: int, end: int) -> Array:
        return space.keys(first, end, support.engine.threads)

    def partners(first: int, end: int) -> Array:
        return space.partners[first:end].copy()

    def column(kind: type[Column], rows: Callable[[int, int], Array], count: int) -> Column:
        return kind((count, *rows(0, 0).shape[1:]), rows(0, 0).dtype, _pieces(rows, count))

    return {
        "keys": column(Portion, keys, space.size),
        "partners": column(Portion, partners, space.size),
        "strings": column(Column, space.strings, count),
        "lengths": Summand.of(space.lengths),
    } | ({"holders": support.owners} if support.is_shared else {})


def _share_out(support: Support, part: Saved, lengths: Array) -> tuple[int, int, Array]:
    """Chooses the owners. Returns the range of rows that this member reads, and their partners."""
    engine, team, (size, states) = support.engine, support.team, part.arrays["c"].shape
    support.shares = support.cost(states, size).shares(
        engine, budget.rooms(engine, support.held_bytes), size
    )
    first, end = own_range(size, support.shares, team.rank)
    partners = part.rows("partners", first, end)
    weights = support.weights(lengths * (team.rank == 0), partners, np.zeros((0, 2), np.uint32))
    support.owners = owners_of(weights, support.shares)
    return first, end, partners


def restore(support: Support, part: Saved) -> Reader:
    engine, space, team = support.engine, support.space, support.team
    strings, lengths = part.array("strings"), part.array("lengths")
    engine.run(lambda control: space.add_strings(strings, control), len(strings))
    if not support.is_shared and "holders" not in part.arrays:
        move, partners = None, part.array("partners")
    else:
        holders = (
            part.array("holders") if "holders" in part.arrays else np.zeros(len(lengths), np.uint16)
        )
        first, end, partners = _share_out(support, part, lengths)
        stored_order = np.argsort(holders, kind="stable")
        ends = np.cumsum(lengths[stored_order]).clip(first, end)
        members = np.repeat(support.owners[stored_order], np.diff(ends, prepend=first))
        lengths = lengths * (support.owners == team.rank)
        move = Move(engine, members, holders, lengths)
        partners = move(partners)
    engine.briefly(lambda control: space.set_rows(lengths, partners, control))
    support.changed()
    return lambda saved, name: move(saved.rows(name, first, end)) if move else saved.array(name)
