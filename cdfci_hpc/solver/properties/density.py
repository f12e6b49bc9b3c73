"""Density matrices, in PySCF's conventions.

dm1[p, q] = <q+ p>, and dm2[p, q, r, s] = <p+ r+ s q>. By spin they are (a, b) and (aa, ab, bb).
"""

from collections.abc import Sequence

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.space import Sources
from cdfci_hpc.solver.state.wavefunction import Wavefunction


def two_particle_bytes(norb: int) -> int:
    return 3 * 8 * norb**4


def _matrices(
    psi: Wavefunction, bra: Floats, ket: Floats, with_two: bool, one_irrep: bool = True
) -> tuple[Floats, Floats | None]:
    engine, norb = psi.engine, psi.problem.hamiltonian.norb
    copies = engine.threads
    if with_two:
        machine.check_room(2 * two_particle_bytes(norb), engine.memory, "the density matrices")
        copies = (engine.free_memory() - 40 * psi.size) // two_particle_bytes(norb) - 1
    one, two = np.zeros((2, norb, norb)), np.zeros((3, *[norb] * 4)) if with_two else None
    bra, ket = np.ascontiguousarray(bra[:, None]), np.ascontiguousarray(ket[:, None])

    def add(control: Control) -> None:
        control.limit(copies)
        Sources(psi.space, ket, control).add_density(
            bra, one_irrep, one, two, engine.share, control
        )

    engine.run(add, psi.size)
    one = engine.team.add(one).mT.copy()
    if psi.parity:
        one[:] = one.mean(axis=0)
    if two is not None:
        engine.team.add(two)
        if psi.parity:
            two[0] += two[2]
            two[2] = two[0]
            two[1] += two[1].transpose(2, 3, 0, 1).copy()
            two /= 2
    return one, two


def one_particle(psi: Wavefunction, column: int) -> Floats:
    return _matrices(psi, psi.c[:, column], psi.c[:, column], with_two=False)[0]


def one_and_two_particle(psi: Wavefunction, column: int) -> tuple[Floats, Floats]:
    one, two = _matrices(psi, psi.c[:, column], psi.c[:, column], with_two=True)
    assert two is not None
    return one, two


def spin_summed(two: Floats | Sequence[Floats]) -> Floats:
    return np.asarray(two[0] + two[1] + two[2] + two[1].transpose(2, 3, 0, 1))


def transition(bra: Wavefunction, bra_column: int, ket: Wavefunction, ket_column: int) -> Floats:
    """<bra| q+ p |ket> by spin. Between two parities, the spins cancel and are given as zero."""
    if bra.parity != ket.parity:
        return np.zeros((2, *[bra.problem.hamiltonian.norb] * 2))
    vectors, psi = [bra.c[:, bra_column], ket.c[:, ket_column]], bra
    if bra is not ket:
        keys = [side.space.keys() for side in (bra, ket)]
        psi = Wavefunction(bra.problem, bra.irrep, bra.parity, np.concatenate(keys), bra.penalty)
        vectors = [psi.placed(k, v[:, None])[:, 0] for k, v in zip(keys, vectors, strict=True)]
    one, _ = _matrices(psi, vectors[0], vectors[1], with_two=False, one_irrep=bra is ket)
    return one
