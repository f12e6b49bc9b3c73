"""Davidson's method for a state that need not be the lowest: the one most like a given vector."""

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.tuning import Homing


def residual_square(psi: SelectedWavefunction) -> float:
    return float(((psi.b - psi.energies * psi.c) ** 2).sum())


def home_in(psi: SelectedWavefunction, start: Floats, enough: float) -> int:
    """One cycle, on one rank, until the residual's square is small `enough`. The subspace grows
    from c, and its Ritz vector of the largest overlap with `start` leads. Returns the products."""
    problem, (c, b), energy = psi.problem, (psi.c[:, 0], psi.b[:, 0]), psi.energies[0]
    diagonal = problem.diagonal.energies_of(psi.space.keys()) - problem.offset
    depth = int(np.clip(psi.runtime.budget.free_memory() // (32 * len(c)), *Homing.DEPTH))
    basis, products = np.zeros((2, depth, len(c)))
    basis[0], products[0], matrix, count = c, b, np.full((depth, depth), energy), 1
    while count < depth and (residual := b - energy * c) @ residual > enough:
        gaps = diagonal - energy
        for step in (
            residual / np.copysign(np.maximum(np.abs(gaps), Homing.LEAST_GAP), gaps),
            residual,
        ):
            step /= np.linalg.norm(step)
            for _ in range(2):
                step -= basis[:count] @ step @ basis[:count]
            if np.linalg.norm(step) > 1e-6:  # or the subspace has it already
                break
        basis[count] = step / np.linalg.norm(step)
        products[count] = psi.space.product(basis[count, :, None])[:, 0]
        count += 1
        matrix[count - 1, :count] = basis[:count] @ products[count - 1]
        energies, vectors = np.linalg.eigh(matrix[:count, :count])
        nearest = np.abs(basis[:count] @ start @ vectors).argmax()
        c, b = (vectors[:, nearest] @ own[:count] for own in (basis, products))
        energy = energies[nearest]
    psi.start_from(c[:, None].copy(), b[:, None].copy())
    return count - 1
