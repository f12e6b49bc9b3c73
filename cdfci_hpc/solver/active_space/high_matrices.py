"""What PySCF's NEVPT2 asks of a solver that keeps no array, by the hooks that it has for DMRG."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.kernel.triples import MOST_FOR_TRIPLES
from cdfci_hpc.solver.active_space.ci_vector import CIVector
from cdfci_hpc.solver.active_space.site_orbitals import rotated_back
from cdfci_hpc.solver.nevpt2 import forms
from cdfci_hpc.solver.nevpt2.expansion import Expansion, active_integrals
from cdfci_hpc.solver.nevpt2.forms import Tensors
from cdfci_hpc.solver.nevpt2.matrices import ThreeParticle
from cdfci_hpc.solver.tuning import InsidePySCF

_COPIES = 6
"""Of a matrix with six indices that are held at once, PySCF's among them."""


def is_served(handle: CIVector | None) -> bool:
    """PySCF's own code is as fast for a small array."""
    if handle is None or handle.stored.norb > MOST_FOR_TRIPLES:
        return False
    is_restricted = handle.root is None or handle.root.psi.problem.hamiltonian.restricted
    return is_restricted and handle.size > InsidePySCF.LARGEST_FOR_PYSCF


def _rotation(handle: CIVector) -> Callable[[Floats], Floats]:
    return lambda tensor: rotated_back(tensor[None], handle.orbitals)[0]


def three_particle(handle: CIVector, reorder: bool) -> tuple[Floats, ...]:
    """With those of one and two particles, unscreened."""
    psi = handle.state[0]
    matrices = ThreeParticle(
        Expansion.of_state(handle.stored, psi.problem.hamiltonian), psi.runtime
    )
    matrices.finish()
    tensors = matrices.plain_tensors().transformed(_rotation(handle))
    return tuple(tensors[f"R{2 * n}"] if reorder else tensors.unordered(n) for n in (1, 2, 3))


def for_nevpt2(handle: CIVector, error: float) -> Tensors:
    psi = handle.state[0]
    h, runtime = psi.problem.hamiltonian, psi.runtime
    machine.check_room(8 * _COPIES * h.norb**6, runtime.budget.memory, "PySCF's NEVPT2")
    one_body, two_body = active_integrals(h)
    state, epsilon = Expansion.of_state(handle.stored, h).screened(error)
    matrices = ThreeParticle(state, runtime, two_body, epsilon)
    matrices.finish()
    tensors = matrices.plain_tensors(one_body)
    tensors["D"] = matrices.take("dressed")
    return tensors.transformed(_rotation(handle))


def intermediate(tensors: Tensors, name: Any) -> Floats:
    form = {"A16": forms.ONE_FEWER, "A22": forms.ONE_MORE}[name]
    return np.asarray(tensors.whole(form.energy(), form.outputs))
