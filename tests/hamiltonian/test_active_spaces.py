"""Each way to choose an active space gives the one that PySCF's own tools do."""

import json
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, mcscf, mp, scf
from pyscf.mcscf import avas
from pyscf.tools import molden
from support.molecules import METHYLENE, WATER, mean_field, run_job
from support.processes import cli, result

from cdfci_hpc.errors import InputError

TIGHT = {"solver": {"tolerance": 1e-10}}
NITROGEN = "N 0 0 0; N 0 0 1.1"


def energy(atoms, active, frozen=0, **job):
    return run_job(atoms, {"active": active, "frozen_core": frozen}, **TIGHT, **job)["energy"]


def casci(mf, size, electrons, orbitals):
    return pytest.approx(mcscf.CASCI(mf, size, electrons).kernel(orbitals)[0], abs=1e-7)


@pytest.mark.parametrize(
    ("atoms", "unpaired", "labels"),
    [(WATER, 0, ["O 2p", "H 1s"]), (METHYLENE, 2, ["0 C 2pz", "C 2px", "H 1s"])],
)
def test_avas(atoms, unpaired, labels):
    mf = scf.RHF(gto.M(atom=atoms, basis="6-31g", spin=unpaired, verbose=0)).run(conv_tol=1e-12)
    wanted = casci(mf, *avas.avas(mf, labels, openshell_option=3))
    assert energy(atoms, {"avas": labels}, state={"multiplicity": unpaired + 1}) == wanted


def test_numbers_and_irreps():
    mf = mean_field(WATER, "6-31g")
    wanted = casci(mf, 4, 4, mcscf.CASCI(mf, 4, 4).sort_mo([3, 4, 6, 7]))
    assert energy(WATER, {"orbitals": [7, 3, 4, 6]}) == wanted
    assert energy(WATER, {"irreps": {"A1": [1, 1], "B2": 2}}, folder="irreps.out") == wanted


def test_natural_occupations():
    mf = mean_field(WATER, "6-31g")
    density = mp.MP2(mf, frozen=1).run().make_rdm1()
    full, empty = (np.linalg.eigh(-density[own, own])[1] for own in (slice(5), slice(5, None)))
    orbitals = np.hstack([mf.mo_coeff[:, :5] @ full, mf.mo_coeff[:, 5:] @ empty])
    assert energy(WATER, {"natural": 8}, frozen="auto") == casci(mf, 8, 8, orbitals)


@pytest.mark.parametrize("name", ["x.molden", "x.chk"])
def test_a_file_gives_its_casscf(name):
    mf = scf.RHF(gto.M(atom=METHYLENE, basis="6-31g*", spin=2, verbose=0)).run()
    mc = mcscf.CASSCF(mf, 6, 6).run(chkfile="x.chk", natorb=True, conv_tol=1e-11)
    molden.from_mcscf(mc, "x.molden")
    job = {"state": {"multiplicity": 3}, **TIGHT}
    found = run_job(METHYLENE, {"basis": "6-31g*", "active": {"file": name}}, **job)
    assert found["energy"] == pytest.approx(mc.e_tot, abs=1e-7)
    with pytest.raises(InputError, match="other atoms or coordinates"):
        energy(WATER, {"file": name}, folder="water.out")


def test_a_space_that_is_chosen_for_a_closed_shell_does_not_hide_the_triplet():
    found = run_job("O 0 0 0; O 0 0 1.2", {"active": {"natural": 8}})
    assert (found["states"][0]["multiplicity"], found["scf_multiplicity"]) == (3, 3)


def test_the_core_and_relativity():
    atoms, molecule = "Cl 0 0 0; H 0 0 1.3", {"frozen_core": "auto", "active": 5}
    mf = scf.RHF(gto.M(atom=atoms, basis="cc-pvdz-dk", verbose=0)).x2c().run(conv_tol=1e-12)
    molecule["basis"] = "cc-pVDZ-DK"
    found = run_job(atoms, molecule | {"relativity": "x2c"}, **TIGHT)
    assert (found["energy"], found["warnings"]) == (casci(mf, 5, 8, None), ())
    (warning,) = run_job(atoms, molecule, folder="plain.out")["warnings"]
    assert "cc-pVDZ-DK was contracted for a relativistic" in warning


def test_an_idle_orbital_is_named():
    found = run_job(WATER, {"active": {"orbitals": [1, 3, 4, 6, 7]}})
    assert found["active_orbitals"][0]["atoms"].startswith("O s")
    (warning,) = found["warnings"]
    assert "all but full or empty (2.0000 on O s" in warning


@pytest.mark.parametrize("active", [{"orbitals": [5, 6, 7, 8, 9, 10]}, {"avas": ["N 2p"]}])
def test_a_scan_keeps_its_space(active):
    """At 1.0 angstrom the tenth orbital is not yet the antibonding one."""
    molecule = {"atoms": "N 0 0 0\nN 0 0 {r}", "basis": "6-31g", "active": active}
    job = {"molecule": molecule, "scan": {"r": [1.5, 1.0]}, "state": {"multiplicity": 1}}
    Path("job.yaml").write_text(json.dumps(job))
    cli("curve", "job.yaml")
    first, second = (result(f"job.out/r={r}") for r in (1.5, 1.0))
    assert (first["norb"], first["electrons"]) == (second["norb"], second["electrons"])
    assert all(own["atoms"].startswith("N1,N2 p") for own in second["active_orbitals"][1:5])
    assert "the scan's first geometry" in second["problem"]


@pytest.mark.parametrize(
    ("molecule", "cause"),
    [
        ({"active": {"avas": ["Fe 3d"]}}, "no atomic orbital is 'Fe 3d'"),
        ({"active": {"avas": ["(("]}}, "no atomic orbital"),
        ({"active": {"avas": ["O 2p"], "natural": 3}}, "give one of"),
        ({"active": {"avs": ["O 2p"]}}, "nearest is avas"),
        ({"active": [4, 5]}, "a list needs its key"),
        ({"active": {"orbitals": [4, 4]}}, "listed twice"),
        ({"active": {"orbitals": [4, 99]}}, "among the orbitals 1 to 13"),
        ({"active": {"orbitals": [7, 8]}}, "no electrons"),
        ({"active": {"orbitals": [3, 7]}, "charge": 1}, "orbital 5 is open"),
        ({"active": {"irreps": {"Eg": 1}}}, "no irrep eg"),
        ({"active": {"irreps": {"A2": 1}}}, "only 0 occupied and 0 empty"),
        ({"active": {"natural": 99}}, "from 0 to 13"),
        ({"active": {"file": "absent.molden"}}, "No such file"),
        ({"active": {"file": "job.yaml"}}, "is no Molden file"),
        ({"relativity": "zora"}, "expected 'x2c'"),
    ],
)
def test_bad_choices(molecule, cause):
    with pytest.raises(InputError, match=rf"job\.yaml.*{cause}"):
        run_job(WATER, molecule)
