"""A Hamiltonian or a checkpoint, read by one rank and passed to its team."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.commands.ranks.world import by_leader
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.solver.runtime.saved import Column, Saved
from cdfci_hpc.solver.runtime.team import Team


def shared_hamiltonian(h: Hamiltonian | None, team: Team) -> Hamiltonian:
    """The first rank's, with one copy of the two-electron integrals on each node."""
    if team.size == 1 and h is not None:
        return h
    empty = np.zeros((0, 0))
    outline, restricted = team.tell(
        (h and dataclasses.replace(h, two_body=(empty,) * 3), h and h.restricted)
    )
    assert outline is not None
    blocks = [team.shared_copy(h.two_body[n] if h else None) for n in range(1 if restricted else 3)]
    one_body = (outline.one_body[0], outline.one_body[0 if restricted else 1])
    return dataclasses.replace(
        outline, one_body=one_body, two_body=(blocks[0], blocks[len(blocks) // 2], blocks[-1])
    )


def _outline(tree: Saved) -> Saved:
    """Without the arrays' contents."""
    arrays = {
        name: Column(a.shape, a.dtype, list[Array]().__iter__) for name, a in tree.arrays.items()
    }
    return Saved(tree.facts, dict(arrays), {name: _outline(p) for name, p in tree.parts.items()})


def _passed_on(outline: Saved, own: Saved | None, team: Team) -> Saved:
    def column(name: str) -> Column:
        shape, dtype = outline.arrays[name].shape, outline.arrays[name].dtype

        def pieces() -> Iterator[Array]:
            source = own.pieces(name) if own else iter(())
            while (piece := by_leader(team, lambda: next(source, None))) is not None:
                yield piece

        def whole() -> Array:
            read = list[Array]()
            by_leader(team, lambda: read.append(own.array(name)) if own else None)
            return team.agree(read[0] if read else np.empty(shape, dtype))

        return Column(shape, dtype, pieces, whole)

    parts = {n: _passed_on(p, own and own.parts[n], team) for n, p in outline.parts.items()}
    return Saved(outline.facts, {name: column(name) for name in outline.arrays}, parts)


def shared_tree(tree: Saved | None, team: Team) -> Saved | None:
    """The first rank's, whose arrays reach the others as they are read."""
    if team.size == 1:
        return tree
    outline = team.tell(tree and _outline(tree))
    return outline and _passed_on(outline, tree, team)
