"""Files of every released format still open. `tests/stored/N` is never rewritten."""

import json
import shutil
from pathlib import Path

import h5py
import pytest
from pyscf import fci
from pyscf.tools import fcidump
from support.models import hydrogen
from support.molecules import ROOT, lanczos_energy
from support.processes import cli, result, table
from support.twins import hubbard

from cdfci_hpc import solve
from cdfci_hpc.store.files import FORMAT_VERSION

LIH_FCI = {"r=1.5": -7.8823622868, "r=2.0": -7.8610877725}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_scan_and_a_stored_greedy_run_carry_on(version):
    shutil.copytree(ROOT / "tests" / "stored" / str(version), ".", dirs_exist_ok=True)
    assert cli("verify", "scan").count("result agree") == 4
    assert "2 converged" in cli("status", "scan")
    with h5py.File("scan/r=1.5/density_matrices.h5") as file:
        assert file["states/0/rdm1"][()].trace() == pytest.approx(4)
    cli("curve", "scan.yaml", "--output", "scan", solver__tolerance=1e-10, solver__pt2=False)
    assert {
        row["folder"]: float(row["energy"]) for row in table("scan/curve.csv")
    } == pytest.approx(LIH_FCI, abs=1e-9)
    stored_history = table("greedy/history.csv")
    cli(
        "run",
        "greedy.yaml",
        "--output",
        "greedy",
        solver__max_iterations="null",
        solver__tolerance=1e-10,
    )
    assert result("greedy")["energy"] == pytest.approx(LIH_FCI["r=1.5"], abs=1e-9)
    assert table("greedy/history.csv")[0].items() >= stored_history[0].items()


def test_a_run_that_format_1_left_between_two_steps_carries_on():
    shutil.copytree(ROOT / "tests" / "stored" / "1-more", ".", dirs_exist_ok=True)
    before, history = result("interrupted"), table("interrupted/history.csv")
    assert before["status"] == "interrupted"
    cli("fcidump", "interrupted", "stored.fcidump")
    stored = fcidump.read("stored.fcidump", verbose=False)
    exact, _ = fci.direct_spin1.kernel(
        stored["H1"], stored["H2"], 8, 8, ecore=stored["ECORE"], nroots=3, tol=1e-13
    )
    cli("run", "interrupted.yaml", "--output", "interrupted")
    after = result("interrupted")
    assert after["status"] == "converged"
    assert after["energies"] == pytest.approx(exact[:2], abs=1e-9)
    rows = zip(table("interrupted/history.csv"), history[:-1], strict=False)
    assert [now.items() >= then.items() for now, then in rows] == [True] * (len(history) - 1)
    assert cli("verify", "interrupted").count("result agree") == 2


def test_a_run_that_three_ranks_left_carries_on():
    shutil.copytree(ROOT / "tests" / "stored" / "2", ".", dirs_exist_ok=True)
    assert result("ranks")["run"]["ranks"] == 3
    cli("fcidump", "ranks", "stored.fcidump")
    stored = fcidump.read("stored.fcidump", verbose=False)
    exact, _ = fci.direct_spin1.kernel(
        stored["H1"], stored["H2"], 8, 8, ecore=stored["ECORE"], tol=1e-13
    )
    assert result("ranks")["energy"] > exact + 1e-6
    cli("run", "ranks.yaml", "--output", "ranks", solver__max_iterations="null")
    assert result("ranks")["energy"] == pytest.approx(exact, abs=1e-9)


def test_a_run_that_was_left_inside_its_independent_run_carries_on():
    shutil.copytree(ROOT / "tests" / "stored" / "3", ".", dirs_exist_ok=True)
    with h5py.File("checked/checkpoint.h5") as file:
        assert "cross_check/run" in file
    cli("run", "checked.yaml", "--output", "checked")
    exact = hydrogen("chain", 8, 2.4).canonical.lowest_energy(True)
    assert result("checked")["limit"]["energy"] == pytest.approx(exact, abs=1e-7)
    assert result("checked")["status"] == "converged"


@pytest.mark.parametrize("name", ["race", "moments"])
def test_a_broken_symmetry_run_carries_on(name):
    """One was left among its short runs, and the other in its long one."""
    shutil.copytree(ROOT / "tests" / "stored" / "3", ".", dirs_exist_ok=True)
    cli(
        "run", f"{name}.yaml", "--output", name, solver__max_iterations=20_000, resources__threads=1
    )
    limit, exact = result(name)["limit"], hydrogen("chain", 8, 2.4).canonical.lowest_energy(True)
    assert limit["method"] == "spin-projected"
    assert abs(limit["energy"] - exact) < limit["uncertainty"] < 1e-2


def test_format_1_without_its_core_potential_opens_but_is_not_carried_on():
    shutil.copytree(ROOT / "tests" / "stored" / "1-more", ".", dirs_exist_ok=True)
    assert "result agree" in cli("verify", "no_potential")
    refusal = cli("run", "no_potential.yaml", "--output", "no_potential", status=2)
    assert "molecule.ecp" in refusal and "--fresh" in refusal


def test_a_newer_format_is_refused_not_overwritten():
    shutil.copytree(ROOT / "tests" / "stored" / "1", ".", dirs_exist_ok=True)
    with h5py.File("greedy/checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    assert "newer release" in cli(
        "run", "greedy.yaml", "--output", "greedy", solver__max_iterations=99, status=2
    )
    Path("scan/scan.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    assert "newer release" in cli("status", "scan", status=2)


def test_a_whole_sector_that_was_left_inside_a_product_carries_on():
    shutil.copytree(ROOT / "tests" / "stored" / "2" / "whole", "whole")
    with h5py.File("whole/checkpoint.h5") as file:
        assert 0 < file["sectors/0/in_hand/product/due"][()].mean() < 1
    model = hubbard(8, 6.0)
    result = solve(model.hamiltonian(), multiplicity=1, output="whole")
    assert result.energy == pytest.approx(lanczos_energy(model), abs=1e-6)
