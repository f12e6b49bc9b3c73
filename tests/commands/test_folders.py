"""What a folder takes for the same calculation, and what it takes for damage."""

import copy
import csv
import errno
import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyscf import scf
from support.molecules import ROOT, WATER, mean_field
from support.processes import cli, result, table, water_fcidump

from cdfci_hpc import Hamiltonian, InputError, load, solve
from cdfci_hpc.commands.point.given import GivenRun
from cdfci_hpc.hamiltonian import fingerprint
from cdfci_hpc.report import scan_summary, status
from cdfci_hpc.store import checkpoint, files, following
from cdfci_hpc.store.results import read_result
from cdfci_hpc.store.scan import Scan

pytestmark = pytest.mark.filterwarnings("ignore:another state")
CHAIN = [(p, p + 1, 1) for p in range(5)]


def lattice(bonds, levels=(0,) * 6, rotation=None):
    one, two = np.diag(np.array(levels, float)), np.zeros((6,) * 4)
    for p, q, hopping in bonds:
        one[p, q] = one[q, p] = -hopping
    two[(range(6),) * 4] = 4
    u = np.eye(6) if rotation is None else rotation
    two = np.einsum("pqrs,pi,qj,rk,sl->ijkl", two, u, u, u, u, optimize=True)
    return Hamiltonian.from_arrays(u.T @ one @ u, two, 6)


@pytest.mark.parametrize("is_rotated", [False, True])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (([*CHAIN, (5, 0, 1)],), ([*CHAIN, (5, 0, -1)],)),
        ((CHAIN, [1, 1, 1, -1, -1, -1]), (CHAIN, [1, -1, 1, -1, 1, -1])),
        ((CHAIN,), ([*CHAIN[:4], (2, 5, 1)],)),
    ],
    ids=["antiperiodic", "site energies", "a branch"],
)
def test_another_lattice_is_refused(first, second, is_rotated):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0] if is_rotated else None
    energy = solve(lattice(*first, rotation=rotation), output="o").energy
    with pytest.raises(InputError, match="the hamiltonian has other integrals"):
        solve(lattice(*second, rotation=rotation), output="o")
    assert solve(lattice(*first, rotation=rotation), output="o").energy == energy


def test_a_folder_of_format_2_compares_its_checkpoint(monkeypatch):
    with monkeypatch.context() as then:
        then.setattr(GivenRun, "_fingerprint", lambda _, h, is_as_given: fingerprint.traces(h))
        energy = solve(lattice([*CHAIN, (5, 0, 1)]), output="o").energy
    with pytest.raises(InputError, match="other integrals"):
        solve(lattice([*CHAIN, (5, 0, -1)]), output="o")
    assert solve(lattice([*CHAIN, (5, 0, 1)]), output="o").energy == energy


def test_given_determinants_in_other_orbitals_are_refused():
    mf, asked = mean_field(WATER, symmetry=False), {"start": [(range(5),) * 2], "grow": False}
    solve(Hamiltonian.from_pyscf(mf), output="o", **asked)
    other = copy.copy(mf).set(mo_coeff=mf.mo_coeff * [1, -1, 1, 1, -1, 1, 1])
    assert solve(Hamiltonian.from_pyscf(other), output="o", **asked).energy == pytest.approx(
        mf.e_tot
    )
    other.mo_coeff = mf.mo_coeff[:, [0, 1, 2, 3, 5, 4, 6]]
    other.energy_tot = lambda *a, **k: scf.hf.RHF.energy_tot(mf, *a, **k)
    with pytest.raises(InputError, match="other integrals"):
        solve(Hamiltonian.from_pyscf(other), output="o", **asked)


def test_the_irreps_of_a_start_are_part_of_the_problem():
    h = Hamiltonian.from_pyscf(mean_field(WATER))
    excited, ground = [(range(5), (0, 1, 2, 3, 5))], [(range(5), range(5))]
    energy = solve(h, start=excited, multiplicity=1, output="o").energy
    for start in (None, ground):
        with pytest.raises(InputError, match="the irreps of start"):
            solve(h, start=start, multiplicity=1, output="o")
    assert solve(h, start=excited, multiplicity=1, output="o").energy == energy
    named = solve(h, start=ground, irrep="A1", output="named").energy
    assert solve(h, irrep="A1", output="named").energy == named


def test_files_that_are_open_elsewhere_are_not_damaged():
    h = Hamiltonian.from_pyscf(mean_field(WATER, "6-31g"), frozen_core=1)
    solve(h, output="o", tolerance=1e-2, density_matrices=True)
    with h5py.File("o/density_matrices.h5"), h5py.File("o/checkpoint.h5"):
        assert load("o").states[0].densities.rdm1.trace() == pytest.approx(8)
        assert solve(h, output="o", tolerance=1e-3).status == "converged"
    assert not list(Path("o").glob("*damaged*"))


def test_a_passing_error_does_not_hide_a_checkpoint(monkeypatch):
    Path("checkpoint.h5").touch()
    stat, errors = os.stat, [errno.EIO] * 2

    def flaky(path, **options):
        if errors and Path(path).name == "checkpoint.h5":
            raise OSError(errors.pop(), "Input/output error")
        return stat(path, **options)

    monkeypatch.setattr(files, "RETRY_SECONDS", (0, 0, 0))
    monkeypatch.setattr(os, "stat", flaky)
    assert checkpoint.candidates(Path()) == [Path("checkpoint.h5")] and not errors


def spoiled(data):
    """Each key lacking in turn, and each of another type."""
    for key in list(data) if isinstance(data, dict) else range(min(len(data), 1)):
        value = data[key]
        if isinstance(value, dict | list):
            yield from spoiled(value)
        data[key] = 7 if isinstance(value, str | dict | list) else "seven"
        yield key
        if isinstance(data, dict):
            del data[key]
            yield key
        data[key] = value


@pytest.mark.parametrize("version", ["1", "2", "3"])
@pytest.mark.parametrize("name", ["scan.json", "r=1.5/result.json", "r=1.5/request.json"])
def test_json_that_lacks_a_key_is_read_or_named(name, version):
    shutil.copytree(ROOT / "tests/stored" / version / "scan", "scan")
    path, point, named = Path("scan", name), Path("scan/r=1.5"), 0
    data = json.loads(path.read_text())
    for _ in spoiled(data):
        path.write_text(json.dumps(data))
        try:
            status.describe(Path("scan"))
            scan_summary.scan_warnings(Scan.read(Path("scan")))
            status.describe(point)
            assert load(point).limit.energy < 0
        except InputError as error:
            named += 1
            assert f"{path} is damaged" in str(error) or "newer release" in str(error)
    assert named > 10


@pytest.mark.parametrize(
    ("name", "key"), [("result.json", "cut_short"), ("request.json", "problem")]
)
def test_damaged_json_is_made_again(name, key):
    cli("run", water_fcidump("sto-3g"))
    energy, path = result("water.out")["energy"], Path("water.out", name)
    path.write_text(path.read_text().replace(f'"{key}"', '"flipped"'))
    cli("run", "water.fcidump")
    assert key in json.loads(path.read_text()) and result("water.out")["energy"] == energy


@pytest.mark.parametrize("version", ["1", "2"])
def test_an_old_result_gets_its_limit(version):
    point = ROOT / "tests/stored" / version / "scan/r=1.5"
    for state in load(point).states:
        assert state.limit.uncertainty == min(state.pt2.uncertainty, state.estimated_error)
    assert load(point).limit.energy == pytest.approx(-7.8823622868, abs=1e-4)


def test_a_scan_s_values_stay_whole_whatever_they_are_called():
    shutil.copy(water_fcidump("sto-3g"), "a\r=1,b,c")
    Path("job.yaml").write_text(
        'fcidump: "{energy},{term},{limit_energy}"\n'
        'scan: {energy: ["a\\r=1"], term: [b], limit_energy: [c]}'
    )
    assert "Lowest energy" in cli("curve", "job.yaml")
    with Path("job.out/curve.csv").open(newline="") as file:
        (row,) = csv.DictReader(file)
    assert [row[key] for key in ("scan.energy", "term", "scan.limit_energy")] == ["a\r=1", "b", "c"]
    assert float(row["limit_energy"]) == float(row["energy"]) < -75


def test_following_a_state_does_not_look_at_its_whole_past():
    class Counted(dict):
        looks = 0

        def get(self, key):
            Counted.looks += 1
            return super().get(key)

    own = read_result(ROOT / "tests/stored/2/scan/r=1.5")
    counts = []
    for points in (50, 100):
        following.followed([own | {"states": [*map(Counted, own["states"])]}] * points)
        counts.append(Counted.looks - sum(counts))
    assert counts[1] < 2.1 * counts[0]


def test_the_limit_is_what_a_scan_reports():
    shutil.copytree(ROOT / "tests/stored/3", ".", dirs_exist_ok=True)
    limits = [load(f"scan/{row['folder']}").limit.energy for row in table("scan/curve.csv")]
    assert [float(row["limit_energy"]) for row in table("scan/curve.csv")] == limits
    assert f"Lowest energy   {min(limits):.10f} +- " in status.describe(Path("scan"))
    assert f"limit         {limits[0]:.10f} +- " in status.describe(Path("scan/r=1.5"))
