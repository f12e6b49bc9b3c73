"""The determinants of a wavefunction. Each member of a team holds those that its strings lead."""

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.rows import dealt, expanded, looked_up, tally
from cdfci_hpc.kernel.sources import PanelPart, Sources
from cdfci_hpc.kernel.space import Space
from cdfci_hpc.kernel.tables import Tables
from cdfci_hpc.solver.runtime.engine import Engine
from cdfci_hpc.solver.runtime.exchange import Exchange
from cdfci_hpc.solver.support import budget
from cdfci_hpc.solver.support.owners import LEAD_WEIGHT, owners_of

PIECE = 1 << 16
"""Rows that are copied at once, where a whole copy would cost too much memory."""
_SCATTERING = np.uint64(0x9E3779B97F4A7C15)


class Move:
    """Takes rows to the owners of their leads, and puts them in order there.

    The rows are with the `holders` of their leads, or were written by those, one after the other.
    This member has some of them, for which `members` names the owner.
    """

    def __init__(self, engine: Engine, members: Array, holders: Array, own_lengths: Array) -> None:
        self._engine, self._exchange = engine, Exchange(engine, members)
        self._holders, self._count = (
            np.repeat(holders, own_lengths),
            int(holders.max(initial=0)) + 1,
        )

    def __call__(self, rows: Array) -> Array:
        rows = self._exchange.forward(rows) if self._engine.team.size > 1 else rows
        return self._engine.briefly(
            lambda control: dealt(rows, self._holders, self._count, control, is_back=True)
        )


class Support:
    """Every member makes each call, with its own rows."""

    def __init__(self, engine: Engine, tables: Tables, parity: int) -> None:
        self.engine, self.team, self.space = engine, engine.team, Space(tables, parity)
        self.size = self.determinants = 0
        """Of the whole team."""
        self.link_bytes = 0.0
        """For each coefficient, when the links were last made."""
        self.owners: Array = np.zeros(0, np.uint16)
        """By string, if there are several members."""
        self.shares: Floats = np.full(self.team.size, 1 / self.team.size)
        self.kept_links: dict[range, PanelPart] = {}
        """Of the panels, where there is memory to spare."""
        self.marks: Array | None = None
        """Strings at which a panel can end, once that has been asked."""
        self._is_linked = False
        self._columns: Exchange | None = None

    @property
    def is_shared(self) -> bool:
        return self.team.size > 1

    def cost(self, states: int, size: int = 0) -> budget.Cost:
        strings = self.space.counts.strings / (size or self.size)
        return budget.Cost.of(self.engine, self.space.tables.norb, states, strings, self.link_bytes)

    @property
    def held_bytes(self) -> int:
        counts, kept = self.space.counts, self.kept_links.values()
        return counts.bytes + counts.link_bytes + sum(rows.nbytes for part in kept for rows in part)

    def changed(self) -> None:
        self.unlink()
        counts, self._columns, self.marks = self.space.counts, None, None
        self.size, self.determinants = self.team.add(
            np.array([counts.size, counts.determinants])
        ).tolist()

    def _add_strings(self, keys: Keys, size: int) -> None:
        engine, space = self.engine, self.space
        strings = engine.run(lambda control: space.lacking(keys, control), size)
        if self.is_shared:  # many members lack the same ones, so each is first sent to one
            members = (strings.sum(axis=1) * _SCATTERING >> np.uint64(40)) % self.team.size
            strings = Exchange(engine, members.astype(np.uint16)).forward(strings)
            strings = self.team.joined(
                engine.briefly(lambda control: space.lacking(strings, control))
            )
        engine.run(lambda control: space.add_strings(strings, control), size)

    def weights(self, lengths: Array, partners: Array, pairs: Array) -> Array:
        """By string, of these rows and these further determinants on all members."""
        weights = lengths.astype(np.uint64) * np.uint64(LEAD_WEIGHT)

        def add(control: Control) -> None:
            tally(weights, partners, 1, control)
            tally(weights, pairs, LEAD_WEIGHT, control, column=0)
            tally(weights, pairs, 1, control, column=1)

        self.engine.briefly(add)
        return self.team.add(weights)

    def _rebalance(self, pairs: Array, vectors: list[Floats], passing_bytes: int) -> None:
        """Gives the strings the owners that suit the support with these pairs added."""
        engine, team, space, own = self.engine, self.team, self.space, self.space.lengths
        weights = self.weights(own, space.partners, pairs)
        size = max(int(weights.sum()) // (LEAD_WEIGHT + 1), 1)
        held = self.held_bytes + passing_bytes + pairs.nbytes + sum(x.nbytes for x in vectors)
        cost = self.cost(vectors[0].shape[1] if vectors else 1, size)
        self.shares = cost.shares(engine, budget.rooms(engine, held), size)
        self.owners = owners_of(weights, self.shares)
        holders = team.add((own > 0) * np.uint16(team.rank))
        lengths = team.add(own.copy()) * (self.owners == team.rank)
        move = Move(engine, np.repeat(self.owners, own), holders, lengths)
        partners = move(space.partners)
        engine.briefly(lambda control: space.set_rows(lengths, partners, control))
        for n in range(len(vectors)):
            vectors[n] = move(vectors[n])

    def to_owners(self, pairs: Array) -> Exchange:
        return Exchange(
            self.engine, self.engine.briefly(lambda control: looked_up(self.owners, pairs, control))
        )

    def add(self, keys: Keys, vectors: list[Floats]) -> None:
        """Any member may give any key. The vectors are replaced, with zeros in the new rows."""
        engine, space = self.engine, self.space
        self.unlink()
        self._columns, size = None, self.size + int(self.team.add(np.array([len(keys)]))[0])
        self._add_strings(keys, size)
        pairs = engine.run(lambda control: space.number(keys, control), size)
        if self.is_shared:
            self._rebalance(pairs, vectors, keys.nbytes)
            pairs = self.to_owners(pairs).forward(pairs)
        # With the memory in hand before the space changes, no vector can be left behind.
        rooms = [np.empty((space.size + len(pairs), x.shape[1])) for x in vectors]

        def extend(control: Control) -> None:
            fresh = space.add(pairs, control)
            for n in range(len(vectors)):
                vectors[n] = expanded(vectors[n], fresh, rooms.pop(), control)

        engine.run(extend, size)
        self.changed()

    def keep(self, kept: Array) -> None:
        engine, space = self.engine, self.space
        is_spare = engine.run(lambda control: space.spare_strings(kept, control), self.size)
        self.team.keep_common_bits(is_spare)
        engine.run(lambda control: space.keep(kept, is_spare, control), self.size)
        self.owners = self.owners[is_spare == 0] if self.is_shared else self.owners
        self.changed()

    def placed(self, keys: Keys, values: Floats) -> Floats:
        """Values that any members give by keys of the support, in this member's rows."""
        engine, space = self.engine, self.space
        if self.is_shared:
            exchange = self.to_owners(engine.briefly(lambda control: space.number(keys, control)))
            keys, values = exchange.forward(keys), exchange.forward(np.ascontiguousarray(values))
        out = np.zeros((space.size, values.shape[1]))
        for first in range(0, len(keys), PIECE):
            index, sign = space.locate(keys[first : first + PIECE], engine.control)
            out[index[index >= 0]] = (values[first : first + PIECE] * sign[:, None])[index >= 0]
        return out

    @property
    def columns(self) -> Exchange:
        """From the rows to the columns, of a support that is shared."""
        if self._columns is None:
            space = self.space
            columns = self.to_owners(space.partners)
            leads = columns.forward(
                np.repeat(np.arange(len(self.owners), dtype=np.uint32), space.lengths)
            )
            partners = columns.forward(space.partners)
            self.engine.briefly(lambda control: space.mirror(control, leads, partners))
            self._columns = columns
        return self._columns

    def sources(self, x: Floats, floor: float = 0.0, largest_first: bool = False) -> Sources:
        """Of this member's strings."""
        columns = self.columns.forward(x) if self.is_shared else x
        if len(x) > PIECE:
            budget.make_room(self.engine, len(x) * budget.source_bytes(x.shape[1]))

        def copy(control: Control) -> Sources:
            self.space.mirror(control)
            return Sources.copied(self.space, x, columns, control, floor, largest_first)

        return self.engine.run(copy, self.size * x.shape[1])

    def link(self, for_panels: bool) -> None:
        if not self._is_linked:
            owners = self.owners if self.is_shared else np.zeros(self.space.counts.strings)
            owned = (owners == self.team.rank).view(np.uint8) if for_panels else None
            self.engine.run(lambda control: self.space.link(control, owned), self.size)
            self.link_bytes = (
                int(self.team.add(np.array([self.space.counts.link_bytes]))[0]) / self.size
            )
            self._is_linked = True

    def unlink(self) -> None:
        self.space.unlink()
        self._is_linked, self.kept_links = False, {}
