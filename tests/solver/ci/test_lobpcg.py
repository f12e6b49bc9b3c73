"""The one eigensolver, in each kind of CI space, against a dense matrix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.twins import random_model

from cdfci_hpc.job.settings import State
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci import lobpcg
from cdfci_hpc.solver.ci.full.space import FullSpace
from cdfci_hpc.solver.ci.selected.space import SelectedSpace
from cdfci_hpc.solver.ci.wavefunction import Wavefunction
from cdfci_hpc.solver.problem.problem import Problem


@given(st.integers(0, 99), st.integers(1, 3), st.booleans())
def test_it_falls_to_the_lowest_eigenvalues(seed, states, is_full):
    model, rng = random_model(seed, 5, (3, 2), "unrestricted"), np.random.default_rng(seed)
    problem = Problem(model.hamiltonian(), State(), Runtime(2, 10**10))
    rows = np.flatnonzero(rng.random(len(model.keys())) < (1 if is_full else 0.6))
    keys = model.keys()[rows]
    psi = Wavefunction(FullSpace(problem, 0, 0) if is_full else SelectedSpace(problem, 0, 0, keys))
    psi.start_from(rng.normal(size=(psi.size, states)))
    for _ in range(500):
        before = psi.energies
        lobpcg.iterate(psi)
        assert (psi.energies < before + 1e-11).all()
        if psi.residual.pt2.max() < 1e-13:
            break
    exact = np.linalg.eigvalsh(model.matrix()[np.ix_(rows, rows)])[:states]
    assert psi.total_energies() == pytest.approx(exact, abs=1e-8)
    np.testing.assert_allclose(psi.b, psi.space.product(psi.c), atol=1e-9)
