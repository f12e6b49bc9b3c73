"""Density matrices, in PySCF's conventions.

dm1[p, q] = <q+ p>, and dm2[p, q, r, s] = <p+ r+ s q>. By spin they are (a, b) and (aa, ab, bb).

With `keep`, the pass stays with the wavefunction until that moves. It is then saved with it, part
way or finished, and is made only once.
"""

from collections.abc import Sequence

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.pairs import symmetrise
from cdfci_hpc.kernel.library import BOTH_VISITS, Control
from cdfci_hpc.kernel.space import Sources
from cdfci_hpc.solver.runtime.passes import Pass
from cdfci_hpc.solver.state.wavefunction import Wavefunction

_MOST_COPIES = 8
"""Clearing and adding up more would take longer than a short run's sums do."""


def two_particle_bytes(norb: int) -> int:
    return 3 * 8 * norb**4


def _new_pass(psi: Wavefunction, with_two: bool) -> Pass:
    norb = psi.problem.hamiltonian.norb
    sums = {"one": np.zeros((2, norb, norb))}
    if with_two:
        machine.check_room(2 * two_particle_bytes(norb), psi.engine.memory, "the density matrices")
        sums["two"] = np.zeros((3, *[norb] * 4))
    return Pass("density matrices", np.full(psi.size, BOTH_VISITS, np.uint8), sums)


def _finish(
    task: Pass, psi: Wavefunction, bra: Floats, ket: Floats, one_irrep: bool, keep: bool
) -> None:
    engine, one, two = psi.engine, task.sums["one"], task.sums.get("two")
    copies = (
        engine.threads if two is None else (engine.free_memory() - 40 * psi.size) // two.nbytes - 1
    )
    bra, sources = (
        np.ascontiguousarray(bra[:, None]),
        psi.sources(np.ascontiguousarray(ket[:, None])),
    )

    def add(control: Control) -> None:
        control.limit(copies)
        sources.add_density(bra, one, two, task.due, engine.share, control, one_irrep=one_irrep)

    engine.run_pass(task, add, psi.size, keep)
    task.due = task.due[:0].copy()
    one[...] = one.mean(axis=0).T if psi.parity else one.mT.copy()
    if two is not None and psi.parity:
        two[0] += two[2]
        two[2] = two[0]
        two[1] += two[1].transpose(2, 3, 0, 1).copy()
        two /= 2


def _own_matrices(psi: Wavefunction, column: int, with_two: bool, keep: bool) -> dict[str, Floats]:
    name = f"rdm{1 + with_two}_{column}"
    task = psi.passes.get(name) or _new_pass(psi, with_two)
    if keep:
        psi.passes[name] = task
    if len(task.due):
        _finish(task, psi, psi.c[:, column], psi.c[:, column], True, keep)
    return task.sums


def one_particle(psi: Wavefunction, column: int, keep: bool = False) -> Floats:
    return _own_matrices(psi, column, False, keep)["one"]


def one_and_two_particle(
    psi: Wavefunction, column: int, keep: bool = False
) -> tuple[Floats, Floats]:
    sums = _own_matrices(psi, column, True, keep)
    return sums["one"], sums["two"]


def over_pairs(
    states: Sequence[tuple[Wavefunction, int]], with_two: bool = True
) -> tuple[Floats, Floats]:
    """Summed over the states, laid out as the integrals are, and the same on any threads.

    Restricted integrals get one two-particle matrix, summed over spin.
    """
    h, engine = states[0][0].problem.hamiltonian, states[0][0].engine
    one = np.zeros((2, h.norb, h.norb))
    two = np.zeros((with_two * (1 if h.restricted else 3), *h.two_body[0].shape))
    copies = (
        min(_MOST_COPIES, engine.free_memory() // two.nbytes - 1) if with_two else engine.threads
    )
    form = {"folded": h.folded, "spin_summed": h.restricted, "one_irrep": True, "exact": True}
    for psi, column in states:
        c = np.ascontiguousarray(psi.c[:, column : column + 1])

        def add(control: Control, psi: Wavefunction = psi, c: Floats = c) -> None:
            control.limit(copies)
            due, sources = np.full(psi.size, BOTH_VISITS, np.uint8), Sources(psi.space, c, control)
            sources.add_density(
                c, one, two if with_two else None, due, engine.share, control, **form
            )

        engine.run(add, psi.size)
    if with_two and h.restricted:
        symmetrise(two[0])
    return one, two


def spin_summed(two: Floats | Sequence[Floats]) -> Floats:
    return np.asarray(two[0] + two[1] + two[2] + two[1].transpose(2, 3, 0, 1))


def transition(
    bra: Wavefunction, bra_column: int, ket: Wavefunction, ket_column: int, keep: bool = False
) -> Floats:
    """<bra| q+ p |ket> by spin. Between two parities, the spins cancel and are given as zero."""
    if bra.parity != ket.parity:
        return np.zeros((2, *[bra.problem.hamiltonian.norb] * 2))
    # The bra's energy tells whether that has moved since.
    name = f"transition_{bra.irrep}_{float(bra.energies[bra_column]).hex()}_{ket_column}"
    if name in ket.passes and not len(ket.passes[name].due):
        return ket.passes[name].sums["one"]
    vectors, psi = [bra.c[:, bra_column], ket.c[:, ket_column]], bra
    if bra is not ket:
        keys = [side.space.keys() for side in (bra, ket)]
        psi = Wavefunction(bra.problem, bra.irrep, bra.parity, np.concatenate(keys), bra.penalty)
        vectors = [psi.placed(k, v[:, None])[:, 0] for k, v in zip(keys, vectors, strict=True)]
    task = ket.passes.get(name)
    if task is None or len(task.due) != psi.size:
        task = _new_pass(psi, with_two=False)
    if keep:
        ket.passes[name] = task
    _finish(task, psi, vectors[0], vectors[1], bra is ket, keep)
    return task.sums["one"]
