"""One state's NEVPT2 correction and its error, in steps that can be saved.

    uncertainty = SAFETY * (the sum of the classes' changes in a coarser pass)
                  + FIRST_ORDER * |correction| * sqrt(error of the energy) + the intruders' terms

The second term is for the error of the coefficients, which moves the energy in second order only.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.nevpt2 import perturbers
from cdfci_hpc.solver.nevpt2.expansion import Expansion, active_integrals
from cdfci_hpc.solver.nevpt2.forms import Tensors
from cdfci_hpc.solver.nevpt2.matrices import ThreeParticle
from cdfci_hpc.solver.nevpt2.surroundings import Surroundings
from cdfci_hpc.solver.properties.determinants import Stored
from cdfci_hpc.solver.properties.result import NEVPT2, Limit
from cdfci_hpc.solver.tuning import Perturbers


@dataclass
class Passes:
    """Two for each state: one at its own accuracy, and a coarser one that shows the error."""

    finished: list[dict[str, Any]] = field(default_factory=list)
    task: Task | None = None


class Corrector:
    def __init__(self, mf: Any, h: BaseHamiltonian, runtime: Runtime, passes: Passes) -> None:
        """`mf` need not have been run. It gives the one-electron Hamiltonian."""
        self._mf, self._h, self._runtime, self._passes = mf, h, runtime, passes

    def _summed(self, state: Expansion, epsilon: float) -> ThreeParticle:
        passes = self._passes
        matrices = ThreeParticle(state, self._runtime, active_integrals(self._h)[1], epsilon)
        matrices.task = passes.task = passes.task or matrices.task
        matrices.task.is_checkpointed = True
        matrices.finish()
        self._runtime.interrupts.supervisor.save()
        passes.task = None
        return matrices

    def _pass(self, state: Expansion, epsilon: float) -> dict[str, Any]:
        """The two large matrices are never unpacked together."""
        runtime, orbitals, matrices = self._runtime, self._h.orbitals, self._summed(state, epsilon)
        assert orbitals is not None and orbitals.core is not None
        tensors = matrices.plain_tensors(active_integrals(self._h)[0])
        given = orbitals.core[0], orbitals.coefficients[0], tensors["R2"]
        around = Surroundings(self._mf, *given, runtime.budget.memory)
        energies = perturbers.with_two_particles(around, tensors)
        classes = perturbers.with_three_particles(around, state.electrons)
        del around
        for own in classes.values():
            own.add(tensors)
        del tensors
        tensors = Tensors(self._h.norb, runtime.poll, {"D": matrices.take("dressed")})
        for name in ("r", "i"):
            classes[name].add(tensors)
        return {
            "classes": energies | {name: own.energy for name, own in classes.items()},
            "intruders": np.concatenate([own.intruders for own in classes.values()]).tolist(),
            "epsilon": matrices.epsilon,
        }

    def of(self, number: int, stored: Stored, limit: Limit, error: float, aim: float) -> NEVPT2:
        """`error` is that of the state's variational energy, and `aim` the tolerance."""
        finished = self._passes.finished
        if len(finished) < 2 * number + 2:
            state, epsilon = Expansion.of_state(stored, self._h).screened(max(error, aim))
            if len(finished) == 2 * number:
                finished.append(self._pass(state, epsilon))
                self._runtime.note_progress()
            epsilon = finished[-1]["epsilon"]
            coarse = state.without(Perturbers.WEIGHT_PER_HARTREE * error + state.lost_weight)
            is_same = len(coarse.c) == len(state.c) and not epsilon
            del state
            finished.append(
                finished[-1] if is_same else self._pass(coarse, Perturbers.COARSER * epsilon)
            )
            self._runtime.note_progress()
        own, other = finished[2 * number : 2 * number + 2]
        correction, intruders = sum(own["classes"].values()), own["intruders"]
        change = sum(abs(value - other["classes"][name]) for name, value in own["classes"].items())
        unconverged = Perturbers.FIRST_ORDER * abs(correction) * math.sqrt(error)
        uncertainty = Perturbers.SAFETY * change + unconverged + sum(map(abs, intruders))
        total = limit.energy + correction
        return NEVPT2(correction, total, uncertainty, own["classes"], len(intruders))
