"""Density matrices, in PySCF's conventions.

dm1[p, q] = <q+ p>, and dm2[p, q, r, s] = <p+ r+ s q>. By spin they are (a, b) and (aa, ab, bb).

With `keep`, the task stays with the wavefunction until that changes. A checkpoint then holds it,
part way or finished, and it is made only once.
"""

from collections.abc import Sequence

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.pairs import symmetrise
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.ci.wavefunction import Wavefunction

StateOf = tuple[Wavefunction, int]
"""A wavefunction, and one of its columns."""


def _matrices(
    bra: StateOf, ket: StateOf, name: str, with_two: bool, keep: bool
) -> dict[str, Floats]:
    task, hold = ket[0].tasks.get(name), ket[0].holder(name, keep)
    if task is None or not task.is_finished:
        states = bra[0].state(bra[1]), ket[0].state(ket[1])
        # A space that cannot grow has room for the other state too.
        space = min(ket[0].space, bra[0].space, key=lambda space: space.can_grow)
        hold(task := space.rdm(states, with_two, task, hold))
    return task.sums


def one_particle(psi: Wavefunction, column: int, keep: bool = False) -> Floats:
    return _matrices((psi, column), (psi, column), f"1-RDM {column}", False, keep)["one"]


def one_and_two_particle(
    psi: Wavefunction, column: int, keep: bool = False
) -> tuple[Floats, Floats]:
    sums = _matrices((psi, column), (psi, column), f"2-RDM {column}", True, keep)
    return sums["one"], sums["two"]


def transition(
    bra: Wavefunction, bra_column: int, ket: Wavefunction, ket_column: int, keep: bool = False
) -> Floats:
    """<bra| q+ p |ket> by spin. Between two spin-flip symmetries they cancel, and are zero here."""
    if bra.spin_flip != ket.spin_flip:
        return np.zeros((2, *[bra.problem.hamiltonian.norb] * 2))
    # The bra's energy tells whether that has changed since.
    which = f"{bra.irrep}_{float(bra.energies[bra_column]).hex()}_{ket_column}"
    name = f"transition {which}" if bra is ket else f"transition between sectors {which}"
    return _matrices((bra, bra_column), (ket, ket_column), name, False, keep)["one"]


def over_pairs(states: Sequence[StateOf], with_two: bool = True) -> tuple[Floats, Floats]:
    """Summed over the states, laid out as the integrals are, and the same on any threads.

    Restricted integrals get one two-particle matrix, summed over spin. For one rank only.
    """
    h = states[0][0].problem.hamiltonian
    one = np.zeros((2, h.norb, h.norb))
    two = np.zeros((with_two * (1 if h.restricted else 3), *h.two_body[0].shape))
    form = {"packed": h.packed, "spin_summed": h.restricted, "exact": True}
    for psi, column in states:
        space, c = SelectedWavefunction.of(psi).space, psi.c[:, column]
        task = space.new_densities({"one": one} | ({"two": two} if with_two else {}))
        # Clearing and adding up more copies would take longer than a short run's sums do.
        space.add_densities(task, c, c, most_copies=8, **form)
    if with_two and h.restricted:
        symmetrise(two[0])
    return one, two


def spin_summed(two: Floats | Sequence[Floats]) -> Floats:
    return np.asarray(two[0] + two[1] + two[2] + two[1].transpose(2, 3, 0, 1))
