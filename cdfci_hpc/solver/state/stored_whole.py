"""A whole sector's wavefunction as it is saved. Its keys are there only for other readers."""

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.saved import Column, Portion, Saved
from cdfci_hpc.solver.state import stored
from cdfci_hpc.solver.state.whole import SLACK_PER_DRIFT, InHand, WholeWavefunction
from cdfci_hpc.solver.support.support import PIECE
from cdfci_hpc.solver.whole import cost
from cdfci_hpc.solver.whole.passes import WholePass


def is_whole(part: Saved) -> bool:
    return "drift" in part.facts


def _saved_in_hand(psi: WholeWavefunction, held: InHand) -> Saved:
    facts = {"is_exact": held.is_exact, "is_direction": held.is_direction}
    x: dict[str, Array | Column] = {} if held.x is psi.c else {"x": Portion.of(held.x)}
    return Saved(facts, x, {"product": held.product.saved()})


def saved(psi: WholeWavefunction) -> Saved:
    count, held = len(psi.c), psi.in_hand
    pieces = [range(first, min(first + PIECE, count)) for first in range(0, count, PIECE)]
    keys = Portion(
        (count, 2, 1),
        np.dtype(np.uint64),
        lambda: (psi.keys(np.arange(rows.start, rows.stop)) for rows in pieces),
    )
    arrays: dict[str, Array | Column] = {"keys": keys, "c": Portion.of(psi.c)}
    if held is None or held.is_direction:
        arrays["b"] = Portion.of(psi.b)
    slack = 0.0 if psi.is_exact else SLACK_PER_DRIFT * psi.drift
    facts = stored.facts_of(psi) | {"drift": psi.drift, "energy_slack": slack}
    return Saved(facts, arrays).with_parts(
        momentum=psi.momentum.saved() if psi.momentum else None,
        in_hand=_saved_in_hand(psi, held) if held else None,
        **{f"pass_{name}": task.saved() for name, task in psi.passes.items()},
    )


def restored(problem: Problem, part: Saved) -> WholeWavefunction:
    (size, states), engine = part.arrays["c"].shape, problem.engine
    sector = problem, part.facts["irrep"], part.facts["parity"]
    engine.team.together(
        lambda: machine.check_room(
            int(cost.peak_bytes(*sector, states)),
            engine.memory,
            f"the {size:,} stored coefficients",
        )
    )
    psi = WholeWavefunction(*sector)

    def read(saved: Saved, name: str) -> Array:
        rows = psi.support.rows
        return (
            saved.rows(name, rows.start, rows.stop) if engine.team.size > 1 else saved.array(name)
        )

    stored.restore_shared(psi, part, read)
    psi.drift = part.facts["drift"]
    if held := part.parts.get("in_hand"):
        product = WholePass.restored(held.parts["product"], read, engine.team)
        psi.in_hand = InHand(
            read(held, "x") if "x" in held.arrays else psi.c, product, **held.facts
        )
    psi.passes = {
        name.removeprefix("pass_"): WholePass.restored(task, read, engine.team)
        for name, task in part.parts.items()
        if name.startswith("pass_")
    }
    return psi
