"""The Epstein-Nesbet correction of a state, as it is reported."""

from cdfci_hpc.solver.properties.result import PT2, Stage
from cdfci_hpc.solver.sweep.extrapolation import extrapolate, stages_of
from cdfci_hpc.solver.sweep.standing import Root


def report(root: Root, energy: float) -> PT2 | None:
    """From the last stage. The correction also takes back what a spin penalty added."""
    levels, offset, column = stages_of(root.sector.levels), root.psi.problem.offset, root.column
    if not levels or (last := levels[-1]).screening is None:
        return None
    limit, uncertainty = extrapolate(root.sector.levels, column)
    total = last.energy[column] + offset - last.outside[column]
    stages = tuple(Stage(s.size, s.energy[column] + offset, -s.outside[column]) for s in levels)
    return PT2(
        total - energy,
        total,
        limit + offset,
        uncertainty,
        last.epsilon,
        last.screening[column],
        stages,
    )
