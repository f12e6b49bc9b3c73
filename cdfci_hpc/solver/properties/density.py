"""Density matrices, in PySCF's conventions.

dm1[p, q] = <q+ p>, and dm2[p, q, r, s] = <p+ r+ s q>. By spin they are (a, b) and (aa, ab, bb).

With `keep`, the pass stays with the wavefunction until that moves. It is then saved with it, part
way or finished, and is made only once.
"""

import math
from collections.abc import Sequence

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.pairs import symmetrise
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.sources import Sources, Visits
from cdfci_hpc.solver.state.stored import BETWEEN_SECTORS
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.support.pairs import ALL_VISITS, SAME_SPIN, PairPass, Walk

_MOST_COPIES = 8
"""Clearing and adding up more would take longer than a short run's sums do."""


def two_particle_bytes(norb: int) -> int:
    return 3 * 8 * norb**4


def _pass_onto(psi: Wavefunction, sums: dict[str, Floats]) -> PairPass:
    visits = ALL_VISITS if "two" in sums else SAME_SPIN
    return PairPass.over(psi.support, "density matrices", visits, None, None, **sums)


def _new_pass(psi: Wavefunction, with_two: bool) -> PairPass:
    norb = psi.problem.hamiltonian.norb
    sums = {"one": np.zeros((2, norb, norb))}
    if with_two:
        machine.check_room(2 * two_particle_bytes(norb), psi.engine.memory, "the density matrices")
        sums["two"] = np.zeros((3, *[norb] * 4))
    return _pass_onto(psi, sums)


def _add_up(
    task: PairPass,
    psi: Wavefunction,
    bra: Floats,
    ket: Floats,
    keep: bool,
    most_copies: float = math.inf,
    **form: bool,
) -> None:
    engine, one, two = psi.engine, task.sums["one"], task.sums.get("two")
    copies = (
        engine.threads
        if two is None
        else min((engine.free_memory() - 40 * len(bra)) // two.nbytes, most_copies)
    )

    def add(x: Sources, vector: Floats, visits: Visits, control: Control) -> None:
        control.limit(int(copies))
        x.add_density(vector, one, two, visits, control, **form)

    sources = psi.support.sources(np.ascontiguousarray(ket[:, None]))
    Walk(task, psi.support, sources, np.ascontiguousarray(bra[:, None]), add, keep).finish()


def _finish(task: PairPass, psi: Wavefunction, bra: Floats, ket: Floats, keep: bool) -> None:
    _add_up(task, psi, bra, ket, keep)
    one, two = task.sums["one"], task.sums.get("two")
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
    if not task.is_finished:
        _finish(task, psi, psi.c[:, column], psi.c[:, column], keep)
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

    Restricted integrals get one two-particle matrix, summed over spin. Not for a team.
    """
    h = states[0][0].problem.hamiltonian
    one = np.zeros((2, h.norb, h.norb))
    two = np.zeros((with_two * (1 if h.restricted else 3), *h.two_body[0].shape))
    form = {"folded": h.folded, "spin_summed": h.restricted, "exact": True}
    for psi, column in states:
        task = _pass_onto(psi, {"one": one} | ({"two": two} if with_two else {}))
        _add_up(task, psi, psi.c[:, column], psi.c[:, column], False, _MOST_COPIES, **form)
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
    name = name if bra is ket else BETWEEN_SECTORS + name
    if (task := ket.passes.get(name)) and task.is_finished:
        return task.sums["one"]
    vectors, psi = [bra.c[:, bra_column], ket.c[:, ket_column]], bra
    if bra is not ket:
        keys = [side.space.keys() for side in (bra, ket)]
        psi = Wavefunction(bra.problem, bra.irrep, bra.parity, np.concatenate(keys), bra.penalty)
        vectors = [
            psi.support.placed(k, v[:, None])[:, 0] for k, v in zip(keys, vectors, strict=True)
        ]
    is_resumable = keep and (bra is ket or not psi.support.is_shared)
    task = task or _new_pass(psi, with_two=False)
    if is_resumable:
        ket.passes[name] = task
    _finish(task, psi, vectors[0], vectors[1], is_resumable)
    if keep:
        ket.passes[name] = task
    return task.sums["one"]
