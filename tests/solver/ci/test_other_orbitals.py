"""A wavefunction in unrestricted orbitals: its spin, and its form in the restricted ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import fci
from support.twins import random_model

from cdfci_hpc.hamiltonian.rotation import rotate, unrestricted
from cdfci_hpc.job.settings import State
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci.full.guide import guided_start
from cdfci_hpc.solver.ci.full.space import FullSpace
from cdfci_hpc.solver.ci.selected.space import SelectedSpace
from cdfci_hpc.solver.problem.goal import Guide
from cdfci_hpc.solver.problem.problem import Problem

NORB = 6
ELECTRONS = st.sampled_from([(2, 2), (3, 3), (4, 4), (4, 1), (2, 5), (5, 3), (3, 0)])


def drawn(seed, nelec):
    """Orbitals by spin, and a sparse vector in them: as a matrix, by its keys, and in the first."""
    rng = np.random.default_rng(seed)
    orbitals = np.linalg.qr(rng.normal(size=(2, NORB, NORB)))[0]
    strings = [fci.cistring.make_strings(range(NORB), n).astype(np.uint64) for n in nelec]
    matrix = rng.normal(size=[*map(len, strings)])
    matrix *= np.abs(matrix) >= min(1, np.abs(matrix).max())
    matrix /= np.linalg.norm(matrix)
    rows, columns = np.nonzero(matrix)
    keys = np.stack([strings[0][rows], strings[1][columns]], axis=1)[:, :, None]
    restricted = fci.addons.transform_ci(matrix, nelec, tuple(orbitals.mT))
    return orbitals, keys, matrix[rows, columns], np.asarray(restricted)


@given(st.integers(0, 10**6), ELECTRONS, st.booleans())
def test_the_spin_is_that_of_the_same_state_in_restricted_orbitals(seed, nelec, is_full):
    orbitals, keys, values, restricted = drawn(seed, nelec)
    h = rotate(unrestricted(random_model(seed, NORB, nelec).hamiltonian()), orbitals)
    problem = Problem(h, State(), Runtime(2, 10**10))
    space = FullSpace(problem, 0, 0) if is_full else SelectedSpace(problem, 0, 0, keys)
    c = space.scatter(keys, np.column_stack([values, -values]))
    square = problem.lowest_spin_square + space.spin_excess(c, None, lambda task: None)
    assert square == pytest.approx([fci.spin_op.spin_square0(restricted, NORB, nelec)[0]] * 2)


@given(st.integers(0, 10**6), ELECTRONS, st.integers(0, 1), st.sampled_from([1, -1]))
def test_a_guide_gives_its_part_in_each_sector(seed, nelec, irrep, flip):
    orbitals, keys, values, expected = drawn(seed, nelec)
    h = random_model(seed, NORB, nelec, irreps=[0, 1] * 3).hamiltonian()
    problem, irreps = Problem(h, State(), Runtime(2, 10**10)), np.array(h.symmetry.irreps)
    of_string = [
        np.bitwise_xor.reduce(irreps[fci.cistring.gen_occslst(range(NORB), n)], axis=1)
        for n in nelec
    ]
    expected = expected * (of_string[0][:, None] ^ of_string[1] == irrep)
    expected = expected + flip * expected.T if problem.flip else expected
    space = FullSpace(problem, irrep, flip * problem.flip)
    start = guided_start(Guide(keys, values, orbitals, 0.0, 0.0), space)
    overlap = np.vdot(space.as_matrix(start, 0), expected) / np.linalg.norm(expected)
    assert abs(overlap) == pytest.approx(1, abs=1e-5)
