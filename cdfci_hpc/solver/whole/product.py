"""The kernel's calls that make up H x on a whole sector, apart from its diagonal."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.whole import PANEL
from cdfci_hpc.solver.whole import cost
from cdfci_hpc.solver.whole.moves import groups_of, tiling_of
from cdfci_hpc.solver.whole.passes import Part
from cdfci_hpc.solver.whole.terms import Terms


class _Call(NamedTuple):
    add: Callable[[Array, Array, Array, Control], None]
    place: tuple[int, slice]
    """In the squares."""
    blocks: int
    work: float


class Product:
    def __init__(self, terms: Terms) -> None:
        self._terms, self._calls = terms, dict[type, list[_Call]]()

    def _prepared(self, kind: type) -> Iterator[_Call]:
        layout = self._terms.layout
        for side, same in enumerate(self._terms.same_spin):
            if same is None:
                continue
            matrix: Array = same.matrix.astype(kind)
            for block in layout.blocks:
                groups = groups_of(layout.strings[side], same.length, block.irreps[side])
                add, columns = functools.partial(groups.add_product, matrix), block.shape[1 - side]
                work = columns * float((np.diff(groups.first) ** 2).sum())
                yield _Call(add, (side, block.square), -(-columns // PANEL), work)
        if (opposite := self._terms.opposite(kind)) is not None:
            tiling = tiling_of(layout, self._terms.hamiltonian.folded)
            is_live = np.array(opposite.any(axis=0), np.uint8)
            add = functools.partial(tiling.add_product, opposite, is_live)
            yield _Call(add, (0, slice(None)), tiling.tiles, cost.opposite_terms(layout, tiling))

    def parts(self, kind: type, x: Array, y: Array) -> list[Part]:
        """For y += H x, on squares of this precision."""
        if kind not in self._calls:
            self._calls[kind] = list(self._prepared(kind))
        return [
            Part(functools.partial(add, x[place], y[place]), blocks, work)
            for add, place, blocks, work in self._calls[kind]
        ]
