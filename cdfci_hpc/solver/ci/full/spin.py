"""Spin projection in a full CI space, and the part that each spin has in some states.

H commutes with S^2, so c and b give the energy of every part without a product with H. A ladder of
close spins is thus converged as one vector, and taken apart afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.ci.full.space import FullSpace
from cdfci_hpc.solver.ci.full.wavefunction import FullWavefunction
from cdfci_hpc.solver.ci.ritz import orthonormaliser

PURE = 1e-9
"""A weight of other spins that moves no energy by 1e-10."""
_LEAST_WEIGHT = 1e-5
"""A part with less has too few digits to go on from."""


def spin_excesses(space: FullSpace) -> list[float]:
    """The eigenvalues of S^2 - |Ms|(|Ms| + 1). Spin-flip symmetry allows every other one."""
    fewer, more = sorted(space.layout.counts)
    raised = range(space.spin_flip < 0, fewer + 1, 2 if space.spin_flip else 1)
    return [float(n * (n + more - fewer + 1)) for n in raised]


def projected(space: FullSpace, x: Floats, excess: float) -> Floats:
    """Loewdin's projector on spin s: the product over the other spins t of (S^2 - t) / (s - t)."""
    for other in reversed(spin_excesses(space)):
        x = x if other == excess else space.spin_product(x, other, 1 / (excess - other))
    return x


@dataclass(frozen=True)
class SpinPart:
    excess: float
    """Its S^2 - |Ms|(|Ms| + 1)."""
    place: int
    """Among the parts of that spin, by energy."""
    energy: float
    mixing: Floats
    """It is the projection of c @ mixing."""

    @property
    def weight(self) -> float:
        return float(1 / (self.mixing @ self.mixing))

    @property
    def name(self) -> str:
        return f"{self.excess:g}/{self.place}"


def spin_parts(psi: FullWavefunction) -> tuple[list[SpinPart], float]:
    """Lowest first, with the largest weight that any state has beside its main spin.

    With u_m = (S^2 - s_0) ... (S^2 - s_m-1) c, the overlap c.u_m is the sum over the spins s of
    (s - s_0) ... (s - s_m-1) c.P_s c. That is a triangular system, and the same holds for b.
    """
    spins, u, comm = spin_excesses(psi.space), psi.c, psi.runtime.comm
    moments = np.zeros((len(spins), 2, psi.states, psi.states))
    for m in range(len(spins)):
        u = psi.space.spin_product(u, spins[m - 1]) if m else u
        moments[m] = psi.grams((psi.c, u), (psi.b, u))
        if m and np.abs(moments[m, 0]).max() < PURE:
            moments[m] = 0
            break
    factors = [[np.prod([s - t for t in spins[:m]]) for s in spins] for m in range(len(spins))]
    by_spin = np.linalg.solve(factors, moments.reshape(len(spins), -1)).reshape(moments.shape)
    parts = []
    for excess, (overlap, h) in zip(spins, comm.bcast_array(by_spin), strict=True):
        basis = orthonormaliser(overlap, _LEAST_WEIGHT)
        energies, vectors = np.linalg.eigh(basis.T @ (h + h.T) @ basis / 2)
        mixings = (basis @ vectors).T
        parts += [SpinPart(excess, n, float(e), mixings[n]) for n, e in enumerate(energies)]
    impurity = 1 - by_spin[:, 0].diagonal(axis1=1, axis2=2).max(axis=0).min()
    return comm.bcast((sorted(parts, key=lambda part: part.energy), float(impurity)))


def pure_states(psi: FullWavefunction, parts: Sequence[SpinPart]) -> Floats:
    columns = [projected(psi.space, psi.c @ part.mixing[:, None], part.excess) for part in parts]
    return np.hstack(columns) if len(columns) > 1 else columns[0]
