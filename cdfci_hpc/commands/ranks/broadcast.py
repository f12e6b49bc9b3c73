"""A Hamiltonian or a checkpoint, read by one rank and passed to its team."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Floats, Keys
from cdfci_hpc.commands.ranks.world import by_leader
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.solver.runtime.team import Team
from cdfci_hpc.solver.state.snapshot import Part, Snapshot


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


def shared_snapshot(snapshot: Snapshot | None, team: Team) -> Snapshot | None:
    """The first rank's, whose pieces reach the others as they are read."""
    if team.size == 1:
        return snapshot
    outline = team.tell(
        None
        if snapshot is None
        else (snapshot.facts, [(p.facts, p.rows) for p in snapshot.sectors])
    )
    if outline is None:
        return None

    def part(number: int) -> Part:
        def pieces() -> Iterator[tuple[Keys, Floats, Floats]]:
            source = snapshot.sectors[number].pieces() if snapshot else iter(())
            while (piece := by_leader(team, lambda: next(source, None))) is not None:
                yield piece

        return Part(*outline[1][number], pieces)

    return Snapshot(outline[0], [part(number) for number in range(len(outline[1]))])
