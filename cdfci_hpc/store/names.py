"""The names under which a checkpoint stores the solver's values.

Released formats fix these names. They are spelt out here, so that the solver's own can change.
"""

import copy
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from cdfci_hpc.kernel.greedy import GreedyState
from cdfci_hpc.solver.ci.selected.selection import SelectionRequest
from cdfci_hpc.solver.cross_check.checked import Contest
from cdfci_hpc.solver.cross_check.verdict import Opinion
from cdfci_hpc.solver.driver import schedule
from cdfci_hpc.solver.driver.full_sector import Course
from cdfci_hpc.solver.driver.pace import Pace
from cdfci_hpc.solver.driver.schedule import Phase, Schedule
from cdfci_hpc.solver.driver.search import Ledger
from cdfci_hpc.solver.error_estimate import Correlation, MacroIteration
from cdfci_hpc.solver.greedy import GreedyLedger
from cdfci_hpc.solver.moments.findings import Findings, Outcome, Trial
from cdfci_hpc.solver.moments.projected import SpinCourse
from cdfci_hpc.solver.moments.race import RacePhase, RaceRound
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.orbitals.progress import ChoicePhase, ChoiceProgress
from cdfci_hpc.solver.pt2.extrapolation import Estimate

T = TypeVar("T")
K = TypeVar("K")


class Fields(Generic[T]):
    """The fields of a dataclass, each given as `stored name="attribute"`."""

    def __init__(self, kind: type[T], /, **attributes: str) -> None:
        self.kind, self.attributes = kind, attributes

    def stored(self, value: T) -> dict[str, Any]:
        return {name: copy.deepcopy(getattr(value, own)) for name, own in self.attributes.items()}

    def restored(self, metadata: Mapping[str, Any], **others: Any) -> T:
        """What an earlier format lacks gets its default. `others` are by attribute."""
        found = {own: metadata[name] for name, own in self.attributes.items() if name in metadata}
        return self.kind(**copy.deepcopy(found) | others)


def name_of(value: T, names: Mapping[K, T]) -> K:
    return next(name for name, known in names.items() if known == value)


TASK_TITLES = {
    "survey": "selection",
    "PT2": "PT2",
    "growth": "new determinants",
    "step": "LOBPCG",
    "trim": "pruning",
    "product": "product",
    "spin": "spin",
    "density matrices": "density matrices",
    "verification": "verification",
}
TASK_PREFIXES = {
    "pass_growth": "new determinants",
    "pass_trim": "pruning",
    "pass_spin": "spin",
    "pass_rdm1_": "1-RDM ",
    "pass_rdm2_": "2-RDM ",
    "pass_between_transition_": "transition between sectors ",
    "pass_transition_": "transition ",
}
"""How the groups of a wavefunction's tasks begin, and how its own names for them do."""
TASK_SUMS = {
    "total": "total",
    "one": "one",
    "two": "two",
    "squares": "squares",
    "singles": "singles",
    "pairs": "pairs",
    "opposite": "opposite",
}
PHASES = {
    "unsurveyed": Phase.UNSELECTED,
    "surveyed": Phase.SELECTED,
    "extended": Phase.ADDED,
    "completed": Phase.CONNECTED,
    "relaxing": Phase.DIAGONALISING,
    "trimmed": Phase.PRUNED,
    "making room": Phase.MAKING_ROOM,
    "full": Phase.MEMORY_FULL,
}
CHOICE_PHASES = {
    "given": ChoicePhase.GIVEN,
    "trial": ChoicePhase.TRIAL,
    "unnamed": ChoicePhase.UNNAMED,
    "optimizing": ChoicePhase.OPTIMIZING,
    "refilling": ChoicePhase.REFILLING,
}
RACE_PHASES = {
    "measuring": RacePhase.MEASURING,
    "far end": RacePhase.FAR_END,
    "growing": RacePhase.GROWING,
    "optimizing": RacePhase.OPTIMIZING,
}
ORBITAL_KINDS = {
    "natural": Kind.NATURAL,
    "localized": Kind.LOCALIZED,
    "lz": Kind.LZ,
    "broken-symmetry": Kind.BROKEN,
}
CORRELATIONS = {0: Correlation.WEAK, 1: Correlation.MODERATE, 2: Correlation.STRONG}

ACTIONS: dict[str, Fields[Any]] = {
    "Survey": Fields(
        schedule.Select,
        epsilon="epsilon",
        first_bin="first_bin",
        wanted="wanted",
        tolerance="tolerance",
        exact="exact",
        is_level="is_recorded",
        may_sample="may_sample",
        is_closing="is_closing",
    ),
    "Grow": Fields(
        schedule.Add,
        cut="first_bin",
        promise="promise",
        outside="external",
        reaches_goal="reaches_goal",
        keeps_runners_up="keeps_runners_up",
    ),
    "Complete": Fields(schedule.Connect),
    "Step": Fields(schedule.Iterate, first_bin="first_bin"),
    "Trim": Fields(schedule.Prune, first_bin="first_bin", makes_room="makes_room"),
    "Relax": Fields(schedule.Diagonalise, outside="external"),
    "Rest": Fields(schedule.Rest, for_memory="for_memory"),
}
SCHEDULE = Fields(
    Schedule,
    phase="phase",
    move="action",
    began_with="began_with",
    levels="history",
    cut="threshold_bin",
    yield_ratio="yield_ratio",
    gap="gap",
    steps="updates",
    relaxing_steps="iterations",
    patience="most_iterations",
    before_exchange="before_exchange",
)
MACRO_ITERATION = Fields(
    MacroIteration,
    size="size",
    energy="energy",
    outside="external",
    dropped="screened",
    inside="internal",
    slowness="slowness",
    screening="screening_bound",
    epsilon="epsilon",
    leading="leading",
    is_fine="is_fine",
    error="error",
    standard_error="standard_error",
    characters="signatures",
    determinants="determinants",
    recoupling="recoupling",
)
PACE = Fields(Pace, size="size", steps="diagonalisation", survey="selection")
SELECTION_REQUEST = Fields(
    SelectionRequest,
    epsilon="epsilon",
    first_bin="first_bin",
    capacity="capacity",
    exact="exact",
    seed="seed",
    sampled_below="sampled_below",
    earlier="earlier",
)
COURSE = Fields(
    Course,
    energies="energies",
    parts="parts",
    next_look="next_analysis",
    leaks="leaks",
    is_pure="is_pure",
    step_seconds="iteration_seconds",
    is_diagonalised="is_diagonalised",
    spin="spin",
)
LEDGER = Fields(
    Ledger,
    tolerance="tolerance",
    warnings="warnings",
    doubts_within="warned_sectors",
    earlier_steps="earlier_updates",
    wanted="wanted_work",
    probes="trial_work",
    has_judged_selection="has_judged_selection",
    extra_allowance="extra_allowance",
)
"""`wanted` and `probes` are stored within `work`."""
GREEDY_LEDGER = Fields(
    GreedyLedger,
    irrep="irrep",
    spin_penalty="penalty",
    shift="shift",
    gap="gap",
    warnings="warnings",
    epsilon="epsilon",
    levels="history",
    error="error",
    estimated_at="estimated_at",
    next_estimate="next_estimate",
)
GREEDY_TABLE = Fields(
    GreedyState,
    energy="energy",
    norm_square="norm_square",
    steps="steps",
    support="size",
    entries="entries",
    slots="slots",
    most_entries="most_entries",
    next="next",
)
CHOICE_PROGRESS = Fields(
    ChoiceProgress,
    stage="phase",
    size="size",
    energies="energies",
    taken="taken",
    steps="steps",
    least_gain="least_gain",
    most_loss="most_loss",
    is_alone="is_alone",
    is_lowest="is_lowest",
    is_frugal="is_frugal",
    repeats="repeats",
    is_extended="is_extended",
    is_held_back="is_held_back",
)
CONTEST = Fields(
    Contest,
    tolerance="tolerance",
    trials="trials",
    first_share="first_share",
    second_share="second_share",
    unpaired="unpaired",
    refuted_at="refuted_at",
)
OPINION = Fields(
    Opinion,
    orbitals="orbitals",
    energies="energies",
    limits="limits",
    is_converged="is_converged",
    multiplicity="multiplicity",
)
ESTIMATE = Fields(Estimate, energy="energy", uncertainty="uncertainty", method="method")
TRIAL = Fields(
    Trial,
    nelec="nelec",
    is_parallel="is_parallel",
    uhf_energy="uhf_energy",
    directions="directions",
    populations="populations",
    outcomes="outcomes",
)
OUTCOME = Fields(
    Outcome, estimate="estimate", second_order="second_order", spin_square="spin_square"
)
ROUND = Fields(
    RaceRound,
    entrants="entrants",
    size="size",
    place="place",
    phase="phase",
    final_size="final_size",
)
FINDINGS = Fields(
    Findings,
    trials="trials",
    least="least",
    is_named="is_named",
    is_half_filled="is_half_filled",
    far_end="far_end",
    far_square="far_square",
)
SPIN_COURSE = Fields(
    SpinCourse,
    sizes="sizes",
    squares="squares",
    sampled_at="sampled_at",
    tolerance="tolerance",
    share="share",
)
