"""A wavefunction as it is saved, with the step and the passes that it has in hand."""

from typing import Any

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.saved import Portion, Saved
from cdfci_hpc.solver.state.momentum import Direction, Momentum
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.support import budget, index
from cdfci_hpc.solver.support.owners import own_range
from cdfci_hpc.solver.support.pairs import PairPass

BETWEEN_SECTORS = "between_"
"""Begins the name of a pass over two sectors' determinants. Only one member can carry that on."""


def facts_of(psi: Wavefunction) -> dict[str, Any]:
    """Makes no pass and asks no other member, so it can be called from within one."""
    spin = psi.known_spin_excess
    is_penalised = bool(psi.penalty) and spin is None
    energies = psi.energies + psi.problem.offset if is_penalised else psi.total_energies()
    return {
        "irrep": psi.irrep,
        "parity": psi.parity,
        "spin_penalty": psi.penalty,
        "energies": energies.tolist(),
        "energies_have_penalty": is_penalised,
        "ritz_values": psi.energies.tolist(),
        "spin_excess": None if spin is None else spin.tolist(),
        "determinants": psi.determinants,
    }


def saved(psi: SelectedWavefunction) -> Saved:
    facts = facts_of(psi) | {"link_bytes_each": psi.support.link_bytes}
    arrays = index.saved(psi.support) | {"c": Portion.of(psi.c), "b": Portion.of(psi.b)}
    return Saved(facts, arrays).with_parts(
        momentum=psi.momentum.saved() if psi.momentum else None,
        direction=psi.direction.saved() if psi.direction else None,
        **{f"pass_{name}": task.saved() for name, task in psi.passes.items()},
    )


def restore_shared(psi: Wavefunction, part: Saved, read: index.Reader) -> None:
    """What both forms of the support have."""
    facts, parts = part.facts, part.parts
    psi.c, psi.b = read(part, "c"), read(part, "b") if "b" in part.arrays else psi.b
    psi.energies, psi.determinants = np.array(facts["ritz_values"]), facts["determinants"]
    psi.known_spin_excess = None if facts["spin_excess"] is None else np.array(facts["spin_excess"])
    psi.momentum = Momentum.restored(parts["momentum"], read) if "momentum" in parts else None


def _check_room(problem: Problem, part: Saved) -> None:
    engine, (rows, states) = problem.engine, part.arrays["c"].shape
    problem.tables(part.facts["spin_penalty"])
    needed, what = rows * budget.bytes_per_coefficient(states), f"the {rows:,} stored coefficients"
    if engine.team.size == 1:
        machine.check_room(needed, engine.memory, what)
    elif needed > (free := sum(engine.team.gathered(engine.free_memory()))):
        raise InputError(
            f"resources.memory: {engine.team.size} ranks have {free / 1e9:.3g} GB left in all, "
            f"and cannot hold {what}, which take {needed / 1e9:.3g} GB"
        )


def _by_key(
    problem: Problem, part: Saved, *names: str
) -> tuple[SelectedWavefunction, list[Floats]]:
    """From keys in any order, with these vectors in its own."""
    team, facts = problem.engine.team, part.facts
    rows = own_range(part.arrays["c"].shape[0], np.full(team.size, 1 / team.size), team.rank)
    keys = part.rows("keys", *rows)
    psi = SelectedWavefunction(
        problem, facts["irrep"], facts["parity"], keys, facts["spin_penalty"]
    )
    return psi, [psi.support.placed(keys, part.rows(name, *rows)) for name in names]


def from_coefficients(problem: Problem, part: Saved) -> SelectedWavefunction:
    """From keys and c of any length."""
    _check_room(problem, part)
    psi, vectors = _by_key(problem, part, "c")
    psi.start_from(*vectors)
    return psi


def _passes(psi: SelectedWavefunction, part: Saved, read: index.Reader) -> dict[str, PairPass]:
    team, passes = psi.engine.team, {}
    for name, saved in part.parts.items():
        if not name.startswith("pass_"):
            continue
        if not (name := name.removeprefix("pass_")).startswith(BETWEEN_SECTORS):
            passes[name] = PairPass.restored(saved, read, team)
        elif saved.facts["is_finished"] or team.size == 1:
            passes[name] = PairPass.restored(saved, Saved.array, team)
    return passes


def restored(problem: Problem, part: Saved) -> SelectedWavefunction:
    _check_room(problem, part)
    facts, parts = part.facts, part.parts
    if "strings" not in part.arrays:
        psi, vectors = _by_key(problem, part, "c", "b")
        psi.start_from(*vectors)
        psi.support.link_bytes = facts["link_bytes_each"]
        return psi
    no_keys = np.zeros((0, *part.arrays["keys"].shape[1:]), np.uint64)
    psi = SelectedWavefunction(
        problem, facts["irrep"], facts["parity"], no_keys, facts["spin_penalty"]
    )
    psi.support.link_bytes = facts["link_bytes_each"]
    read = index.restore(psi.support, part)
    restore_shared(psi, part, read)
    if "direction" in parts:
        psi.direction = Direction.restored(parts["direction"], read, psi.engine.team)
    psi.passes = _passes(psi, part, read)
    return psi
