"""The parts of each spin in the states of a whole sector, and the best pure states among them.

H commutes with S^2, so c and b give the energy of every part without a product with H. A ladder of
close spins is thus converged as one vector, and taken apart afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.state.ritz import orthonormaliser
from cdfci_hpc.solver.state.whole import WholeWavefunction

PURE = 1e-9
"""A share of other spins that moves no energy by 1e-10."""
_LEAST_WEIGHT = 1e-5
"""A part with less has too few digits to go on from."""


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


def spin_parts(psi: WholeWavefunction) -> tuple[list[SpinPart], float]:
    """Lowest first, with the largest share that any state has beside its main spin.

    With u_m = (S^2 - s_0) ... (S^2 - s_m-1) c, the overlap c.u_m is the sum over the spins s of
    (s - s_0) ... (s - s_m-1) c.P_s c. That is a triangular system, and the same holds for b.
    """
    spins, u = psi.support.spin_excesses, psi.c
    moments = np.zeros((len(spins), 2, psi.states, psi.states))
    for m in range(len(spins)):
        u = psi.support.spin_product(u, spins[m - 1]) if m else u
        moments[m] = psi.grams((psi.c, u), (psi.b, u))
        if m and np.abs(moments[m, 0]).max() < PURE:
            moments[m] = 0
            break
    factors = [[np.prod([s - t for t in spins[:m]]) for s in spins] for m in range(len(spins))]
    by_spin = np.linalg.solve(factors, moments.reshape(len(spins), -1)).reshape(moments.shape)
    parts = []
    for excess, (overlap, h) in zip(spins, psi.engine.team.agree(by_spin), strict=True):
        basis = orthonormaliser(overlap, _LEAST_WEIGHT)
        energies, vectors = np.linalg.eigh(basis.T @ (h + h.T) @ basis / 2)
        mixings = (basis @ vectors).T
        parts += [SpinPart(excess, n, float(e), mixings[n]) for n, e in enumerate(energies)]
    impurity = 1 - by_spin[:, 0].diagonal(axis1=1, axis2=2).max(axis=0).min()
    return psi.engine.team.tell((sorted(parts, key=lambda part: part.energy), float(impurity)))


def pure_states(psi: WholeWavefunction, parts: Sequence[SpinPart]) -> Floats:
    columns = [psi.support.projected(psi.c @ part.mixing[:, None], part.excess) for part in parts]
    return np.hstack(columns) if len(columns) > 1 else columns[0]
