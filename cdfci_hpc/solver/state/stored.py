"""A wavefunction as it is saved, with the step and the passes that it has in hand."""

from collections.abc import Callable, Iterator

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.passes import Pass
from cdfci_hpc.solver.runtime.saved import Column, Saved
from cdfci_hpc.solver.state import budget
from cdfci_hpc.solver.state.momentum import Direction, Momentum
from cdfci_hpc.solver.state.wavefunction import PIECE, Wavefunction


def _column(rows: Callable[[int, int], Array], count: int) -> Column:
    def pieces() -> Iterator[Array]:
        return (rows(first, first + PIECE) for first in range(0, count, PIECE))

    empty = rows(0, 0)
    return Column((count, *empty.shape[1:]), empty.dtype, pieces)


def saved(psi: Wavefunction) -> Saved:
    """Makes no pass, so it can be called from within one."""

    spin = psi.known_spin_excess
    is_penalised = bool(psi.penalty) and spin is None
    energies = psi.energies + psi.problem.offset if is_penalised else psi.total_energies()
    facts = {
        "irrep": psi.irrep,
        "parity": psi.parity,
        "spin_penalty": psi.penalty,
        "energies": energies.tolist(),
        "energies_have_penalty": is_penalised,
        "ritz_values": psi.energies.tolist(),
        "spin_excess": None if spin is None else spin.tolist(),
        "determinants": psi.determinants,
    }
    arrays: dict[str, Array | Column] = {
        "keys": _column(psi.space.keys, psi.size),
        "c": psi.c,
        "b": psi.b,
        "strings": _column(psi.space.strings, psi.space.counts.strings),
        "partners": _column(psi.space.partners, psi.size),
    }
    return Saved(facts, arrays).with_parts(
        momentum=psi.momentum.saved() if psi.momentum else None,
        direction=psi.direction.saved() if psi.direction else None,
        **{f"pass_{name}": task.saved() for name, task in psi.passes.items()},
    )


def _check_room(problem: Problem, part: Saved) -> None:
    rows, states = part.arrays["c"].shape
    problem.tables(part.facts["spin_penalty"])
    needed = rows * budget.bytes_per_coefficient(states)
    machine.check_room(needed, problem.engine.memory, f"the {rows:,} stored coefficients")


def from_coefficients(problem: Problem, part: Saved) -> Wavefunction:
    """From keys and c in any order and of any length."""
    _check_room(problem, part)
    irrep, parity, penalty = (part.facts[name] for name in ("irrep", "parity", "spin_penalty"))
    return Wavefunction.spanned_by(
        problem, irrep, parity, part.array("keys"), part.array("c"), penalty
    )


def _restore_index(psi: Wavefunction, strings: Array, partners: Array) -> None:
    psi.engine.run(lambda control: psi.space.restore(strings, partners, control), len(partners))


def restored(problem: Problem, part: Saved) -> Wavefunction:
    """The rows were saved in the order that the same keys and reference always give."""
    _check_room(problem, part)
    facts, parts = part.facts, part.parts
    has_index = "strings" in part.arrays
    no_keys = np.zeros((0, *part.arrays["keys"].shape[1:]), np.uint64)
    psi = Wavefunction(
        problem,
        facts["irrep"],
        facts["parity"],
        no_keys if has_index else part.array("keys"),
        facts["spin_penalty"],
    )
    if has_index:
        _restore_index(psi, part.array("strings"), part.array("partners"))
    psi.c, psi.b = part.array("c"), part.array("b")
    if facts["ritz_values"] is None:
        psi.start_from(psi.c, psi.b)
        return psi
    psi.energies, psi.determinants = np.array(facts["ritz_values"]), facts["determinants"]
    psi.known_spin_excess = None if facts["spin_excess"] is None else np.array(facts["spin_excess"])
    psi.momentum = Momentum.restored(parts["momentum"]) if "momentum" in parts else None
    psi.direction = Direction.restored(parts["direction"]) if "direction" in parts else None
    psi.passes = {
        name.removeprefix("pass_"): Pass.restored(task)
        for name, task in parts.items()
        if name.startswith("pass_")
    }
    return psi
