"""Selected determinants, shared out among the ranks by their major strings."""

import functools

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.kets import Kets, PanelPart
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.rows import dealt, expanded, looked_up, tally
from cdfci_hpc.kernel.space import DeterminantIndex
from cdfci_hpc.kernel.tables import Tables
from cdfci_hpc.runtime.exchange import Exchange
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci.selected.cost import Cost, ket_bytes
from cdfci_hpc.solver.ci.selected.owners import owners_of
from cdfci_hpc.solver.ci.space import PIECE
from cdfci_hpc.solver.tuning import Parallel

_FIBONACCI_HASH = np.uint64(0x9E3779B97F4A7C15)


class Redistribution:
    """Takes rows to the owners of their major strings, and puts them in order there.

    The rows are with the `holders` of those strings, or were written by them one after the other.
    This rank has some of the rows, for which `ranks` names the owner.
    """

    def __init__(self, runtime: Runtime, ranks: Array, holders: Array, own_lengths: Array) -> None:
        self._runtime, self._exchange = runtime, Exchange(runtime, ranks)
        self._holders = np.repeat(holders, own_lengths)
        self._count = int(holders.max(initial=0)) + 1

    def __call__(self, rows: Array) -> Array:
        rows = self._exchange.forward(rows) if self._runtime.comm.size > 1 else rows
        return self._runtime.briefly(dealt, rows, self._holders, self._count, True)


class DeterminantSet:
    """Every rank makes each call, with its own rows."""

    def __init__(self, runtime: Runtime, tables: Tables, spin_flip: int) -> None:
        self.runtime, self.comm = runtime, runtime.comm
        self.index = DeterminantIndex(tables, spin_flip)
        self.size = self.determinants = 0
        """Of all ranks."""
        self.link_bytes = 0.0
        """For each coefficient, when the links between strings were last made."""
        self.owners: Array = np.zeros(0, np.uint16)
        """By string, if there are several ranks."""
        self.shares: Floats = np.full(self.comm.size, 1 / self.comm.size)
        self.panel_links: dict[range, PanelPart] = {}
        """Kept from one product to the next, where there is memory to spare."""
        self.panel_ends: Array | None = None
        self.strings_read: Array | None = None
        """By rank, while the strings are linked: see `kets.strings_read`."""
        self._is_linked = False
        self._columns: Exchange | None = None

    @property
    def is_shared(self) -> bool:
        return self.comm.size > 1

    def cost(self, states: int, size: int = 0) -> Cost:
        strings = self.index.counts.strings / (size or self.size)
        return Cost.of(self.runtime, self.index.tables.norb, states, strings, self.link_bytes)

    @property
    def held_bytes(self) -> int:
        counts, kept = self.index.counts, self.panel_links.values()
        return counts.bytes + counts.link_bytes + sum(rows.nbytes for part in kept for rows in part)

    def changed(self) -> None:
        self.unlink()
        counts, self._columns, self.panel_ends = self.index.counts, None, None
        own = np.array([counts.size, counts.determinants])
        self.size, self.determinants = self.comm.allreduce_sum(own).tolist()

    def _add_strings(self, keys: Keys, size: int) -> None:
        runtime, index = self.runtime, self.index
        strings = runtime.run(functools.partial(index.lacking, keys), size)
        if self.is_shared:  # many ranks lack the same ones, so each is first sent to one
            ranks = (strings.sum(axis=1) * _FIBONACCI_HASH >> np.uint64(40)) % self.comm.size
            strings = Exchange(runtime, ranks.astype(np.uint16)).forward(strings)
            strings = self.comm.allgather_rows(runtime.briefly(index.lacking, strings))
        runtime.run(functools.partial(index.add_strings, strings), size)

    def weights(self, lengths: Array, minors: Array, pairs: Array) -> Array:
        """The load of each string, from these rows and these further determinants of all ranks."""
        weights = lengths.astype(np.uint64) * np.uint64(Parallel.MAJOR_WEIGHT)

        def add(control: Control) -> None:
            tally(weights, minors, 1, control)
            tally(weights, pairs, Parallel.MAJOR_WEIGHT, control, column=0)
            tally(weights, pairs, 1, control, column=1)

        self.runtime.briefly(add)
        return self.comm.allreduce_sum(weights)

    def _rebalance(self, pairs: Array, vectors: list[Floats], passing_bytes: int) -> None:
        """Gives the strings the owners that suit the set with these pairs of strings added."""
        runtime, comm, index, own = self.runtime, self.comm, self.index, self.index.lengths
        weights = self.weights(own, index.minors, pairs)
        size = max(int(weights.sum()) // (Parallel.MAJOR_WEIGHT + 1), 1)
        held = self.held_bytes + passing_bytes + pairs.nbytes + sum(x.nbytes for x in vectors)
        cost = self.cost(vectors[0].shape[1] if vectors else 1, size)
        self.shares = cost.shares(runtime, runtime.rooms(held), size)
        self.owners = owners_of(weights, self.shares)
        holders = comm.allreduce_sum((own > 0) * np.uint16(comm.rank))
        lengths = comm.allreduce_sum(own.copy()) * (self.owners == comm.rank)
        moved = Redistribution(runtime, np.repeat(self.owners, own), holders, lengths)
        runtime.briefly(index.set_rows, lengths, moved(index.minors))
        for n in range(len(vectors)):
            vectors[n] = moved(vectors[n])

    def to_owners(self, pairs: Array) -> Exchange:
        return Exchange(self.runtime, self.runtime.briefly(looked_up, self.owners, pairs))

    def add(self, keys: Keys, vectors: list[Floats]) -> None:
        """Any rank may give any key. The vectors are replaced, with zeros in the new rows."""
        runtime, index = self.runtime, self.index
        self.unlink()
        self._columns = None
        size = self.size + int(self.comm.allreduce_sum(np.array([len(keys)]))[0])
        self._add_strings(keys, size)
        pairs = runtime.run(functools.partial(index.number, keys), size)
        if self.is_shared:
            self._rebalance(pairs, vectors, keys.nbytes)
            pairs = self.to_owners(pairs).forward(pairs)
        # With the memory taken before the index changes, no vector can be left behind.
        rooms = [np.empty((index.size + len(pairs), x.shape[1])) for x in vectors]

        def extend(control: Control) -> None:
            fresh = index.add(pairs, control)
            for n in range(len(vectors)):
                vectors[n] = expanded(vectors[n], fresh, rooms.pop(), control)

        runtime.run(extend, size)
        self.changed()

    def keep(self, kept: Array) -> None:
        is_spare = self.runtime.run(functools.partial(self.index.spare_strings, kept), self.size)
        self.comm.allreduce_and(is_spare)
        self.runtime.run(functools.partial(self.index.keep, kept, is_spare), self.size)
        self.owners = self.owners[is_spare == 0] if self.is_shared else self.owners
        self.changed()

    @property
    def columns(self) -> Exchange:
        """From the owners of the major strings to those of the minor strings."""
        if self._columns is None:
            index, columns = self.index, self.to_owners(self.index.minors)
            strings = np.arange(len(self.owners), dtype=np.uint32)
            majors = columns.forward(np.repeat(strings, index.lengths))
            minors = columns.forward(index.minors)
            self.runtime.briefly(lambda control: index.mirror(control, majors, minors))
            self._columns = columns
        return self._columns

    def kets(self, x: Floats, floor: float = 0.0, largest_first: bool = False) -> Kets:
        """The entries of x above the floor, listed under this rank's strings."""
        columns = self.columns.forward(x) if self.is_shared else x
        if len(x) > PIECE:
            self.runtime.make_room(len(x) * ket_bytes(x.shape[1]))

        def copy(control: Control) -> Kets:
            self.index.mirror(control)
            return Kets.copied(self.index, x, columns, control, floor, largest_first)

        return self.runtime.run(copy, self.size * x.shape[1])

    def link(self, for_panels: bool) -> None:
        """Lists the single excitations between the strings."""
        if not self._is_linked:
            owners = self.owners if self.is_shared else np.zeros(self.index.counts.strings)
            owned = (owners == self.comm.rank).view(np.uint8) if for_panels else None
            self.runtime.run(lambda control: self.index.link(control, owned), self.size)
            total = self.comm.allreduce_sum(np.array([self.index.counts.link_bytes]))[0]
            self.link_bytes, self._is_linked = int(total) / self.size, True

    def unlink(self) -> None:
        self.index.unlink()
        self._is_linked, self.panel_links, self.strings_read = False, {}, None
