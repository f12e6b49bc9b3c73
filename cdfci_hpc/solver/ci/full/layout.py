"""Where each determinant of a full CI is stored, and the matrices that the kernel works on."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.full import Shape
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.solver.ci.full.strings import Strings, strings_of


def carriers(norb: int, nelec: tuple[int, int]) -> tuple[tuple[int, int], bool]:
    """The electrons or else the holes by spin, whichever are fewer, and whether it is the holes."""
    return ((norb - nelec[0], norb - nelec[1]), True) if sum(nelec) > norb else (nelec, False)


@dataclass(frozen=True)
class Block:
    """The determinants with one irrep of each spin."""

    irreps: tuple[int, int]
    shape: Shape
    square: slice
    stored: slice
    """Empty if spin flip stores its mirror image instead."""

    @property
    def row_lengths(self) -> Array:
        rows, columns, _, triangle = self.shape
        return np.arange(rows) + (triangle > 0) if triangle else np.full(rows, columns)


class Layout:
    """A vector's "squares" have a row for each side: the blocks, and then their transposes.
    Under spin flip the first side holds both."""

    def __init__(self, strings: Sequence[Strings], irrep: int, spin_flip: int) -> None:
        alpha, beta = self.strings = strings
        self.norb, self.spin_flip, self.sides = alpha.norb, spin_flip, 1 if spin_flip else 2
        self.counts, self.are_holes = (alpha.count, beta.count), alpha.are_holes
        self.blocks: list[Block] = []
        self.size = self.square_size = 0
        for g in (g for g in alpha.of_irrep if g ^ irrep in beta.of_irrep):
            rows, columns = len(alpha.of_irrep[g]), len(beta.of_irrep[g ^ irrep])
            shape = Shape(rows, columns, spin_flip, spin_flip * (irrep == 0))
            stored = rows * (rows + spin_flip) // 2 if shape.triangle else rows * columns
            stored *= not spin_flip or g >= g ^ irrep
            square = slice(self.square_size, self.square_size + rows * columns)
            self.blocks.append(
                Block((g, g ^ irrep), shape, square, slice(self.size, self.size + stored))
            )
            self.size, self.square_size = self.size + stored, square.stop
        self.stored_blocks = [b for b in self.blocks if b.stored.stop > b.stored.start]
        self.block_of = np.full((2, 256), -1, np.int32)
        """By spin, and the irrep of a string."""
        for n, block in enumerate(self.blocks):
            self.block_of[(0, 1), block.irreps] = n

    @property
    def determinants(self) -> int:
        unflipped = sum(block.shape.rows for block in self.blocks if block.shape.triangle < 0)
        return self.square_size - unflipped

    def strings_in(self, block: Block, spin: int) -> Array:
        return self.strings[spin].of_irrep[block.irreps[spin]]

    @functools.cached_property
    def _rows(self) -> tuple[Array, Array, Array, Array]:
        """Where each stored row begins, its alpha string, and where its beta strings begin in the
        last array."""
        blocks = self.stored_blocks
        alpha, beta = ([self.strings_in(block, spin) for block in blocks] for spin in (0, 1))
        starts = np.cumsum(np.concatenate([[0], *(block.row_lengths for block in blocks)]))
        first_columns = np.cumsum([0, *map(len, beta)])[:-1].repeat([*map(len, alpha)])
        return starts, np.concatenate(alpha), first_columns, np.concatenate(beta)

    def keys(self, places: Array) -> Keys:
        starts, alpha, first_columns, beta = self._rows
        rows = np.searchsorted(starts, places, "right") - 1
        columns = (first_columns - starts[:-1])[rows] + places
        pair = self.strings[0].keys[alpha][rows], self.strings[1].keys[beta][columns]
        return np.stack(pair, axis=1)[:, :, None]

    def locate(self, keys: Keys) -> tuple[Array, Array]:
        """Each key's place, or -1, and the sign that the stored coefficient has for it."""
        alpha, beta = self.strings
        a, b = alpha.find(keys[:, 0, 0]), beta.find(keys[:, 1, 0])
        g, h = alpha.irreps[a], beta.irreps[b]
        is_flipped = bool(self.spin_flip) & ((g < h) | ((g == h) & (a < b)))
        a, b = np.where(is_flipped, b, a), np.where(is_flipped, a, b)
        row_starts = np.full(len(alpha.keys), -1)
        row_starts[self._rows[1]] = self._rows[0][:-1]
        is_there = (self.block_of[0, g] == self.block_of[1, h]) & (row_starts[a] >= 0)
        is_there &= (a != b) | (self.spin_flip >= 0)
        places = np.where(is_there, row_starts[a] + beta.places[b], -1)
        return places, np.where(is_flipped, self.spin_flip, 1)

    def _transposed(self, squares: Array, block: Block) -> Array:
        twin = self.blocks[self.block_of[0, block.irreps[1]]] if self.spin_flip else block
        return np.asarray(squares[-1, twin.square])

    def to_squares(self, x: Floats, column: int, kind: type, sides: int, control: Control) -> Array:
        squares: Array = np.zeros((min(sides, self.sides), self.square_size), kind)
        for block in self.stored_blocks:
            transposed = self._transposed(squares, block) if len(squares) == self.sides else None
            matrix = squares[0, block.square]
            block.shape.unpack(x[block.stored], column, matrix, transposed, control)
        return squares

    def from_squares(self, squares: Array, control: Control) -> Floats:
        """The sum of both sides."""
        x = np.empty(self.size)
        for block in self.stored_blocks:
            matrices = squares[0, block.square], self._transposed(squares, block)
            block.shape.pack(*matrices, x[block.stored], control)
        return x


@functools.lru_cache(maxsize=16)
def layout_of(
    irreps: tuple[int, ...], nelec: tuple[int, int], irrep: int, spin_flip: int
) -> Layout:
    """Of all strings. Each step of a CASSCF asks for the same one again."""
    counts, are_holes = carriers(len(irreps), nelec)
    return Layout([strings_of(irreps, n, are_holes) for n in counts], irrep, spin_flip)
