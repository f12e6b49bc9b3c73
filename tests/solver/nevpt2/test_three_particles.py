"""Three-particle matrices, and what NEVPT2 makes of them, against PySCF's on the dense array."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import ao2mo, fci, mcscf, mrpt
from pyscf.mrpt import nevpt2
from support.molecules import WATER, mean_field

from cdfci_hpc import FCISolver
from cdfci_hpc.runtime.runtime import Runtime, blas_threads
from cdfci_hpc.solver.active_space.ci_vector import handle_of
from cdfci_hpc.solver.nevpt2 import forms
from cdfci_hpc.solver.nevpt2.expansion import Expansion
from cdfci_hpc.solver.nevpt2.matrices import ThreeParticle
from cdfci_hpc.solver.nevpt2.perturbers import PerturberClass
from cdfci_hpc.solver.tuning import InsidePySCF, Perturbers


def sparse_state(rng, nelec, irreps):
    """Half of the determinants of one irrep, as an array and as an expansion."""
    strings = [fci.cistring.make_strings(range(len(irreps)), n) for n in nelec]
    products = [
        np.bitwise_xor.reduce((own[:, None] >> np.arange(len(irreps)) & 1) * irreps, axis=1)
        for own in strings
    ]
    array = rng.normal(size=[*map(len, strings)]) * (rng.random([*map(len, strings)]) < 0.5)
    array[0, 0] = 1
    array *= (products[0][:, None] ^ products[1]) == (products[0][0] ^ products[1][0])
    array = array + array.T if nelec[0] == nelec[1] else array
    array /= np.linalg.norm(array)
    keys = np.stack(np.meshgrid(*strings, indexing="ij"), axis=2).reshape(-1, 2, 1)
    return array, Expansion.of(keys.astype(np.uint64), array.ravel(), irreps, nelec[0] == nelec[1])


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from([(3, 2), (2, 2), (4, 0), (1, 1), (1, 3), (5, 4)]))
def test_the_intermediates_of_any_vector(seed, nelec):
    rng, norb = np.random.default_rng(seed), 5
    irreps = rng.integers(1 << seed % 3, size=norb)
    pairs = irreps[:, None] ^ irreps
    h, g = rng.normal(size=(norb, norb)), ao2mo.restore(1, rng.normal(size=120), norb)
    h, g = (h + h.T) * (pairs == 0), g * (pairs[:, :, None, None] == pairs)
    array, state = sparse_state(rng, nelec, irreps)
    matrices = ThreeParticle(state, Runtime(2, 10**10), g)
    matrices.task.pending = np.repeat(matrices.task.pending, 1 << seed % 4, axis=1)
    matrices.finish()
    tensors = matrices.plain_tensors(h)
    tensors["D"] = matrices.take("dressed")
    wanted = fci.rdm.make_dm123("FCI3pdm_kern_sf", array, array, norb, nelec)
    np.testing.assert_allclose(tensors.unordered(3), wanted[2], atol=1e-12)
    given = h, g.transpose(0, 2, 1, 3), {"2": wanted[1], "3": wanted[2]}, array, norb, nelec
    for form, make in ((forms.ONE_FEWER, nevpt2.make_a16), (forms.ONE_MORE, nevpt2.make_a22)):
        found = tensors.whole(form.energy(), form.outputs)
        np.testing.assert_allclose(found, make(*given), atol=1e-11)


def test_strings_of_two_words():
    """The same state with 29 empty orbitals in its midst. Only the compact sums are made."""
    rng, places = np.random.default_rng(0), np.array([0, 1, 31, 32, 33])
    narrow = sparse_state(rng, (2, 2), np.zeros(5, int))[1]
    bits = narrow.keys[..., None] >> np.arange(5, dtype=np.uint64) & np.uint64(1)
    keys, irreps = (bits << places.astype(np.uint64)).sum(axis=-1), np.arange(34)
    irreps[places] = 0
    sums = []
    for state in (narrow, Expansion.of(keys, narrow.c, irreps, True)):
        g = np.zeros((len(state.irreps),) * 4)
        own = places if len(g) > 5 else np.arange(5)
        g[np.ix_(*[own] * 4)] = ao2mo.restore(1, np.random.default_rng(1).normal(size=120), 5)
        matrices = ThreeParticle(state, Runtime(2, 10**11), g)
        matrices.finish()
        sums.append([np.sort(x[np.abs(x) > 1e-12]) for x in matrices.task.sums.values()])
    for wanted, found in zip(*sums, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)


@pytest.mark.parametrize("largest_array", [0, 10**6])
@pytest.mark.parametrize("symmetry", [False, True])
def test_inside_pyscf(monkeypatch, largest_array, symmetry):
    monkeypatch.setattr(InsidePySCF, "LARGEST_FOR_PYSCF", 0)
    monkeypatch.setattr(InsidePySCF, "LARGEST_ARRAY", largest_array)
    mf = mean_field(WATER, "6-31g", symmetry)
    theirs, ours = mcscf.CASCI(mf, 6, 6), mcscf.CASCI(mf, 6, 6)
    theirs.fcisolver.set(conv_tol=1e-15, pspace_size=1000)
    ours.fcisolver = FCISolver(mf.mol).set(conv_tol=1e-14)
    for reorder in (True, False):
        wanted, found = (
            mc.fcisolver.make_rdm123(mc.run().ci, 6, (3, 3), reorder=reorder)
            for mc in (theirs, ours)
        )
        for pair in zip(found, wanted, strict=True):
            np.testing.assert_allclose(*pair, atol=1e-6)
    assert mrpt.NEVPT(ours).kernel() == pytest.approx(mrpt.NEVPT(theirs).kernel(), abs=1e-8)
    assert ours.fcisolver.nevpt_intermediate


def test_an_array_keeps_its_handle_on_any_number_of_threads():
    mc = mcscf.CASCI(mean_field("N 0 0 0; N 0 0 1.3", "6-31g"), 12, 6)
    mc.fcisolver = FCISolver(mc.mol, multiplicity=1)
    mc.run()
    with blas_threads(2):
        assert handle_of(mc.ci) is not None


def test_an_intruder_is_one_with_a_small_denominator_and_a_term_that_shows():
    gaps, norms = np.array([1.0, 1.0, 1.0, 1.0]), np.array([1e-2, 1e-4, 1e-4, 1e-12])
    own = PerturberClass([], gaps, norms, norms * np.array([0.5, -0.99, -1.5, -0.99]))
    assert Perturbers.INTRUDER > 0.01
    np.testing.assert_allclose(own.intruders, [-1e-2, 2e-4])
