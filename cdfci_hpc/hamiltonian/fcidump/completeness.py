"""A file cut at the end of a line shows only in what is missing, and in where it ends."""

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.fcidump.body import Body
from cdfci_hpc.hamiltonian.fcidump.spin_orbitals import coulomb_and_exchange
from cdfci_hpc.hamiltonian.fcidump.stream import LineError
from cdfci_hpc.hamiltonian.pairs import pair_index


def _cut(body: Body, where: str) -> LineError:
    return LineError(body.last_line, f"the file is cut short{where}")


def _ending_in_two_body(body: Body, eri: list[Floats]) -> list[str]:
    """Every orbital of a molecule repels itself, and a writer's loops end on such an integral."""
    own = pair_index(body.norb, body.packed).diagonal()
    lacks_some = not all(block[own, own].all() for block in eri)
    only_densities = np.count_nonzero(eri[0]) == np.count_nonzero(eri[0][np.ix_(own, own)])
    ends_a_loop = len(set(body.last_index)) == 1 or only_densities
    if lacks_some and not ends_a_loop:
        raise _cut(body, ", among the two-electron integrals")
    if lacks_some:
        return ["some orbitals have no (pp|pp), as in an impurity model; is the file complete?"]
    return (
        [] if ends_a_loop else ["the last line is not (pp|pp) or the core; is the file complete?"]
    )


def _is_spin_model(body: Body, eri: Floats) -> bool:
    """Couplings of pairs of sites alone, which need no hopping. A molecule's file that is cut early
    has only such integrals too, but they are all positive, or stop short of its last orbitals."""
    index = pair_index(body.norb, body.packed)
    coulomb, exchange = coulomb_and_exchange(eri, body.norb, body.packed)
    own, between = coulomb.diagonal(), ~np.eye(body.norb, dtype=bool)
    of_two_sites = np.zeros(eri.shape, bool)
    of_two_sites[np.ix_(index.diagonal(), index.diagonal())] = True
    of_two_sites[index, index.T] = of_two_sites[index, index] = True
    is_coupled = ((coulomb != 0) | (exchange != 0)) & between
    if eri[~of_two_sites].any() or not is_coupled.any(axis=1).all() or own.any() != own.all():
        return False
    return not ((coulomb > 0).all() and (exchange >= 0).all() and exchange[between].any())


def check_complete(body: Body, eri: list[Floats], header_has_core: bool) -> list[str]:
    """Raises where the file is surely cut short, and returns warnings where it may be."""
    listed = ~np.isnan(body.one_body)
    has_core = body.core is not None or header_has_core
    ends_in_one_body = all(body.last_index[:2]) and not body.last_index[2]
    if body.layout == "sections" and body.zero_lines < 6:
        raise _cut(body, ": an IUHF block is missing")
    # Lattice models may lack any of these. Molecules, with (11|22) and more, never do.
    is_molecule = np.count_nonzero(eri[0]) > body.norb**2
    has_end = has_core and not (is_molecule and any(body.last_index))
    if not listed.any() and not has_core and _is_spin_model(body, eri[0]):
        return ["there are no one-electron integrals and no core energy; is the file complete?"]
    if not listed.any(axis=(1, 2)).all() and not (has_end and np.any(eri[0])):
        raise _cut(body, ": no one-electron integrals")
    lacks_diagonal = not listed.diagonal(axis1=1, axis2=2).all()
    if is_molecule and lacks_diagonal and (ends_in_one_body or not has_core):
        raise _cut(body, ", among the one-electron integrals")
    if not has_core:
        return ["there is no core energy line, so 0 is used; is the file complete?"]
    if all(body.last_index):
        return _ending_in_two_body(body, eri)
    if ends_in_one_body and not np.any(eri[0]):
        return ["there are no two-electron integrals; is the file complete?"]
    return []
