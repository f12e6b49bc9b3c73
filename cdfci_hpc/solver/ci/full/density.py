"""Density matrices in a full CI space, in the conventions of `properties.density`."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.full import DENSITY_PANEL
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.ci.full import cost
from cdfci_hpc.solver.ci.full.excitations import groups_of, slot_index, tiling_of
from cdfci_hpc.solver.ci.full.layout import Layout
from cdfci_hpc.solver.ci.full.product import Call
from cdfci_hpc.solver.ci.full.strings import combinations

Side = tuple[Layout, Array]
"""The bra or the ket, with its squares."""


def _same_spin_calls(bra: Side, ket: Side, length: int, out: Floats) -> Iterator[Call]:
    """A block of the bra meets the ket's block that has the same columns."""
    for side in range(bra[0].sides):
        strings = bra[0].strings[side]
        for block in bra[0].blocks if strings.count >= length else ():
            if (number := ket[0].block_of[1 - side, block.irreps[1 - side]]) < 0:
                continue
            other, columns = ket[0].blocks[number], block.shape[1 - side]
            left, right = (groups_of(strings, length, b.irreps[side]) for b in (block, other))
            given = bra[1][side, block.square], right, ket[1][side, other.square], out[side]
            work = columns * float(np.diff(left.first) @ np.diff(right.first)) + 1
            yield Call(
                functools.partial(left.add_density, *given), -(-columns // DENSITY_PANEL), work
            )


def _from_pairs(pairs: Floats, norb: int) -> Floats:
    """<p+ r+ s q> at [p, q, r, s], from its values with p < r and q < s."""
    (low, high), two = combinations(norb, 2).T, np.zeros((norb,) * 4)
    two[low[:, None], low, high[:, None], high] = pairs
    two -= two.transpose(2, 1, 0, 3).copy()
    return two - two.transpose(0, 3, 2, 1)


def _two_particle(layout: Layout, sums: dict[str, Array]) -> Floats:
    norb, slots = layout.norb, slot_index(layout.strings[0].orbital_irreps, packed=False)
    opposite = sums["opposite"][:, slots].reshape((norb,) * 4)
    if layout.spin_flip:
        opposite = opposite + opposite.transpose(2, 3, 0, 1)
    same = [_from_pairs(pairs, norb) for pairs in sums["pairs"]]
    return np.array([same[0], opposite, same[-1]])


def _of_electrons(holes: Floats, two: Floats | None, overlap: float) -> Floats:
    """From <a_p a+_q> and <a_p a_r a+_s a+_q>, with E_pq = d_pq - a_q a+_p. Changes `two`."""
    delta = np.eye(holes.shape[1])
    for n, (first, second) in enumerate(((0, 0), (0, 1), (1, 1)) if two is not None else ()):
        assert two is not None
        direct = np.multiply.outer(delta, overlap * delta - holes[second].T)
        direct -= np.multiply.outer(holes[first].T, delta)
        exchange = direct.transpose(0, 3, 2, 1) * (first == second)
        two[n] = two[n].transpose(1, 0, 3, 2) + direct - exchange
    return np.asarray(overlap * delta - holes.mT)


def new_task(layout: Layout, with_two: bool) -> Task:
    norb, sides = layout.norb, layout.sides
    shapes: dict[str, tuple[int, ...]] = {"singles": (sides, norb, norb)}
    if with_two:
        pairs = math.comb(norb, 2)
        shapes |= {"pairs": (sides, pairs, pairs), "opposite": (norb**2, norb**2)}
    return Task("density matrices", sums={k: np.zeros(shape) for k, shape in shapes.items()})


def calls(task: Task, bra: Side, ket: Side) -> list[Call]:
    """For the two-particle matrices, bra and ket are one."""
    layout, sums = ket[0], task.sums
    found = list(_same_spin_calls(bra, ket, 1, sums["singles"]))
    if "pairs" in sums:
        found += _same_spin_calls(bra, ket, 2, sums["pairs"])
    if "pairs" in sums and min(layout.counts):
        tiling = tiling_of(layout, packed=False)
        add = functools.partial(tiling.add_density, ket[1][0], sums["opposite"])
        found.append(Call(add, tiling.tiles, 2 * cost.opposite_terms(layout, tiling) + 1))
    return found


def finish(task: Task, bra: Layout, ket: Layout, overlap: float) -> None:
    """Replaces the totals of those calls by "one", and any "two"."""
    one = task.sums["singles"][[0, -1]]
    one[1] *= bra.spin_flip * ket.spin_flip or 1
    two = _two_particle(ket, task.sums) if "pairs" in task.sums else None
    one = _of_electrons(one, two, overlap) if ket.are_holes else one
    task.sums = {"one": one.mT.copy()} | ({} if two is None else {"two": two})
    task.is_finished = True
