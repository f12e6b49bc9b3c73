"""The three-particle density matrix of a state, and what stands in for its four-particle one.

NEVPT2 needs the latter only within [a_s, H], whose two-electron part less its mean field m is

    A_s = sum of (sj|ik) i+ k j  -  sum of m_sj j.

So the dressed matrix <p+ q+ r+ u t A_s> has six indices too. It is that of the state with the
vectors A_s c. Those are screened by epsilon, and so are the pairs of bras and kets that they make.
"""

import functools
import math

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import OverBudget
from cdfci_hpc.kernel.triples import Dressing, Grouped, Removals
from cdfci_hpc.runtime.runtime import BRIEF, Runtime
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.nevpt2.blocks import Blocks, SpinBlock
from cdfci_hpc.solver.nevpt2.expansion import Expansion
from cdfci_hpc.solver.nevpt2.forms import Tensors
from cdfci_hpc.solver.nevpt2.spin_orbitals import Grouping, strings_of
from cdfci_hpc.solver.tuning import Perturbers

_BYTES_PER_REMOVAL, _BYTES_PER_TERM = 60, 56
"""At their peaks, while they are sorted."""


def _dressing(eri: Floats, field: Floats, dressed: Array) -> Dressing:
    """A_u = sum over j < k of moving[j, k, i, u] i+ j k, where i is neither of them, and the sum of
    staying[k, m, u] k n_m."""
    spins, spatial = np.divmod(np.arange(2 * len(eri)), len(eri))
    is_alike = spins[:, None] == spins
    g = eri[np.ix_(spatial[dressed], spatial, spatial, spatial)]
    g = g * is_alike[dressed][:, :, None, None] * is_alike
    moving = g.transpose(3, 1, 2, 0) - g.transpose(1, 3, 2, 0)
    staying = np.einsum("mkmu->kmu", moving).copy()
    own = np.arange(len(spins))
    staying[own, own] = -(field[np.ix_(spatial[dressed], spatial)] * is_alike[dressed]).T
    moving[own, :, own] = moving[:, own, own] = 0
    return Dressing(moving, staying)


class ThreeParticle:
    """A task over the slices of the determinants that lack three electrons, for each side of the
    mirror. Its sum "plain" is exact, and "dressed" is made if there are integrals."""

    def __init__(
        self, state: Expansion, runtime: Runtime, eri: Floats | None = None, epsilon: float = 0.0
    ) -> None:
        self.state, self.runtime = state, runtime
        pairs = state.irreps[:, None] ^ state.irreps
        # The blocks have no place for what rounding leaves of a forbidden integral.
        self._eri = None if eri is None else eri * (pairs[:, :, None, None] == pairs)
        self._blocks = Blocks(state.irreps)
        self.field = None if eri is None else state.mean_field(eri)
        sizes = {"plain": self._blocks.plain_size, "dressed": self._blocks.size * (eri is not None)}
        needed = 8 * (sum(sizes.values()) + len(state.irreps) ** 5 * (len(state.irreps) + 6))
        machine.check_room(needed, runtime.budget.memory, "the three-particle density matrices")
        room = min(
            (runtime.budget.free_memory() - 8 * sum(sizes.values())) // 8, Perturbers.SLICE_BYTES
        )
        removals = len(state.c) * math.comb(state.electrons, 3) * _BYTES_PER_REMOVAL
        slices = 2 ** math.ceil(math.log2(1 + removals / max(room, 1e6)))
        self.task = Task(
            "density matrices", pending=np.ones((2 - state.is_mirrored, slices), np.uint8)
        )
        self.task.sums = {name: np.zeros(size) for name, size in sizes.items()}
        self.task.sums["epsilon"] = np.array([epsilon])
        self.task.pending *= state.electrons > 2

    @property
    def epsilon(self) -> float:
        """The task holds it, since a lack of memory may raise it."""
        return float(self.task.sums["epsilon"][0])

    def _dressed(self, strings: Array, block: SpinBlock, room: int) -> tuple[Array, Floats] | None:
        """None if they need more than this room."""
        assert self._eri is not None and self.field is not None
        dressing, c = _dressing(self._eri, self.field, block.dressed), self.state.c
        most = max(min(Perturbers.SLICE_BYTES, room), 10**6) // (
            _BYTES_PER_TERM + 8 * dressing.width
        )
        slices, found = 1, list[tuple[Array, Floats]]()
        while len(found) < slices:
            given = strings, c, self.epsilon, (slices, len(found)), most
            try:
                made, values = self.runtime.run(functools.partial(dressing.applied, *given), BRIEF)
            except OverBudget:
                slices, found = 3 * slices, []
                continue
            kept = np.abs(values).max(axis=1, initial=0) > Perturbers.KEPT * self.epsilon
            found.append((made[kept], values[kept]))
            if sum(x.nbytes + y.nbytes for x, y in found) > room:
                return None
        return np.concatenate([x for x, _ in found]), np.concatenate([y for _, y in found])

    def _dressed_kets(self, strings: Array, grouping: Grouping) -> list[tuple[Grouped, Floats]]:
        """With a coarser epsilon if the memory asks for one."""
        kets, sets = list[tuple[Grouped, Floats]](), self._blocks.dressed * (self._eri is not None)
        untouched = 0 if self.task.fraction else sum(x.nbytes for x in self.task.sums.values())
        while len(kets) < len(sets):
            free = self.runtime.budget.free_memory() - untouched
            if found := self._dressed(strings, sets[len(kets)][0], free // 4):
                floors = Perturbers.PAIRED * self.epsilon / np.abs(found[1]).max(axis=1, initial=0)
                limits = np.searchsorted(-np.abs(self.state.c), -floors)
                kets.append(grouping.sorted(found[0], limits, found[1]))
            elif self.epsilon > Perturbers.COARSEST:
                raise MemoryError
            else:
                self.task.sums["epsilon"][0], kets = max(2 * self.epsilon, Perturbers.FINEST), []
        return kets

    def _side(self, side: int) -> None:
        task, runtime, blocks, c = self.task, self.runtime, self._blocks, self.state.c
        strings = strings_of(self.state.keys[:, :: 1 - 2 * side], blocks.norb)
        grouping = Grouping(task.pending.shape[1])
        bras, values = grouping.sorted(strings, np.arange(len(c)), c[:, None])
        triples, with_all = blocks.tuples(blocks.plain, grouping), np.full_like(bras.rank, len(c))
        work = [(bras._replace(rank=with_all), values, triples, task.sums["plain"])]
        for own, kets in zip(blocks.dressed, self._dressed_kets(strings, grouping), strict=False):
            work.append((*kets, blocks.tuples(own, grouping), task.sums["dressed"]))
        for part in np.flatnonzero(task.pending[side]).tolist():
            with runtime.showing(task):
                table = runtime.briefly(Removals, bras, (strings, c), triples, blocks.columns, part)
                for given in work:
                    runtime.briefly(table.contract, *given)
            del table
            task.pending[side, part] = 0
            runtime.between_rounds(task, 1 - task.pending.mean(), BRIEF)

    def finish(self) -> None:
        for side in np.flatnonzero(self.task.pending.any(axis=1)).tolist():
            self._side(side)

    def plain_tensors(self, one_body: Floats | None = None) -> Tensors:
        """All but the dressed matrix."""
        three = self.take("plain")
        one, two = self.state.lower_matrices(three)
        known = {"R0": np.array(1.0), "R2": one, "R4": two, "R6": three}
        if one_body is not None and self._eri is not None and self.field is not None:
            known |= {"h": one_body, "g": self._eri, "m": self.field}
        return Tensors(len(one), self.runtime.poll, known)

    def take(self, name: str) -> Floats:
        """Summed over spin, as [p, s, q, t, r, u] = <p+ q+ r+ u t s>. The task's sum is freed."""
        blocks, sums = self._blocks, self.task.sums.pop(name)
        sums *= 1 + self.state.is_mirrored
        own = blocks.plain if name == "plain" else [b for some in blocks.dressed for b in some]
        return blocks.unpacked(own, sums)
