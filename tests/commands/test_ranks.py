"""One calculation over several ranks."""

import signal
import subprocess

import h5py
import numpy as np
import psutil
import pytest
from support.processes import (
    MPIRUN,
    cli,
    command,
    finish,
    has_grown,
    result,
    start,
    wait_for,
    water_fcidump,
)


def test_everything_agrees_on_any_number_of_ranks():
    dump = water_fcidump("6-31g")
    options = {
        "solver__tolerance": 3e-4,
        "solver__pt2": True,
        "solver__density_matrices": True,
        "state__count": 2,
        "state__multiplicity": 1,
        "state__irrep": 1,
    }
    found = []
    for ranks in (1, 2, 3):
        output = cli("run", dump, "--output", ranks, ranks=ranks, **options)
        assert output.count("Status") == 1
        with h5py.File(f"{ranks}/density_matrices.h5") as file:
            states = result(str(ranks))["states"]
            found.append(
                [
                    *(s["energy"] for s in states),
                    *(s["pt2"]["total"] for s in states),
                    *file["states/1/rdm2"][()].ravel(),
                ]
            )
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-9, rtol=0)
    assert result("2")["run"]["outside_entries"] == pytest.approx(
        result("1")["run"]["outside_entries"] / 2, rel=0.25
    )


def test_a_checkpoint_resumes_on_other_ranks():
    dump, energies = water_fcidump("6-31g"), []
    for ranks, tolerance in ((3, 3e-2), (None, 1e-3), (2, 1e-4)):
        cli("run", dump, ranks=ranks, solver__tolerance=tolerance, orbitals="natural")
        energies.append(result("water.out")["energy"])
    assert energies[0] > energies[1] > energies[2]
    assert cli("verify", "water.out", ranks=2).count("result agree") == 1
    assert cli("verify", "water.out", "--quick", ranks=3).count("result agree") == 1


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 75), (signal.SIGKILL, None)])
def test_the_end_of_one_rank_ends_all(number, status):
    process = start(
        "run",
        water_fcidump("cc-pvdz"),
        ranks=2,
        checkpoint__every=0.05,
        state__multiplicity=1,
        state__irrep=1,
    )
    wait_for(lambda: has_grown("water.out", 20_000))
    psutil.Process(process.pid).children(recursive=True)[-1].send_signal(number)
    process.wait(60)
    finish(process, status or process.returncode)
    assert process.returncode
    assert "agree" in cli("verify", "water.out")


def test_an_error_on_one_rank_is_told_once_and_ends_all():
    dump = water_fcidump("6-31g")
    ranks = [
        *MPIRUN,
        "-n",
        "2",
        *command("run", dump),
        ":",
        "-n",
        "1",
        *command("run", dump, resources__memory="20 MB"),
    ]
    run = subprocess.run(ranks, capture_output=True, text=True, timeout=100, check=False)
    assert run.returncode
    assert run.stderr.count("0.02 GB cannot hold") == 1
