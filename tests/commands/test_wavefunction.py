"""`export`, `analyze`, `load`, and `solve` in a folder. Files are read back by other programs."""

import json
import math
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import trexio
from pyscf import ao2mo, fci, gto, scf
from pyscf.tools import molden
from support.molecules import METHYLENE, ROOT, WATER, mean_field
from support.processes import cli
from support.twins import hubbard, random_model

from cdfci_hpc import CalculationError, Hamiltonian, InputError, load, solve
from cdfci_hpc.commands import wavefunction
from cdfci_hpc.commands.main import _parser
from cdfci_hpc.commands.point.keeper import Keeper
from cdfci_hpc.store import trexio_file

needs_hdf5 = pytest.mark.skipif(
    not trexio.pytr.trexio_has_backend(trexio.TREXIO_HDF5), reason="trexio was built without HDF5"
)


def command(*words):
    """In this process, which is quicker."""
    arguments = _parser().parse_args([*map(str, words)])
    return getattr(wavefunction, arguments.command)(arguments)


def molecule_in(file):
    """Built from the file alone, with its orbitals over PySCF's functions.

    Those are fitted to the values that TREXIO's own definition gives on random points.
    """
    read = {name: getattr(trexio, f"read_{name}")(file) for name in FIELDS}
    atoms = [f"{label}{n + 1}" for n, label in enumerate(read["nucleus_label"])]
    points = np.random.default_rng(0).normal(size=(400, 3)) + read["nucleus_coord"].mean(axis=0)
    basis, values, is_cartesian = {atom: [] for atom in atoms}, [], bool(read["ao_cartesian"])
    for shell, (atom, momentum) in enumerate(
        zip(read["basis_nucleus_index"], read["basis_shell_ang_mom"], strict=True)
    ):
        own = read["basis_shell_index"] == shell
        exponents, weights = read["basis_exponent"][own], read["basis_coefficient"][own]
        basis[atoms[atom]].append([int(momentum), *zip(exponents, weights, strict=True)])
        x, y, z = (points - read["nucleus_coord"][atom]).T
        square, root = x * x + y * y + z * z, math.sqrt(3)
        radial = np.exp(-np.outer(square, exponents)) @ (weights * read["basis_prim_factor"][own])
        spherical = (
            [z, x, y],
            [
                (3 * z * z - square) / 2,
                root * x * z,
                root * y * z,
                root * (x * x - y * y) / 2,
                root * x * y,
            ],
        )
        cartesian = [x, y, z], [x * x, x * y, x * z, y * y, y * z, z * z]
        values += [
            radial * f for f in ([1.0], *(cartesian if is_cartesian else spherical))[momentum]
        ]
    ecp = {}
    for atom, core in enumerate(trexio.read_ecp_z_core(file) if trexio.has_ecp(file) else ()):
        local, channels = trexio.read_ecp_max_ang_mom_plus_1(file)[atom], {}
        names = ("nucleus_index", "ang_mom", "power", "exponent", "coefficient")
        for index, momentum, power, *term in zip(
            *(getattr(trexio, f"read_ecp_{n}")(file) for n in names), strict=True
        ):
            if index == atom:
                terms = channels.setdefault(
                    -1 if momentum == local else int(momentum), [[] for _ in range(7)]
                )
                terms[power + 2].append(term)
        ecp[atoms[atom]] = [int(core), [*map(list, channels.items())]]
    mol = gto.M(
        atom=list(zip(atoms, read["nucleus_coord"], strict=True)),
        unit="bohr",
        basis=basis,
        ecp=ecp,
        cart=is_cartesian,
        spin=None,
        verbose=0,
    )
    on_points = np.array(values).T * read["ao_normalization"] @ read["mo_coefficient"].T
    return mol, np.linalg.lstsq(mol.eval_gto("GTOval", points), on_points)[0]


FIELDS = (
    *("nucleus_label", "nucleus_coord", "ao_cartesian", "ao_normalization", "mo_coefficient"),
    *(f"basis_{name}" for name in ("nucleus_index", "shell_ang_mom", "shell_index", "exponent")),
    *("basis_coefficient", "basis_prim_factor"),
)


def energy_in(path, has_vectors=True):
    with trexio.File(str(path), "r", trexio.TREXIO_AUTO) as file:
        size, count = trexio.read_mo_num(file), trexio.read_determinant_num(file)
        nelec = trexio.read_electron_up_num(file), trexio.read_electron_dn_num(file)
        if trexio.has_basis(file):
            mol, orbitals = molecule_in(file)
            h1e = orbitals.T @ scf.hf.get_hcore(mol) @ orbitals
            eri = ao2mo.restore(1, ao2mo.full(mol, orbitals), size)
        else:
            h1e, eri = trexio.read_mo_1e_int_core_hamiltonian(file), np.zeros((size,) * 4)
            index, values = np.zeros((0, 4), int), []
            if trexio.has_mo_2e_int_eri(file):
                listed = trexio.read_mo_2e_int_eri_size(file)
                index, values, *_ = trexio.read_mo_2e_int_eri(file, 0, listed)
            p, r, q, s = index.T
            for left, right in (
                ((p, q), (r, s)),
                ((q, p), (r, s)),
                ((p, q), (s, r)),
                ((q, p), (s, r)),
            ):
                eri[(*left, *right)] = eri[(*right, *left)] = values
        if is_factorised := trexio.has_mo_2e_int_eri_cholesky(file):
            vectors = np.zeros((size, size, trexio.read_mo_2e_int_eri_cholesky_num(file)))
            listed = trexio.read_mo_2e_int_eri_cholesky_size(file)
            index, values, *_ = trexio.read_mo_2e_int_eri_cholesky(file, 0, listed)
            vectors[tuple(index.T)] = values
        bits = trexio.read_determinant_list(file, 0, count)[0]
        c = np.zeros([fci.cistring.num_strings(size, n) for n in nelec])
        places = (
            fci.cistring.strs2addr(size, n, bits[:, spin].copy()) for spin, n in enumerate(nelec)
        )
        c[tuple(places)] = trexio.read_determinant_coefficient(file, 0, count)[0]
        energy = fci.direct_spin1.energy(h1e, eri, c, size, nelec) + trexio.read_nucleus_repulsion(
            file
        )
        assert trexio.read_state_energy(file) == pytest.approx(energy, abs=1e-8)
        assert is_factorised == has_vectors
        if is_factorised:
            h1e, eri = trexio.read_mo_1e_int_core_hamiltonian(file), np.inner(vectors, vectors)
            again = fci.direct_spin1.energy(h1e, eri, c, size, nelec)
            assert again + trexio.read_nucleus_repulsion(file) == pytest.approx(energy, abs=1e-7)
        return energy


SOURCES = {
    "d functions": lambda: Hamiltonian.from_pyscf(mean_field(WATER, "cc-pvdz", False), 2, 6),
    "Cartesian": lambda: Hamiltonian.from_pyscf(
        mean_field(METHYLENE, "6-31g*", spin=2, cart=True), 1, 6
    ),
    "core potential": lambda: Hamiltonian.from_pyscf(
        mean_field("Cl; H 1 1.3", "lanl2dz", ecp="lanl2dz"), 1, 6
    ),
    "UHF": lambda: Hamiltonian.from_pyscf(
        scf.UHF(mean_field("Li", "6-31g", False, spin=1).mol).run(), 0, 4
    ),
    "lattice": lambda: hubbard(4, 4.0, (2, 1), ring=False).hamiltonian(),
    "free electrons": lambda: hubbard(4, 0.0, (1, 0), ring=False).hamiltonian(),
    "arrays": lambda: random_model(0, 5, (2, 2)).hamiltonian(),
    "unrestricted arrays": lambda: random_model(0, 4, (2, 1), "unrestricted").hamiltonian(),
}


@pytest.mark.filterwarnings("ignore:.*degenerate")
@pytest.mark.parametrize("source", SOURCES)
@needs_hdf5
def test_the_energy_of_a_trexio_file(source):
    result = solve(SOURCES[source](), output="run", count=2, orbitals="natural")
    command("export", "run", "second.h5", "--state", 2)
    found = energy_in("second.h5", has_vectors="arrays" not in source)
    assert found == pytest.approx(result.energies[1], abs=1e-8)


def test_text_and_the_analysis_of_a_molecule():
    mf = mean_field(METHYLENE, "6-31g", spin=2)
    h = Hamiltonian.from_pyscf(mf, 1, 8)
    state = solve(h, output="run", density_matrices=True).states[0]
    assert "determinants" in cli("export", "run", "state.txt", "--above", 1e-3)
    rows = np.loadtxt("state.txt", dtype=str, skiprows=3)
    assert np.abs(rows[:, 0].astype(float)) == pytest.approx(
        np.abs(state.determinants(1e-3).coefficients)
    )
    assert rows[0, 1] == "22aa0000"
    assert "<S(1-2) . S(3,4,5-8)>" in cli("analyze", "run", "--group", "1-2", "--group", "3,4,5-8")
    found = json.loads(Path("run/analysis.json").read_text())
    assert np.sum(found["spin_correlation"]) == pytest.approx(2, abs=1e-4)
    active, overlap = state.densities.orbitals[0], mf.get_ovlp()
    spin = active @ (state.densities.rdm1s[0] - state.densities.rdm1s[1]) @ active.T
    charges = scf.hf.mulliken_pop(mf.mol, spin, verbose=0)[1]
    assert found["atomic_spin_populations"] == pytest.approx(mf.mol.atom_charges() - charges)
    _, _, orbitals, occupations, *_ = molden.load("run/natural_orbitals.molden")
    density = active @ state.densities.rdm1 @ active.T + 2 * mf.mo_coeff[:, :1] * mf.mo_coeff[:, 0]
    np.testing.assert_allclose(orbitals * occupations @ orbitals.T, density, atol=1e-4)
    np.testing.assert_allclose(orbitals.T @ overlap @ orbitals, np.eye(9), atol=1e-8)
    assert Path("run/entanglement.png").stat().st_size > 5000
    for words, message in [
        (("export", "run", "state.txt"), "exists already"),
        (("export", "run", "state.xyz"), "for TREXIO"),
        (("export", "run", "none/a.txt"), "no folder"),
        (("export", "run", "a.txt", "--state", 2), "states 1 to 1"),
        (("export", "run", "a.h5", "--above", 2), "no coefficient"),
        (("export", "run", "a.h5", "--above", "nan"), "expected a number"),
        (("export", "none", "a.txt"), "no checkpoint"),
        (("analyze", "run", "--group", "0-3"), "from 1 to 8"),
    ]:
        with pytest.raises(InputError, match=message):
            command(*words)


def test_solve_resumes_in_its_folder_after_ctrl_c_and_another_scf(monkeypatch):
    mf = mean_field(WATER, "6-31g")
    h, record = Hamiltonian.from_pyscf(mf), Keeper.record
    expected = solve(h, tolerance=1e-4)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it

    def interrupting(self, *given, **more):
        record(self, *given, **more)
        if self.calculation.standing.determinants > 500:
            os.kill(os.getpid(), signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Keeper, "record", interrupting)
        solve(h, tolerance=1e-4, output="run")
    interrupted = load("run")
    assert interrupted.status == "interrupted"
    other = Hamiltonian.from_pyscf(mf.copy().set(mo_coeff=mf.mo_coeff * (-1) ** np.arange(13)))
    result = solve(other, tolerance=1e-4, output=Path("run"))
    assert (result.energy, result.iterations) == (expected.energy, expected.iterations)
    assert result == load("run") == solve(h, tolerance=1e-3, output="run")
    assert result.states[0].leading_determinants == expected.states[0].leading_determinants
    assert list(result.states[0].determinants(0.01)) == list(expected.states[0].determinants(0.01))
    with pytest.raises(InputError, match="load it again"):
        interrupted.states[0].determinants()
    with pytest.raises(InputError, match="different calculation"):
        solve(Hamiltonian.from_pyscf(mean_field(METHYLENE, "6-31g", charge=-2)), output="run")


@needs_hdf5
def test_a_folder_of_the_first_release_loads_and_exports():
    shutil.copytree(ROOT / "tests" / "stored" / "1", ".", dirs_exist_ok=True)
    for folder in ("scan/r=1.5", "greedy"):
        result = load(folder)
        assert np.linalg.norm(result.states[0].determinants().coefficients) == pytest.approx(1)
        command("export", folder, f"{folder}/state.h5")
        assert energy_in(f"{folder}/state.h5") == pytest.approx(result.energy, abs=1e-9)
    assert load("scan/r=1.5").states[1].densities.rdm1.trace() == pytest.approx(4)
    with pytest.raises(InputError, match="folder of one point"):
        load("scan")


@pytest.mark.parametrize("kind", ["GTH", "X2C"])
@needs_hdf5
def test_a_hamiltonian_that_trexio_cannot_describe_is_exported_as_integrals(kind):
    mol = gto.M(atom=WATER, verbose=0)
    if kind == "GTH":
        mol = gto.M(atom=WATER, basis="gth-szv", pseudo="gth-pade", verbose=0)
    mf = (scf.RHF(mol).x2c() if kind == "X2C" else scf.RHF(mol)).run()
    energy = solve(Hamiltonian.from_pyscf(mf, frozen_core=1), output="o").energy
    assert "has the integrals and no basis" in cli("export", "o", "w.h5")
    assert energy_in("w.h5") == pytest.approx(energy, abs=1e-8)


@needs_hdf5
def test_an_export_has_what_other_programs_read(monkeypatch):
    sets = {"basis": {"I": "cc-pvdz-pp", "H": "sto-3g"}, "ecp": {"I": "cc-pvdz-pp"}}
    mf = scf.RHF(gto.M(atom="I 0 0 0; H 0 0 1.6", **sets, verbose=0)).run()
    asked = {"count": 2, "irrep": None, "density_matrices": True}
    state = solve(Hamiltonian.from_pyscf(mf, 10, 6), output="o", **asked).states[1]
    monkeypatch.setattr(trexio_file, "PIECE", 7)
    command("export", "o", "w.h5", "--state", 2)
    with trexio.File("w.h5", "r", trexio.TREXIO_AUTO) as file:
        assert (trexio.read_pbc_periodic(file), trexio.read_state_id(file)) == (0, 1)
        expected = [2] * 10 + state.densities.rdm1.diagonal().tolist()
        assert trexio.read_mo_occupation(file) == pytest.approx(expected, abs=1e-10)
        of_iodine = trexio.read_ecp_ang_mom(file)[trexio.read_ecp_nucleus_index(file) == 0]
        assert set(of_iodine) == set(range(trexio.read_ecp_max_ang_mom_plus_1(file)[0] + 1))
    with h5py.File("w.h5") as file:
        assert file["determinant/determinant_coefficient"].chunks == (7,)


@pytest.mark.parametrize("share", [0.01, 0.3, 0.6, 0.99])
@needs_hdf5
def test_an_export_that_does_not_fit_fails_and_leaves_nothing(share):
    solve(Hamiltonian.from_pyscf(mean_field("N 0 0 0; N 0 0 1.1")), output="o")
    command("export", "o", "whole.h5")
    room = (int(share * Path("whole.h5").stat().st_size),) * 2
    run = subprocess.run(
        [sys.executable, "-B", "-m", "cdfci_hpc", "export", "o", "w.h5"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, room),
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stderr) == (1, "error: w.h5: File too large\n")
    assert not list(Path().glob("*w.h5*"))


def test_a_trexio_without_hdf5_is_explained(monkeypatch):
    solve(Hamiltonian.from_pyscf(mean_field(WATER)), output="o")
    monkeypatch.setattr(trexio.pytr, "trexio_has_backend", lambda _: False)
    with pytest.raises(CalculationError, match="built without HDF5"):
        command("export", "o", "w.h5")
