"""Reads a FCIDUMP's integrals in one layout, and works out their permutational symmetry."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.fcidump.blocks import Conflict
from cdfci_hpc.hamiltonian.fcidump.body import Body, Layout
from cdfci_hpc.hamiltonian.fcidump.header import read_header
from cdfci_hpc.hamiltonian.fcidump.stream import open_text, read_records
from cdfci_hpc.hamiltonian.pairs import is_momentum_like, pair_count
from cdfci_hpc.machine import check_room


@dataclass(frozen=True)
class Integrals:
    body: Body
    eri: list[Floats]
    notes: tuple[str, ...] = ()

    @property
    def h1e(self) -> list[Floats]:
        lower = np.nan_to_num(self.body.one_body)
        return list(lower + np.tril(lower, -1).mT)


def _read_body(path: Path, norb: int, layout: Layout, packed: bool, memory: int | None) -> Body:
    blocks = 1 if layout == "restricted" else 3
    check_room(8 * blocks * pair_count(norb, packed) ** 2, memory, "the integrals")
    body = Body(norb, layout, packed)
    with open_text(path) as stream:
        body.last_line = read_header(stream).length
        read_records(stream, body.last_line + 1, body.highest_index, body.add)
    return body


def read_integrals(
    path: Path, norb: int, layout: Layout, is_general: bool, memory: int | None
) -> Integrals:
    """8-fold symmetry is assumed unless the header or the integrals speak against it."""

    def finished(body: Body, *notes: str) -> Integrals:
        return Integrals(body, [block.finish() for block in body.two_body], notes)

    def four_fold() -> Integrals | None:
        note = "the integrals have only 4-fold symmetry, and are read as such"
        found = finished(_read_body(path, norb, layout, False, memory), note)
        return found if is_momentum_like(found.eri[0], norb) else None

    if is_general:
        return finished(_read_body(path, norb, layout, False, memory))
    try:
        body = _read_body(path, norb, layout, True, memory)
    except Conflict as error:
        conflict = error.with_traceback(None)
    else:
        return (four_fold() if body.two_body[0].may_be_four_fold else None) or finished(body)
    if found := four_fold():
        return found
    raise conflict
