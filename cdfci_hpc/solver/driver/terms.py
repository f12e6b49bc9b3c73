"""Which of the sectors and roots that a search follows are the same but for a symmetry."""

from collections.abc import Sequence

import numpy as np

from cdfci_hpc.arrays import unpack_keys
from cdfci_hpc.hamiltonian.operations import (
    asymmetry,
    irrep_maps,
    mean_field_energies,
    random_elements,
)
from cdfci_hpc.solver.ci.partners import Top
from cdfci_hpc.solver.ci.wavefunction import Wavefunction
from cdfci_hpc.solver.driver.competition import Outlook, Place
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.error_estimate import MacroIteration
from cdfci_hpc.solver.tuning import Partners


def _may_have_lower_partner(psi: Wavefunction, column: int, tolerance: float) -> bool:
    """The frozen core of an open-shell SCF parts a term, mostly in favour of the SCF's own state.

    That is told by the mean-field energies of a state's images. In an atom's D or F term, those of
    a mixture of determinants do not come near all partners. And where they hardly differ, second
    order decides, with about asymmetry^2 / NEXT_TERM. This is a collective call.
    """
    h, operations = psi.problem.hamiltonian, psi.problem.operations
    harmless = Partners.HARMLESS * tolerance
    if operations is None or (field := asymmetry(h, operations)) < harmless:
        return False
    state, generators = psi.state(column), operations.generators
    density = psi.space.rdm((state, state), False, None, lambda _: None).sums["one"]
    elements = np.concatenate([random_elements(generators, Partners.IMAGES), generators])
    energies, top = mean_field_energies(h, elements, density), Top(psi, column, generators)
    is_covered = top.leading_weight > Partners.LEADS or top.degeneracy in (1, 2, 3)
    lower_by = energies[0] - energies.min() if is_covered else np.ptp(energies)
    is_of_second_order = field**2 / Partners.NEXT_TERM > max(tolerance, np.ptp(energies))
    return psi.runtime.comm.bcast(bool(lower_by > harmless or is_of_second_order))


def unlike_sectors(sectors: Sequence[Sector], tolerance: float) -> list[Sector]:
    """Without those that a symmetry maps onto an earlier one, whose spectrum they share."""
    kept, covered, maps = [], set[tuple[object, ...]](), None
    for sector in sectors:
        problem, (irrep, flip) = sector.psi.problem, sector.symmetry
        if (problem.nelec, irrep, flip) in covered and not sector.history:
            continue
        kept.append(sector)
        if maps is None:
            has_others = any(other.psi.irrep != irrep for other in sectors)
            operations = problem.operations if has_others else None
            is_exact = operations is not None and operations.splitting <= tolerance
            maps = (
                irrep_maps(operations, problem.hamiltonian.symmetry.irreps)
                if operations and is_exact
                else []
            )
            maps = problem.runtime.comm.bcast(maps)
        if maps and _may_have_lower_partner(sector.psi, 0, tolerance):
            continue
        key = next(seed.keys[:1] for seed in problem.seeds if seed.irrep == irrep)
        occupied = np.nonzero(unpack_keys(key, problem.hamiltonian.norb)[0])[1]
        covered |= {(problem.nelec, int(np.bitwise_xor.reduce(m[occupied])), flip) for m in maps}
    return kept


class TermFinder:
    """It remembers its answers until a root's next macro-iteration. All ranks call it together."""

    def __init__(self) -> None:
        self._tops: dict[Place, tuple[MacroIteration, Top]] = {}
        self._answers: dict[tuple[Top, Top], bool] = {}

    def _top(self, root: Outlook) -> Top:
        last, operations = root.sector.history[-1], root.sector.psi.problem.operations
        assert operations is not None
        if root.place not in self._tops or self._tops[root.place][0] is not last:
            top, held = (
                Top(root.sector.psi, root.column, operations.generators),
                self._tops.get(root.place),
            )
            self._tops[root.place] = last, held[1] if held and held[1].is_like(top) else top
        return self._tops[root.place][1]

    def _are_partners(self, kept: Outlook, other: Outlook, tolerance: float) -> bool:
        ours, theirs = kept.sector.psi, other.sector.psi
        is_alike = (ours.problem.nelec, ours.spin_flip) == (theirs.problem.nelec, theirs.spin_flip)
        slack = Partners.CLOSE * (kept.error + other.error) + tolerance
        if not is_alike or abs(kept.likely - other.likely) > slack:
            return False
        operations = ours.problem.operations
        if operations is None or not len(operations.generators) or operations.splitting > tolerance:
            return False
        if (pair := (self._top(kept), self._top(other))) not in self._answers:
            is_partner = ours.runtime.comm.bcast(pair[0].has_partner(pair[1]))
            self._answers[pair] = is_partner and not _may_have_lower_partner(
                ours, kept.column, tolerance
            )
        return self._answers[pair]

    def partners(
        self, roots: Sequence[Outlook], sectors: Sequence[Sector], tolerance: float
    ) -> dict[Place, Place]:
        """For each root that another stands for, that other. Sectors are in the order of their
        lowest determinants, so the one that is kept is that of the SCF, whose orbitals suit it."""

        def preference(root: Outlook) -> tuple[bool, int, int]:
            is_young = root.sector.psi.size < Partners.COMMITTED_SIZE
            return is_young, sectors.index(root.sector), root.column

        kept, found = list[Outlook](), {}
        for root in sorted(roots[: Partners.LOOKED_AT], key=preference):
            if twin := next((k for k in kept if self._are_partners(k, root, tolerance)), None):
                found[root.place] = twin.place
            else:
                kept.append(root)
        self._tops = {r.place: self._tops[r.place] for r in roots if r.place in self._tops}
        live = {top for _, top in self._tops.values()}
        self._answers = {pair: is_so for pair, is_so in self._answers.items() if {*pair} <= live}
        return found
