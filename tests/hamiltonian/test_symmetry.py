import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import dialects
from support.twins import random_model

from cdfci_hpc import Hamiltonian, InputError, solve

IRREPS = [0, 1, 2, 3, 0, 1]


def classes(labels):
    return np.equal.outer(labels, labels)


@given(st.lists(st.integers(0, 7), min_size=5, max_size=7))
def test_unlabelled_symmetry_is_found(irreps):
    model = random_model(0, len(irreps), (2, 2), irreps=irreps)
    found = np.array(model.hamiltonian().symmetry.irreps)
    pair = found[:, None] ^ found
    np.testing.assert_array_equal(pair[:, :, None, None] == pair, model.eri[0] != 0)


@pytest.mark.parametrize(
    "numbering", [[1, 2, 3, 4], [0, 1, 2, 3], [0, 11, 2, 13], [1, 7, 5, 2], [20, 40, 60, 30]]
)
def test_labels_in_any_numbering_pin_the_same_state(numbering):
    model = random_model(1, 6, (2, 1), irreps=IRREPS)
    keys = model.keys()
    irreps = np.bitwise_xor.reduce(
        [(keys[:, spin, 0] >> p & 1) * g for spin in (0, 1) for p, g in enumerate(IRREPS)]
    )
    expected = np.linalg.eigvalsh(model.matrix()[np.ix_(irreps == 2, irreps == 2)])[0]
    result = solve(model.hamiltonian([numbering[g] for g in IRREPS]), irrep=numbering[2])
    assert (result.energy, result.irrep) == (pytest.approx(expected, abs=1e-9), str(numbering[2]))


def test_wrong_labels_are_ignored_with_a_warning():
    model = random_model(2, 6, (2, 2), irreps=IRREPS)
    h = model.hamiltonian([1, 1, 1, 2, 2, 2])
    with pytest.warns(match="do not obey"):
        assert solve(h).energy == pytest.approx(model.energies()[0], abs=1e-9)
    np.testing.assert_array_equal(classes(h.symmetry.irreps), classes(IRREPS))
    with pytest.raises(InputError, match="no irrep"):
        solve(h, irrep=2)


def test_a_stated_irrep_is_compared_but_not_followed(tmp_path):
    model = random_model(3, 6, (2, 2), irreps=IRREPS)
    lowest = solve(model.hamiltonian([g + 1 for g in IRREPS]))
    other = 2 if lowest.irrep != "2" else 3
    (tmp_path / "F").write_text(dialects.plain(model, f"ORBSYM=1,2,3,4,1,2, ISYM={other}"))
    with pytest.warns(match=f"ISYM={other}"):
        assert solve(Hamiltonian.from_fcidump("F")).energy == pytest.approx(lowest.energy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h, eri: (h + np.tri(4), eri, 2), "not Hermitian"),
        (lambda h, eri: (h * 1j, eri, 2), "complex"),
        (lambda h, eri: (h, eri * np.nan, 2), "NaN"),
        (lambda h, eri: (h, eri[1:], 2), "shape"),
        (lambda h, eri: (h, eri + np.arange(4), 2), "chemists"),
        (lambda h, eri: (h, eri, 9), "impossible"),
    ],
)
def test_bad_arrays(change, message):
    model = random_model(0, 4, (1, 1))
    with pytest.raises(InputError, match=message):
        Hamiltonian.from_arrays(*change(model.h1e[0], model.eri[0]))
