import dataclasses
import gzip
import random
import re
from pathlib import Path

import numpy as np
import pytest
from pyscf import fci, mcscf
from pyscf.tools import fcidump as pyscf_fcidump
from support import dialects
from support.molecules import WATER, mean_field, model_of, pyscf_fci
from support.processes import cli
from support.twins import Model, hubbard, random_model

from cdfci_hpc import Hamiltonian, InputError, solve

MODEL = random_model(0, 4, (2, 2))
TEXT = dialects.plain(MODEL)
UNRESTRICTED = random_model(1, 4, (3, 1), "unrestricted")


def read(content):
    Path("F").write_bytes(content.encode() if isinstance(content, str) else content)
    return Hamiltonian.from_fcidump("F")


def lowest(content):
    return solve(read(content), tolerance=1e-11).energy


def with_header(head):
    return head + TEXT.partition("&END")[2]


SPELLINGS = {
    "plain": TEXT,
    "gzip": gzip.compress(TEXT.encode()),
    "crlf and mark": "\ufeff" + TEXT.replace("\n", "\r\n"),
    "utf-16": TEXT.encode("utf-16"),
    "tabs and blank lines": "\n" + TEXT.replace(" ", "\t").replace("\n", "\n\n"),
    "no last newline": TEXT.rstrip(),
    "d exponents": re.sub(r"e([-+])", r"D\g<1>0", TEXT),
    "slash, case, no commas": with_header(
        "&fci norb = 4 nelec= 4\n ms2=0 orbsym=4*1 uhf=.false. /"
    ),
    "unknown keys": with_header(
        "&FCI NORB=4,NELEC=4, ! a / b\n FOCK=0.1,\n -2.0D0, TITLE='a/b', PNTGRP=C1\n&end"
    ),
    "1989": with_header("$FCI NORB=4 NELEC=4 CORE=7.0D-1 $END").replace("0.7 0 0 0 0\n", ""),
    "repeats": dialects.plain(MODEL, orders="all"),
    "general": dialects.plain(MODEL, "IGENERAL=1", "all"),
    "orbital energies": TEXT.replace("0.7 0 0", "-3.0 1 0 0 0\n4.0 2 0 0 0\n0.7 0 0"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name):
    assert lowest(SPELLINGS[name]) == pytest.approx(MODEL.energies()[0], abs=1e-10)


@pytest.mark.parametrize(
    "write",
    [dialects.molpro_unrestricted, dialects.psi4_unrestricted, dialects.qiskit_unrestricted],
)
def test_unrestricted_layouts(write):
    assert lowest(write(UNRESTRICTED)) == pytest.approx(UNRESTRICTED.energies()[0], abs=1e-10)


@pytest.mark.filterwarnings("ignore:.*4-fold")
@pytest.mark.parametrize(
    ("flag", "orders"),
    [("SYMLZ=0,1,2,3,-2,-1", "4-fold"), ("IGENERAL=1", "all"), ("", "4-fold"), ("", "all")],
)
def test_momentum_space_hubbard_has_the_energy_of_the_ring(flag, orders):
    k = np.arange(6)
    p, q, r, s = np.ix_(k, k, k, k)
    h = np.diag(-2 * np.cos(np.pi * k / 3))
    model = Model((h, h), (4 / 6 * ((p - q + r - s) % 6 == 0),) * 3, (3, 3))
    assert lowest(dialects.plain(model, flag, orders)) == pytest.approx(
        hubbard(6, 4).energies()[0], abs=1e-9
    )


@pytest.mark.filterwarnings("error")
def test_real_integrals_in_an_odd_order_are_still_eight_fold():
    model = model_of(mean_field(WATER))
    text = re.sub(r"(?m)^(\S+ \d+ \d+) ([1-9]) (\d+)$", r"\1 \3 \2", dialects.plain(model))
    assert lowest(text) == pytest.approx(pyscf_fci(model)[0], abs=1e-9)


def changed(line, new):
    lines = TEXT.split("\n")
    return "\n".join([*lines[: line - 1], new, *lines[line:]])


REFUSALS = [
    (changed(9, "NaN 1 1 1 1"), "line 9: the value is not a finite"),
    (changed(9, "1e999 1 1 1 1"), "line 9: the value is not a finite"),
    (changed(9, "0.5 1 1 5 1"), "line 9: .*out of range"),
    (changed(9, "0.5 1 1 -1 1"), "line 9: .*out of range"),
    (changed(9, "0.5 1 0 1 1"), "line 9: .*name no integral"),
    (changed(9, "0.5 1 1 1 1"), "line 9: .*conflicts"),
    (changed(20, "0.5 1 2 1 2"), "line 20: .*conflicts"),
    (TEXT + "0.5 1 2 0 0\n", "conflicts.*not Hermitian"),
    (TEXT + "0.5 0 0 0 0\n", "conflicts"),
    (changed(4, "(0.5, 0.1) 1 1 1 1"), "line 4: .*complex"),
    (changed(4, "0.5 0.1 1 1 1 1"), "line 4: .*complex"),
    (dialects.plain(MODEL, "TREL=.TRUE."), "line 2: .*complex"),
    (dialects.plain(MODEL, "ST=1"), "line 2: .*not Hermitian"),
    (dialects.plain(MODEL, "IGENERAL=1", "all") + "0.3 2 1 4 3\n", "not Hermitian"),
    (with_header("&FCI NORB=4,NELEC=9 /"), "line 1: .*impossible"),
    (with_header("&FCI NORB=4,NELEC=4,MS2=1 /"), "line 1: .*impossible"),
    (with_header("&FCI NORB=257,NELEC=4 /"), "line 1: 257 orbitals"),
    (with_header("&FCI NELEC=4 /"), "NORB"),
    (TEXT[:20], "cut short"),
    (TEXT[:-5], "cut short"),
    ("\n".join(TEXT.split("\n")[:30]), "line 30: .*cut short"),
    ("\n".join(TEXT.split("\n")[:-5]), "cut short"),
    (dialects.molpro_unrestricted(UNRESTRICTED).rpartition("0.7 ")[0], "cut short"),
    (gzip.compress(TEXT.encode())[:-30], "cut short"),
    ("", "not a FCIDUMP"),
]


@pytest.mark.parametrize(("content", "message"), REFUSALS, ids=range(len(REFUSALS)))
def test_refusals_name_the_file_the_line_and_the_cause(content, message):
    with pytest.raises(InputError, match=f"^F.*{message}"):
        read(content)


def test_a_missing_core_energy_is_allowed_but_never_silent():
    with pytest.warns(match="no core energy line"):
        assert lowest(TEXT.rpartition("0.7 ")[0]) == pytest.approx(MODEL.energies()[0] - 0.7)


def test_a_damaged_file_is_read_or_refused_but_never_crashes():
    rng, outcomes = random.Random(0), set()
    samples = [
        TEXT,
        dialects.molpro_unrestricted(UNRESTRICTED),
        dialects.psi4_unrestricted(UNRESTRICTED),
    ]
    for _ in range(600):
        raw = bytearray(rng.choice(samples).encode())
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(70 if rng.random() < 0.4 else len(raw))
            raw[at : at + rng.randint(0, 3)] = rng.choices(
                b"0123456789 -.,\n*=e/&\xff\0", k=rng.randint(0, 3)
            )
        try:
            h = read(bytes(raw))
        except InputError as error:
            outcomes.add(str(error)[:7])
        else:
            outcomes.add("read")
            assert all(np.isfinite(block).all() for block in (*h.one_body, *h.two_body))
            np.testing.assert_array_equal(h.two_body[0], h.two_body[0].T)
    assert outcomes == {"read", "F, line"}


@pytest.mark.parametrize("kind", ["restricted", "unrestricted", "four-fold"])
def test_what_is_written_is_read_back(kind):
    h = random_model(2, 4, (2, 1), kind).hamiltonian()
    h.to_fcidump("F")
    again = Hamiltonian.from_fcidump("F")
    assert (again.nelec, again.ecore) == (h.nelec, h.ecore)
    np.testing.assert_allclose(again.two_body, h.two_body, atol=1e-15)
    np.testing.assert_allclose(again.one_body, h.one_body, atol=1e-15)


def test_pyscf_reads_a_frozen_core_hamiltonian():
    mf = mean_field(WATER)
    Hamiltonian.from_pyscf(mf, frozen_core=1, active=5).to_fcidump("F")
    data = pyscf_fcidump.read("F", verbose=False)
    energy = fci.direct_spin1.kernel(data["H1"], data["H2"], 5, 8, ecore=data["ECORE"])[0]
    assert energy == pytest.approx(mcscf.CASCI(mf, 5, 8).kernel()[0], abs=1e-9)
    assert sorted(data["ORBSYM"]) == [1, 1, 1, 2, 3]


@pytest.mark.parametrize(
    ("labels", "isym"),
    [([0, 1, 2, 3], "ISYM=1"), ([1, 2, 3, 4], ""), ([1, 4, 2, 3], "ISYM=0"), ([1] * 4, "ISYM=0")],
    ids=["PySCF", "Psi4 before 2019", "OpenMolcas", "Quantum Package"],
)
def test_each_writer_s_labels_on_orbitals_that_are_blocked_by_irrep(labels, isym):
    mf = mean_field(WATER)
    model, irreps = model_of(mf), np.array(mf.get_orbsym())
    order = np.argsort(irreps, kind="stable")
    blocked = dataclasses.replace(
        model,
        h1e=(model.h1e[0][np.ix_(order, order)],) * 2,
        eri=(model.eri[0][np.ix_(*[order] * 4)],) * 3,
    )
    orbsym = ",".join(str(labels[irrep]) for irrep in irreps[order])
    result = solve(read(dialects.plain(blocked, f"ORBSYM={orbsym}, {isym}")), tolerance=1e-9)
    assert result.energy == pytest.approx(pyscf_fci(model)[0], abs=1e-8)
    assert (result.irrep, result.warnings) == (str(labels[0]), ())


def hydrogens(count):
    atoms = "; ".join(f"H 0 0 {n * (1 + n / 10)}" for n in range(count))
    return model_of(mean_field(atoms, symmetry=False, spin=2 - count % 2))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [3, 4])
def test_the_uhf_flag_on_spatial_orbitals(count):
    model = hydrogens(count)
    assert lowest(dialects.plain(model, "UHF=.TRUE.,")) == pytest.approx(
        model.energies()[0], abs=1e-9
    )


@pytest.mark.filterwarnings("ignore:.*over spin orbitals")
@pytest.mark.parametrize("is_blocked", [False, True])
@pytest.mark.parametrize("flag", ["UHF=.TRUE.,", "IUHF=1,", ""])
def test_spin_orbitals_that_are_spin_free_have_a_spin(flag, is_blocked):
    model = hydrogens(4)
    result = solve(read(dialects.spin_orbitals(model, flag, is_blocked)), multiplicity=3)
    assert result.energy == pytest.approx(model.energies()[0], abs=1e-9)
    if flag:
        text = dialects.spin_orbitals(UNRESTRICTED, flag, is_blocked)
        assert lowest(text) == pytest.approx(UNRESTRICTED.energies()[0], abs=1e-9)


@pytest.mark.parametrize("flag", ["UHF=.TRUE.,", "IUHF=1,"])
def test_one_spin_flip_does_not_make_spatial_orbitals(flag):
    with pytest.raises(InputError, match="spinors"):
        read(dialects.spin_orbitals(hydrogens(4), flag, False) + "0.01 2 1 0 0\n")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", [2, 4])
def test_nwchem_s_isym_is_the_order_of_the_group(order):
    model = model_of(mean_field("H 0 0 0; H 0 0 0.74", "6-31g"))
    text = dialects.plain(model, f"ISYM={order},ORBSYM=1,2,1,2,")
    assert lowest(text) == pytest.approx(-1.15167254, abs=1e-8)


def test_indices_that_run_together():
    rows = [
        (4.0, 100, 100, 100, 100),
        (0.25, 101, 9, 100, 99),
        (-1.0, 101, 100, 0, 0),
        (0.5, 0, 0, 0, 0),
    ]
    parted, touching, plain = (
        read("&FCI NORB=101,NELEC=2 /\n" + "".join(form.format(*row) + "\n" for row in rows))
        for form in ("{} {} {} {} {}", "{:23.16E}{:3}{:3}{:3}{:3}", "{:.6f}{:3}{:3}{:3}{:3}")
    )
    for h in (touching, plain):
        assert np.array_equal(h.two_body[0], parted.two_body[0])
        assert np.array_equal(h.one_body[0], parted.one_body[0])
    with pytest.raises(InputError, match="line 2"):
        read("&FCI NORB=101,NELEC=2 /\n 0.123456789012345   1   2   3\n0.5 0 0 0 0\n")


def test_no_cut_of_a_file_with_its_core_first_is_silent():
    lines = dialects.core_first(hydrogens(4)).splitlines(keepends=True)
    assert read("".join(lines)).notes == ()
    for count in range(3, len(lines)):
        try:
            said = read("".join(lines[:count])).notes[0]
        except InputError as error:
            said = str(error)
        assert re.search("cut short|is the file complete", said)


@pytest.mark.parametrize("settings", [{}, {"state__multiplicity": 3}])
def test_an_export_carries_the_solved_state(settings):
    Path("o2.yaml").write_text("molecule: {atoms: O 0 0 0; O 0 0 1.21, basis: sto-3g}")
    cli("run", "o2.yaml", **settings)
    cli("fcidump", "o2.out", "solved")
    Path("o2.out/result.json").unlink()
    cli("fcidump", "o2.out", "interrupted")
    Hamiltonian.from_pyscf(mean_field("O 0 0 0; O 0 0 1.21", spin=2)).to_fcidump("rohf")
    for name in ("solved", "interrupted", "rohf"):
        header = pyscf_fcidump.read(name, verbose=False)
        assert (header["MS2"], header["ISYM"]) == (2, 4)
