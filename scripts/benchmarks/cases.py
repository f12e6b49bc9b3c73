"""The targets that are timed, and the settings that suit Dice on each."""

from dataclasses import dataclass

from scripts.systems import LARGE


@dataclass(frozen=True)
class Case:
    system: str
    error: float | None
    schedule: tuple[float, ...]
    """Dice's epsilon1 by iteration, found by trial to end just past the target."""
    energy: float | None = None
    too_slow_for_dice: str | None = None

    @property
    def name(self) -> str:
        return (
            self.system
            if self.error is None
            else f"{self.system}-{self.error:.0e}".replace("e-0", "e-")
        )

    @property
    def target(self) -> float:
        limit = LARGE[self.system].published
        if self.energy is not None:
            return self.energy
        assert limit is not None and self.error is not None
        return limit + self.error


CASES = (
    Case("h2o", 1e-4, (2e-3, 2e-4, 2.45e-5)),
    Case(
        "h2o",
        1e-5,
        (2e-3, 2e-4, 2e-5, 2.8e-6),
        too_slow_for_dice="projected at over 15 minutes or 24 GB",
    ),
    Case("c2", 1e-3, (2e-3, 1e-3, 5e-4, 8.3e-5)),
    Case("c2", 1e-4, (2e-3, 1e-3, 1.5e-4, 1.05e-5)),
    Case("n2", 1e-3, (2e-3, 5e-4, 7.2e-5)),
    Case(
        "n2",
        1e-4,
        (2e-3, 5e-4, 5e-5, 5.5e-6),
        too_slow_for_dice="projected at over 15 minutes or 24 GB",
    ),
    Case("n2-stretched", 1e-3, (2e-3, 2e-3, 1e-3, 3e-4, 5.3e-5)),
    Case("cr2", None, (2e-3, 2e-3, 1e-3, 5e-4, 3.2e-4), energy=-2086.40),
    Case("n2-tz", None, (2e-3, 5e-4, 1.3e-4), energy=-109.3936),
    Case("h2o-atz", None, (2e-3, 6e-4, 1.4e-4), energy=-76.341),
    Case("benzene-localized", None, (2e-3, 5e-4, 2e-4), energy=-231.479),
)
FOR_ORBITALS = (
    Case("n2", 1e-4, ()),
    Case("cr2", None, (), energy=-2086.435),
    Case("h2o-atz", None, (), energy=-76.349),
    Case("ethane", None, (), energy=-79.565),
    Case("benzene", None, (), energy=-231.446819),
)
