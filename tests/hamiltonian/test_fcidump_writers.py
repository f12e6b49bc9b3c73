"""Files whose header, spins or columns are not what they seem, against PySCF's FCI."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf.tools import fcidump
from scipy.linalg import block_diag, expm
from scipy.stats import ortho_group
from support.molecules import dense_states, mean_field, model_of, pyscf_fci

from cdfci_hpc import Hamiltonian, InputError, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*f.fcidump", "ignore:another state")
H4 = "H 0 0 0; H 0 0 1; H 0 0.3 2.1; H 0.2 0 3.3"


def written(header, h1e, eri, ecore=None, value="{:.15e}"):
    lines = [(v, *(np.array(i) + 1)) for i, v in np.ndenumerate(eri) if abs(v) > 1e-14]
    lines += [(v, p + 1, q + 1, 0, 0) for (p, q), v in np.ndenumerate(h1e) if abs(v) > 1e-14]
    lines += [] if ecore is None else [(ecore, 0, 0, 0, 0)]
    body = (f"{value.format(v)} {p} {q} {r} {s}\n" for v, p, q, r, s in lines)
    Path("f.fcidump").write_text(f"&FCI {header}\n&END\n" + "".join(body))
    return Hamiltonian.from_fcidump("f.fcidump")


def over_spinors(model, spinors):
    """The columns are over all alpha orbitals, and then all beta ones."""
    a, b = np.split(spinors, 2)
    pairs = np.einsum("mp,nq->mnpq", a, a) + np.einsum("mp,nq->mnpq", b, b)
    eri = np.einsum("mnkl,mnpq,klrs->pqrs", model.eri[0], pairs, pairs, optimize=True)
    return np.einsum("mn,mnpq->pq", model.h1e[0], pairs), eri, model.ecore


@pytest.mark.parametrize(
    "header",
    [
        "NORBS=4, NELEC=4, MS2=0\nISYM=1\nKSYM",
        "NORB=4, NELEC=4, KSYM, MS2=0, ISYM=1",
        "NORB=4 NELECS=4 MS2=0 NOSYM ORBSYM=4*1 UHF=F",
    ],
)
def test_other_spellings_and_flags_without_a_value(header):
    model = model_of(mean_field(H4))
    h = written(header, model.h1e[0], model.eri[0], model.ecore)
    assert solve(h).energy == pytest.approx(pyscf_fci(model)[0], abs=1e-8)


@pytest.mark.parametrize("value", ["{:.15e} 0.0E+00", "({:.15e},0.0)", "( {:.15e} , -0 )"])
def test_complex_columns_that_hold_real_numbers(value):
    model = model_of(mean_field(H4))
    given = "NORB=4,NELEC=4,COMPLEX=T", model.h1e[0], model.eri[0], model.ecore
    assert solve(written(*given, value)).energy == pytest.approx(pyscf_fci(model)[0], abs=1e-8)
    with pytest.raises(InputError, match=r"line 3: .* complex"):
        written(*given, "{:.15e} 1.0E-09")


@pytest.mark.parametrize("is_restricted", [True, False])
@pytest.mark.parametrize("order", [range(8), [0, 4, 1, 5, 2, 6, 3, 7]])
def test_ms2_equal_to_nelec_over_spin_orbitals_means_any_spin(order, is_restricted):
    model, angles = model_of(mean_field(H4)), np.triu(np.full((4, 4), 0.05 * (not is_restricted)))
    spinors = block_diag(np.eye(4), expm(angles - angles.T))[:, order]
    h = written("NORB=8,NELEC=4,MS2=4,IGENERAL=1", *over_spinors(model, spinors))
    result = solve(h)
    assert result.energy == pytest.approx(pyscf_fci(model)[0], abs=1e-6)
    assert result.states[0].multiplicity == (1 if is_restricted else None)


@given(st.integers(0, 1000), st.sampled_from([0, 4]), st.sampled_from(["", ",IGENERAL=1"]))
def test_spinors_that_mix_the_spins_are_filled_once(seed, ms2, flag):
    model, spinors = model_of(mean_field(H4)), ortho_group.rvs(8, random_state=seed)
    h = written(f"NORB=8,NELEC=4,MS2={ms2}{flag}", *over_spinors(model, spinors))
    result = solve(h)
    assert result.energy == pytest.approx(pyscf_fci(model)[0], abs=1e-6)
    assert result.spin_square is None and "spinors" in result.warnings[0]


def test_two_equal_molecules_far_apart_are_not_taken_for_spinors():
    mf = mean_field("H 0 0 0; H 0 0 0.8; H 50 0 0; H 50 0 0.8", "6-31g", symmetry=False)
    fcidump.from_scf(mf, "f.fcidump")
    assert Hamiltonian.from_fcidump("f.fcidump").nelec == (2, 2)


def test_a_spin_model_needs_no_hopping_and_no_core_line():
    eri = np.zeros((6,) * 4)
    eri[(range(6),) * 4] = 20
    for p, q in itertools.chain(itertools.pairwise(range(6)), itertools.pairwise(range(5, -1, -1))):
        eri[p, p, q, q], eri[p, q, p, q], eri[p, q, q, p] = -0.25, -0.5, -0.5
    result = solve(written("NORB=6,NELEC=6", np.zeros((6, 6)), eri))
    assert result.energy == pytest.approx(-2.49357713, abs=1e-6)  # the open Heisenberg chain
    assert result.energy == pytest.approx(dense_states(np.zeros((6, 6)), eri, (3, 3))[0][0])


@pytest.mark.parametrize("atoms", ["H 0 0 0; H 0 0 0.8", "N 0 0 0; N 0 0 1.1", H4])
def test_a_molecule_cut_anywhere_in_its_two_electron_lines_is_no_spin_model(atoms):
    fcidump.from_scf(mean_field(atoms), "whole")
    lines = Path("whole").read_text().splitlines(keepends=True)
    for end in range(5, min(60, sum(line.split()[-1] != "0" for line in lines) + 1)):
        Path("f.fcidump").write_text("".join(lines[:end]))
        with pytest.raises(InputError, match=r"f\.fcidump, line"):
            Hamiltonian.from_fcidump("f.fcidump")
