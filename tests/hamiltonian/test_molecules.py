from pathlib import Path

import pytest
from pyscf import mcscf, scf
from support.molecules import METHYLENE, ROOT, built, mean_field

from cdfci_hpc import CalculationError, InputError, solve
from cdfci_hpc.hamiltonian import molecule
from cdfci_hpc.hamiltonian.basis.load import load_basis
from cdfci_hpc.job.load import JobFile


@pytest.mark.filterwarnings("ignore:.*degenerate")
@pytest.mark.parametrize(
    ("job", "state", "energy", "spin_square"),
    [
        ((METHYLENE,), {}, -38.4723340963, 2),
        ((METHYLENE, "sto-3g", "state.multiplicity=3"), {"multiplicity": 3}, -38.4723340963, 2),
        ((METHYLENE,), {"multiplicity": 1}, -38.3961872343, 0),
        (("N 0 0 0; N 0 0 4.5", "sto-3g", "molecule.unit=bohr"), {}, -107.4415151425, 0),
        (("H 0 0 0; H 1.2 0 0; H 0 1.2 0; H 1.2 1.2 0", "6-31g"), {}, -2.0664911186, 0),
        (("O 0 0 0; H 0 0 0.97", "6-31g", "molecule.frozen_core=1"), {}, -75.4619934834, 0.75),
    ],
)
@pytest.mark.parametrize("method", ["sweep", "greedy"])
def test_the_lowest_state_is_found(job, state, energy, spin_square, method):
    result = solve(built(*job), tolerance=1e-9, method=method, **state)
    assert result.energy == pytest.approx(energy, abs=1e-8)
    assert result.spin_square == pytest.approx(spin_square, abs=1e-4)


@pytest.mark.parametrize(
    ("job", "energy"),
    [
        ("h2o", -76.0240386),
        ("c2", -75.3869033),
        ("n2_point", -108.9493779),
        ("cr2", -2085.5729708),
        ("benzene", -230.7218191),
    ],
)
def test_the_shipped_jobs_have_the_paper_s_orbitals(job, energy):
    point = JobFile(ROOT / "jobs" / f"{job}.yaml", []).points[0]
    assert molecule.run_scf(point.job.molecule, point.atoms, 1, 10**10).e_tot == pytest.approx(
        energy, abs=1e-7
    )


@pytest.mark.filterwarnings("ignore:.*degenerate")
def test_charge_mixed_bases_and_an_active_space():
    h = built(
        "Li 0 0 0; H 0 0 1.6",
        "{LI: 6-31G, default: sto-3g}",
        "molecule.charge=1",
        "molecule.active=6",
    )
    mol = (
        mean_field("Li 0 0 0; H 0 0 1.6")
        .mol.copy()
        .build(basis={"Li": "6-31g", "H": "sto-3g"}, charge=1, spin=1)
    )
    expected = mcscf.CASCI(scf.RHF(mol).run(conv_tol=1e-12), 6, 3).kernel()[0]
    assert solve(h, tolerance=1e-10).energy == pytest.approx(expected, abs=1e-7)


def test_a_basis_brings_its_core_potential():
    assert sum(built("I 0 0 0; H 0 0 1.6", "def2-SVP").nelec) == 26
    assert load_basis({"default": "dhf-SVP"}, {}, {"I"})[1]["I"][0] == 28


def test_a_file_with_a_basis_set_s_name_is_not_read():
    Path("sto3g").write_text("H S\n open('ran','w').close() 1.0\n")
    assert built("H 0 0 0; H 0 0 0.74").norb == 2
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (("H 0 0 0", "cc-pVXZ"), "has cc-pVXZ for H"),
        (("Cr 0 0 0", "ahlrichs"), "fitting"),
        (("H 0 0 0; F 0 0 1", "{H: sto-3g}"), "none is given for F"),
        (("He 0 0 0", "sto-3g", "molecule.charge=2"), "no electrons"),
        (("He 0 0 0", "sto-3g", "molecule.charge=-2"), "cannot hold"),
        (("He 0 0 0", "6-31g", "state.multiplicity=2"), "impossible"),
        (("Be 0 0 0", "sto-3g", "molecule.frozen_core=3"), "cannot be frozen"),
        (("Be 0 0 0", "sto-3g", "molecule.active=9"), "choose from 2 to 5"),
        (("Ne 0 0 0; Ne 0 0 3; Ne 0 0 6", "cc-pV5Z"), "choose from 15 to 256"),
        (("Be 0 0 0", "sto-3g", "molecule.occupations={E: 2}"), "no irrep E"),
        (("Be 0 0 0", "sto-3g", "molecule.occupations={Ag: 40}"), "occupations"),
    ],
)
def test_refusals(job, message):
    with pytest.raises(InputError, match=message):
        built(*job)


def test_an_scf_is_retried_and_then_reported(monkeypatch):
    real, calls = scf.hf.SCF.set, []

    def impatient(self, **options):
        calls.append(options)
        return real(self, **options | {"max_cycle": cycles})

    monkeypatch.setattr(scf.hf.SCF, "set", impatient)
    cycles = 5
    assert built(METHYLENE).notes == ()
    cycles = 1
    assert "SCF did not converge" in built(METHYLENE).notes[0]
    assert {call.get("init_guess") for call in calls} >= {"minao", "atom", "1e"}
    with pytest.raises(CalculationError, match=r"job\.yaml, line 2: the SCF did not converge"):
        built(METHYLENE, "sto-3g", "molecule.frozen_core=1")
