"""`run` and its folder: results, resuming, and never losing or mixing work."""

import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyscf import mcscf
from support.molecules import ROOT, WATER, mean_field, run_job
from support.processes import cli, result, table, water_fcidump

from cdfci_hpc import Hamiltonian, solve

WATER_JOB = f"molecule: {{atoms: '{WATER}', basis: 6-31g}}\nsolver: {{tolerance: 1e-3}}\n"


@pytest.mark.parametrize("method", ["sweep", "greedy"])
def test_a_tighter_tolerance_carries_on(method):
    dump = water_fcidump("6-31g")
    assert "singlet irrep 1" in cli("run", dump, solver__tolerance=3e-3, solver__method=method)
    first, saved = result("water.out"), Path("water.out/checkpoint.h5").read_bytes()
    cli("run", dump, solver__tolerance=5e-3, solver__method=method)
    assert result("water.out") == first

    cli(
        "run",
        dump,
        solver__tolerance=2e-4,
        solver__method=method,
        resources__threads=3,
        resources__memory="1 GB",
    )
    second, history = result("water.out"), table("water.out/history.csv")
    assert Path("water.out/checkpoint.previous.h5").read_bytes() == saved
    assert (second["status"], second["job"]["solver"]["tolerance"]) == ("converged", 2e-4)
    assert second["iterations"] > first["iterations"]
    later = [
        float(row["energy"]) for row in history if int(row["iterations"]) >= first["iterations"]
    ]
    assert max(later) <= first["energy"] + 1e-12
    assert "checkpoint and result agree" in cli("verify", "water.out")


@pytest.mark.slow
def test_pt2_and_density_matrices_on_a_finished_run():
    Path("job.yaml").write_text(WATER_JOB)
    cli("run", "job.yaml", state__count=2)
    before = result("job.out")
    output = cli("run", "job.yaml", state__count=2, solver__pt2=True, solver__density_matrices=True)
    after = result("job.out")
    assert after["energies"] == pytest.approx(before["energies"], abs=1e-11)
    assert all(word in output for word in ("extrapolated", "triplet B1", " eV", "dipole"))
    exact = solve(
        Hamiltonian.from_pyscf(mean_field(WATER, "6-31g")), count=2, tolerance=3e-6
    ).energies
    for state, energy in zip(after["states"], exact, strict=True):
        assert (
            abs(state["pt2"]["extrapolated"] - energy) < state["pt2"]["uncertainty"] + 3e-6 < 5e-4
        )
    excited = after["states"][1]["pt2"]
    gap = 27.211386 * (exact[1] - exact[0])
    assert abs(excited["excitation_energy_ev"] - gap) < excited["excitation_uncertainty_ev"] + 1e-4
    with h5py.File("job.out/density_matrices.h5") as file:
        assert np.trace(file["states/1/rdm1"]) == pytest.approx(10)
        assert (file["states/1/rdm2s"].shape, file["orbitals"].shape) == (
            (3, 13, 13, 13, 13),
            (2, 13, 13),
        )
    assert cli("verify", "job.out").count("agree") == 2
    for name in ("convergence", "extrapolation"):
        assert Path(f"job.out/{name}.pdf").read_bytes().startswith(b"%PDF")


def test_a_changed_problem_is_refused_and_fresh_keeps_the_old_work():
    Path("job.yaml").write_text(WATER_JOB.replace("6-31g", "sto-3g"))
    cli("run", "job.yaml", orbitals="natural")
    Path("job.out/notes.txt").write_text("mine")
    old = result("job.out")
    assert "molecule.charge was 0 and is now 1" in cli(
        "run", "job.yaml", orbitals="natural", molecule__charge=1, status=2
    )
    for name in ("result.json", "request.json"):
        shutil.move(f"job.out/{name}", name)
    assert "state.multiplicity was null" in cli(
        "run", "job.yaml", orbitals="natural", state__multiplicity=3, status=2
    )
    shutil.move("result.json", "job.out")
    cli("run", "job.yaml", "--fresh", molecule__charge=1)
    assert (result("job.out/earlier-1"), Path("job.out/notes.txt").read_text()) == (old, "mine")
    cli("fcidump", "job.out/earlier-1", "rotated")
    assert solve(Hamiltonian.from_fcidump("rotated")).energy == pytest.approx(
        old["energy"], abs=1e-6
    )
    assert "exists already" in cli("fcidump", "job.out", "rotated", status=2)


def test_casscf_orbitals_across_the_end_of_an_allocation(monkeypatch, capsys):
    monkeypatch.setattr("cdfci_hpc.commands.point.build._FIRST_LINE", 0.0)
    monkeypatch.setattr("cdfci_hpc.commands.point.run.end_of_allocation", time.monotonic)
    space = {"frozen_core": 4, "active": 6}
    assert run_job("N 0 0 0; N 0 0 1.2", space, orbitals="casscf") is None
    assert capsys.readouterr().out.startswith("CASSCF  E = -108.")
    assert "Last seen: CASSCF  E = -108." in cli("status", "job.out")
    cli("run", "job.yaml")
    expected = mcscf.CASSCF(mean_field("N 0 0 0; N 0 0 1.2", "6-31g"), 6, 6).run(chkfile=None).e_tot
    assert result("job.out")["energy"] == pytest.approx(expected, abs=1e-6)


def test_verify_catches_a_wrong_energy():
    cli("run", water_fcidump("sto-3g"))
    path = Path("water.out/result.json")
    energy = result("water.out")["energy"]
    path.write_text(path.read_text().replace(repr(energy), repr(energy - 1e-9)))
    assert "DISAGREE" in cli("verify", "water.out", status=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", "none.yaml"), "none.yaml: No such file"),
        (("run", "none.fcidump"), "none.fcidump: No such file"),
        (("run", ROOT / "jobs/n2.yaml"), "n2.yaml, line 9: this job is a scan"),
        (("run", ROOT / "jobs/h2o.yaml", "--set", "resources.memory=0.1GB"), "0.1 GB cannot hold"),
        (("run", ROOT / "jobs/h2o.yaml", "--output", "/dev/null/x"), "cannot be the output folder"),
        (("status", "."), "not the output folder"),
        (("verify", "."), "no checkpoint.h5"),
        (("plot", "."), "no run to plot"),
        (("example", "none"), "there are benzene, c2"),
    ],
)
def test_bad_input_gets_one_line(arguments, message):
    output = cli(*arguments, status=2)
    assert message in output
    assert output.count("\n") == 1


def test_version_help_and_examples():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert cli("--version").split()[-1] == project["version"]
    assert "resumes" in cli("--help")
    listed = cli("example")
    assert "n2_small" in listed and all(line.endswith(".") for line in listed.splitlines())
    cli("example", "n2")
    assert {path.name for path in Path().iterdir()} == {"n2.yaml", "n2.slurm", "n2_paper.tsv"}
    Path("n2.yaml").write_text("mine")
    cli("example", "n2", status=2)
    assert Path("n2.yaml").read_text() == "mine"


def test_one_rank_needs_no_mpi(monkeypatch):
    monkeypatch.setenv("MPI4PY_LIBMPI", "/no/such/libmpi.so")
    Path("job.yaml").write_text(f"fcidump: [{water_fcidump('sto-3g')}]")
    assert "1 converged" in cli("curve", "job.yaml")
    code = "import sys, cdfci_hpc; cdfci_hpc.solve; sys.exit('mpi4py.MPI' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setenv("PMI_SIZE", "2")
    assert "need an MPI library" in cli("curve", "job.yaml", status=2)
