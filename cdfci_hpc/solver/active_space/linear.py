"""The angular momentum about a linear molecule's axis, which its Abelian subgroup does not fix."""

import numpy as np

from cdfci_hpc.arrays import Array, Floats

_NAMES = ("Sigma", "Pi", "Delta", "Phi", "Gamma")


def angular_momentum(irrep: int) -> int:
    """|Lz| of one of PySCF's irreps of Dooh or Coov."""
    return irrep // 10 * 2 + (irrep % 10 in (2, 3, 6, 7))


def _generator(orbsym: Array) -> Floats | None:
    """A with Lz = iA: it turns the n-th x orbital of an irrep into the n-th y orbital."""
    generator = np.zeros((len(orbsym),) * 2)
    for irrep in set(orbsym.tolist()):
        first, second = np.flatnonzero(orbsym == irrep), np.flatnonzero(orbsym == irrep ^ 1)
        if momentum := angular_momentum(irrep):
            if len(first) != len(second):
                return None
            generator[first, second] = momentum * (1 if irrep % 10 in (0, 2, 5, 7) else -1)
    return generator


def doubt(orbsym: Array, wfnsym: int, one: Floats, two: Floats) -> str | None:
    """From the spin-summed density matrices: <Lz^2> = -sum A_pq A_rs <E_pq E_rs>."""
    if (generator := _generator(orbsym)) is None:
        return None
    square = -np.einsum("pq,pqrs,rs", generator, two, generator, optimize=True)
    square -= np.vdot(generator @ generator, one)
    if abs(square - angular_momentum(wfnsym) ** 2) < 0.5:
        return None
    return (
        f"wfnsym asks for a {_NAMES[angular_momentum(wfnsym)]} state, but the lowest in its irrep "
        f"of the Abelian subgroup has <Lz^2> = {square:.1f}; raise nroots to reach the other"
    )
