"""The last search direction, which the next one is made conjugate to."""

from dataclasses import dataclass

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.runtime.saved import Portion, Saved
from cdfci_hpc.solver.runtime.team import Team
from cdfci_hpc.solver.state.ritz import RitzStep
from cdfci_hpc.solver.support.index import Reader
from cdfci_hpc.solver.support.pairs import PairPass


@dataclass(frozen=True)
class Momentum:
    p: Floats
    hp: Floats
    step: RitzStep

    def saved(self) -> Saved:
        return Saved(
            {}, {"p": Portion.of(self.p), "hp": Portion.of(self.hp), "step": self.step.packed()}
        )

    @staticmethod
    def restored(saved: Saved, read: Reader) -> "Momentum":
        return Momentum(read(saved, "p"), read(saved, "hp"), RitzStep.unpacked(saved.array("step")))


@dataclass(frozen=True)
class Direction:
    """The direction p of a step whose product H p is under way."""

    p: Floats
    product: PairPass
    first_bin: int | None
    """If H acts only on the new part of p: the bin from which on that is nonzero."""
    moved: int
    summed_length: list[float]
    """By state, of the momentum within p. See `ritz_step`."""

    def saved(self) -> Saved:
        facts = {name: getattr(self, name) for name in ("first_bin", "moved", "summed_length")}
        return Saved(facts, {"p": Portion.of(self.p)}, {"product": self.product.saved()})

    @staticmethod
    def restored(saved: Saved, read: Reader, team: Team) -> "Direction":
        product = PairPass.restored(saved.parts["product"], read, team)
        return Direction(read(saved, "p"), product, **saved.facts)
