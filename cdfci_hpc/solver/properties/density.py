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
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.state.stored import BETWEEN_SECTORS
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.state.whole import WholeWavefunction
from cdfci_hpc.solver.support.pairs import ALL_VISITS, SAME_SPIN, PairPass, Walk
from cdfci_hpc.solver.whole import density as whole
from cdfci_hpc.solver.whole.support import WholeSupport

_MOST_COPIES = 8
"""Clearing and adding up more would take longer than a short run's sums do."""


def two_particle_bytes(norb: int) -> int:
    return 3 * 8 * norb**4


def _pass_onto(psi: SelectedWavefunction, sums: dict[str, Floats]) -> PairPass:
    visits = ALL_VISITS if "two" in sums else SAME_SPIN
    return PairPass.over(psi.support, "density matrices", visits, None, None, **sums)


def _new_pass(psi: SelectedWavefunction, with_two: bool) -> PairPass:
    norb = psi.problem.hamiltonian.norb
    sums = {"one": np.zeros((2, norb, norb))}
    if with_two:
        machine.check_room(2 * two_particle_bytes(norb), psi.engine.memory, "the density matrices")
        sums["two"] = np.zeros((3, *[norb] * 4))
    return _pass_onto(psi, sums)


def _add_up(
    task: PairPass,
    psi: SelectedWavefunction,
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


def _finish(
    task: PairPass, psi: SelectedWavefunction, bra: Floats, ket: Floats, keep: bool
) -> None:
    _add_up(task, psi, bra, ket, keep)
    one, two = task.sums["one"], task.sums.get("two")
    one[...] = one.mean(axis=0).T if psi.parity else one.mT.copy()
    if two is not None and psi.parity:
        two[0] += two[2]
        two[2] = two[0]
        two[1] += two[1].transpose(2, 3, 0, 1).copy()
        two /= 2


def _whole_matrices(
    psi: WholeWavefunction, name: str, column: int, with_two: bool, keep: bool
) -> dict[str, Floats]:
    layout = psi.support.layout
    task = psi.passes.get(name) or whole.new_pass(layout, with_two)
    if keep:
        psi.passes[name] = task
    if not task.is_finished:
        side = layout, psi.support.squares(psi.c, column)
        whole.finish(task, psi.support, side, side, 1.0, keep)
    return task.sums


def _own_matrices(psi: Wavefunction, column: int, with_two: bool, keep: bool) -> dict[str, Floats]:
    name = f"rdm{1 + with_two}_{column}"
    if isinstance(psi, WholeWavefunction):
        return _whole_matrices(psi, name, column, with_two, keep)
    assert isinstance(psi, SelectedWavefunction)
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
        assert isinstance(psi, SelectedWavefunction)
        task = _pass_onto(psi, {"one": one} | ({"two": two} if with_two else {}))
        _add_up(task, psi, psi.c[:, column], psi.c[:, column], False, _MOST_COPIES, **form)
    if with_two and h.restricted:
        symmetrise(two[0])
    return one, two


def spin_summed(two: Floats | Sequence[Floats]) -> Floats:
    return np.asarray(two[0] + two[1] + two[2] + two[1].transpose(2, 3, 0, 1))


def _whole_transition(*states: tuple[Wavefunction, int]) -> Floats:
    """It costs a small part of a product, and is not kept."""
    supports, vectors = [], []
    for psi, column in states:
        if isinstance(psi, WholeWavefunction):
            support, x = psi.support, psi.c[:, [column]]
        else:
            support = WholeSupport(psi.problem, psi.irrep, psi.parity)
            x = support.placed(psi.keys(), psi.c[:, [column]])
        supports.append(support)
        vectors.append(x)
    is_same = supports[0].layout.blocks == supports[1].layout.blocks
    overlap = float(psi.grams((vectors[0], vectors[1]))[0, 0, 0]) if is_same else 0.0
    bra, ket = ((s.layout, s.squares(x, 0)) for s, x in zip(supports, vectors, strict=True))
    task = whole.new_pass(ket[0], with_two=False)
    whole.finish(task, supports[1], bra, ket, overlap, is_kept=False)
    return task.sums["one"]


def transition(
    bra: Wavefunction, bra_column: int, ket: Wavefunction, ket_column: int, keep: bool = False
) -> Floats:
    """<bra| q+ p |ket> by spin. Between two parities, the spins cancel and are given as zero."""
    if bra.parity != ket.parity:
        return np.zeros((2, *[bra.problem.hamiltonian.norb] * 2))
    if not isinstance(bra, SelectedWavefunction) or not isinstance(ket, SelectedWavefunction):
        return _whole_transition((bra, bra_column), (ket, ket_column))
    # The bra's energy tells whether that has moved since.
    name = f"transition_{bra.irrep}_{float(bra.energies[bra_column]).hex()}_{ket_column}"
    name = name if bra is ket else BETWEEN_SECTORS + name
    if (task := ket.passes.get(name)) and task.is_finished:
        return task.sums["one"]
    vectors, psi = [bra.c[:, bra_column], ket.c[:, ket_column]], bra
    if bra is not ket:
        keys = [side.space.keys() for side in (bra, ket)]
        psi = SelectedWavefunction(
            bra.problem, bra.irrep, bra.parity, np.concatenate(keys), bra.penalty
        )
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
