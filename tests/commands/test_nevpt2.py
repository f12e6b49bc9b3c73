"""NEVPT2 from a job, against PySCF's."""

import json
import shutil
from pathlib import Path

import pytest
from pyscf import gto, mcscf, mrpt, scf
from support.molecules import METHYLENE, ROOT, WATER, run_job
from support.processes import cli, result, table

import cdfci_hpc
from cdfci_hpc.commands.point import additions
from cdfci_hpc.commands.point.run import PointRun
from cdfci_hpc.kernel.triples import Removals
from cdfci_hpc.runtime.interrupts import Stop
from cdfci_hpc.solver.nevpt2 import matrices
from cdfci_hpc.solver.nevpt2.perturbers import PerturberClass
from cdfci_hpc.solver.tuning import Perturbers

NITROGEN = "N 0 0 0; N 0 0 1.3"


def by_pyscf(atoms, inactive, size, unpaired=0, root=0, x2c=False):
    mol = gto.M(atom=atoms, basis="6-31g", spin=unpaired, symmetry=True, verbose=0)
    if mol.groupname == "Dooh":
        mol.build(symmetry_subgroup="D2h")
    mf = (scf.RHF(mol).x2c() if x2c else scf.RHF(mol)).run(conv_tol=1e-13)
    mc = mcscf.CASCI(mf, size, mol.nelectron - 2 * inactive)
    mc.fcisolver.set(conv_tol=1e-15, lindep=1e-20, pspace_size=2000, nroots=root + 1)
    return mrpt.NEVPT(mc.run(), root=root).kernel()


@pytest.mark.parametrize(
    ("atoms", "inactive", "size", "unpaired", "more"),
    [
        (WATER, 2, 6, 0, {}),
        (WATER, 4, 3, 0, {}),
        ("Be 0 0 0; H 0 0.9 1; H 0 -0.9 1", 2, 3, 0, {}),
        (METHYLENE, 1, 6, 2, {"orbitals": "natural"}),
        (NITROGEN, 4, 6, 0, {"orbitals": "auto"}),
        ("Li 0 0 0; H 0 0 1.6", 0, 3, 0, {}),
    ],
)
def test_a_whole_space(atoms, inactive, size, unpaired, more):
    molecule = {"frozen_core": inactive, "active": size, "relativity": "x2c"}
    job = {"state": {"multiplicity": unpaired + 1}, "solver": {"tolerance": 1e-13}} | more
    state = run_job(atoms, molecule, nevpt2=True, **job)["states"][0]
    wanted, found = by_pyscf(atoms, inactive, size, unpaired, x2c=True), state["nevpt2"]
    assert found["correction"] == pytest.approx(wanted, abs=1e-8)
    assert found["total"] == pytest.approx(state["energy"] + wanted, abs=1e-8)
    assert found["uncertainty"] < 1e-7 and not found["intruders"]


def selected(**more):
    solver = {"tolerance": 1e-4, "whole_space": "never"}
    return run_job(NITROGEN, {"frozen_core": 2, "active": 9}, solver=solver, **more)


def test_a_selected_space_and_a_run_that_is_interrupted(monkeypatch):
    monkeypatch.setattr(Perturbers, "UNSCREENED", 0)
    monkeypatch.setattr(Perturbers, "SLICE_BYTES", 10**6)
    before = selected()
    whole = selected(nevpt2=True)
    assert whole["iterations"] == before["iterations"]
    found = whole["states"][0]["nevpt2"]
    assert abs(found["correction"] - by_pyscf(NITROGEN, 2, 9)) < found["uncertainty"] < 2e-4
    assert cdfci_hpc.load("job.out").states[0].nevpt2.total == found["total"]

    slices = []
    monkeypatch.setattr(matrices, "Removals", lambda *a: slices.append(a[4]) or Removals(*a))

    def stop(_):
        if len(slices) == 3:
            raise Stop("interrupted")

    with monkeypatch.context() as patch:
        patch.setattr(PointRun, "tick", stop)
        patch.setattr(matrices, "BRIEF", 10**6)
        assert selected(nevpt2=True, folder="again.out") is None
    assert selected(nevpt2=True, folder="again.out")["states"][0]["nevpt2"]["total"] == (
        pytest.approx(found["total"], abs=1e-11)
    )
    assert slices[:4] == [0, 1, 2, 3] and not Path("again.out/nevpt2.h5").exists()


def test_finished_sums_outlast_an_interruption_of_what_follows(monkeypatch):
    def stop(*_):
        raise Stop("interrupted")

    monkeypatch.setattr(additions, "_LEAST_SAVED", 0)
    job = {"frozen_core": 2, "active": 5}
    with monkeypatch.context() as patch:
        patch.setattr(PerturberClass, "add", stop)
        assert run_job(WATER, job, nevpt2=True) is None
    monkeypatch.setattr(matrices, "Removals", None)
    found = run_job(WATER, job, nevpt2=True)["states"][0]["nevpt2"]
    assert found["correction"] == pytest.approx(by_pyscf(WATER, 2, 5), abs=1e-6)


def test_the_sums_that_format_3_saved_are_used(monkeypatch):
    shutil.copytree(ROOT / "tests" / "stored" / "3" / "nevpt2", "job.out")
    atoms, window = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", {"frozen_core": 2, "active": 5}
    monkeypatch.setattr(matrices, "Removals", None)
    found = run_job(atoms, window, nevpt2=True)["states"][0]["nevpt2"]
    assert found["correction"] == pytest.approx(by_pyscf(atoms, 2, 5), abs=1e-6)


def test_each_state_of_each_point_of_a_scan():
    atoms = "O 0 0 0; H 0 0.76 {z}; H 0 -0.76 {z}"
    molecule = {"atoms": atoms.replace("; ", "\n"), "basis": "6-31g", "frozen_core": 3, "active": 4}
    job = {"molecule": molecule, "state": {"irrep": "A1", "count": 2}, "scan": {"z": [0.6]}}
    Path("job.yaml").write_text(json.dumps(job))
    cli("curve", "job.yaml", solver__tolerance=1e-12)
    cli("curve", "job.yaml", solver__tolerance=1e-12, nevpt2="true")
    (row,), states = table("job.out/curve.csv"), result("job.out/z=0.6")["states"]
    wanted = states[1]["energy"] + by_pyscf(atoms.format(z=0.6), 3, 4, root=1)
    assert float(row["nevpt2_total_2"]) == pytest.approx(wanted, abs=1e-7)
