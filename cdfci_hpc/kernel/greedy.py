"""The paper's algorithm and its table."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats, Keys, words_for
from cdfci_hpc.kernel.library import Control, check, ffi, owned, pointer
from cdfci_hpc.kernel.tables import Tables

_SLOTS_AT_ONCE = 1 << 15


@dataclass(frozen=True)
class GreedyState:
    energy: float
    norm_square: float
    steps: int
    size: int
    entries: int
    slots: int
    most_entries: int
    next: list[int]


def column_bytes(tables: Tables) -> int:
    """What a step holds beside the table."""
    return int(tables.lib.cdfci_greedy_column_bytes(tables.native))


class GreedyTable:
    def __init__(self, tables: Tables, offset: float, memory: int) -> None:
        self.tables, self.lib = tables, tables.lib
        handle = self.lib.cdfci_greedy_create(tables.native, offset, memory)
        self.native = owned(handle, self.lib.cdfci_greedy_free)

    def start(self, key: Keys) -> None:
        check(self.lib.cdfci_greedy_start(self.native, pointer(key)))

    def run(self, steps: int, epsilon: float, target: float, control: Control) -> None:
        check(self.lib.cdfci_greedy_run(self.native, steps, epsilon, target, control.native))

    @property
    def state(self) -> GreedyState:
        s = self.lib.cdfci_greedy_report(self.native)
        return GreedyState(
            s.energy,
            s.norm_square,
            s.steps,
            s.internal,
            s.entries,
            s.slots,
            s.most_entries,
            list(s.next),
        )

    def prune(self, floor: float) -> None:
        self.lib.cdfci_greedy_prune(self.native, floor)

    def _piece(self, begin: int, end: int) -> tuple[Keys, Floats, Floats]:
        room = min(_SLOTS_AT_ONCE, end - begin)
        keys = np.empty((room, 2, words_for(self.tables.norb)), np.uint64)
        return keys, np.zeros((room, 1)), np.empty((room, 1))

    def internal(self) -> Iterator[tuple[Keys, Floats, Floats]]:
        """The keys of the variational space with their c and b, a piece at a time."""
        members = self.lib.cdfci_greedy_members(self.native)
        for begin in range(0, members, _SLOTS_AT_ONCE):
            keys, c, b = self._piece(begin, members)
            arrays = map(pointer, (keys, c, b))
            count = self.lib.cdfci_greedy_internal(self.native, begin, begin + len(b), *arrays)
            yield keys[:count], c[:count], b[:count]

    def external(self) -> Iterator[tuple[Keys, Floats, Floats]]:
        """The same for all other entries."""
        slots = self.state.slots
        for begin in range(0, slots, _SLOTS_AT_ONCE):
            keys, c, b = self._piece(begin, slots)
            arrays = map(pointer, (keys, b))
            count = self.lib.cdfci_greedy_external(self.native, begin, begin + len(b), *arrays)
            yield keys[:count], c[:count], b[:count]

    def reserve(self, entries: int) -> None:
        check(self.lib.cdfci_greedy_reserve(self.native, entries))

    def enter(self, keys: Keys, c: Floats, b: Floats) -> None:
        check(self.lib.cdfci_greedy_import(self.native, *map(pointer, (keys, c, b)), len(keys)))

    def resume(self, state: GreedyState) -> None:
        fields = {"internal" if k == "size" else k: value for k, value in vars(state).items()}
        self.lib.cdfci_greedy_resume(self.native, ffi.new("cdfci_greedy_state *", fields))
