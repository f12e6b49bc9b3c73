"""A pass over a whole sector: several of the kernel's calls, whose blocks the team shares out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.solver.runtime.engine import Engine
from cdfci_hpc.solver.runtime.passes import Pass
from cdfci_hpc.solver.runtime.saved import Column, Portion, Saved, Summand
from cdfci_hpc.solver.runtime.team import Team
from cdfci_hpc.solver.support.index import Reader


class Part(NamedTuple):
    call: Callable[[Array, Control], None]
    """Takes the flags of its blocks."""
    blocks: int
    work: float
    """In any unit, and only to show the progress."""


@dataclass(eq=False)
class WholePass(Pass):
    """Every member has all of `due`. It is empty until the parts are known."""

    due: Array = field(default_factory=lambda: np.zeros(0, np.uint8))
    y: Floats | None = None
    """This member's rows of a product, which is made a column at a time."""
    column: int = 0
    sums: dict[str, Array] = field(default_factory=dict)
    """This member's part of them, and at the end the whole."""
    is_finished: bool = False

    def saved(self) -> Saved:
        facts = self.facts | {"column": self.column, "is_finished": self.is_finished}
        arrays: dict[str, Array | Column] = {
            name: part if self.is_finished else Summand.of(part) for name, part in self.sums.items()
        }
        rows = {} if self.y is None else {"y": Portion.of(self.y)}
        return Saved(facts, arrays | rows | {"due": self.due})

    @staticmethod
    def restored(saved: Saved, read: Reader, team: Team) -> "WholePass":
        return WholePass(
            due=saved.array("due"),
            y=read(saved, "y") if "y" in saved.arrays else None,
            sums={
                name: saved.array(name) if saved.facts["is_finished"] else saved.summand(name, team)
                for name in sorted(saved.arrays.keys() - {"due", "y"})
            },
            **saved.facts,
        )

    def run(
        self, engine: Engine, parts: Sequence[Part], size: int, is_kept: bool, until: float = 1.0
    ) -> None:
        """Adds what is due of the parts. Under the `size` of `BRIEF` it cannot be stopped."""
        team, ends = engine.team, np.cumsum([0, *(part.blocks for part in parts)])
        if not len(self.due):
            self.due = np.ones(ends[-1], np.uint8)
        is_own = np.arange(len(self.due)) % team.size == team.rank
        own = self.due * is_own
        flags = np.split(own, ends[1:-1])

        def work(control: Control) -> None:
            shares = [np.count_nonzero(part) / max(len(part), 1) for part in flags]
            left = np.cumsum([0, *(parts[n].work * shares[n] for n in range(len(parts)))])
            for n, part in enumerate(parts):
                if shares[n]:
                    control.cover(left[n] / left[-1], left[n + 1] / left[-1])
                    part.call(flags[n], control)

        def settle() -> None:
            self.due[is_own] = own[is_own]
            team.keep_common_bits(self.due)

        engine.run_pass(self, work, size, is_kept, until, settle)
        self.due = self.due[:0]
