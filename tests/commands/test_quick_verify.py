"""`verify --quick`, on sound runs and on planted errors."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.molecules import ROOT, WATER, mean_field
from support.processes import cli

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.store import checkpoint
from cdfci_hpc.store.spot_check import spot_check


def opened(folder):
    with checkpoint.opened(Path(folder, checkpoint.NEWEST)) as stored:
        return checkpoint.Checkpoint(
            stored.problem, stored.hamiltonian, stored.calculation.in_memory()
        )


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    folder = tmp_path_factory.mktemp("water")
    h = Hamiltonian.from_pyscf(mean_field(WATER, "6-31g"))
    return folder, solve(
        h, multiplicity=1, tolerance=1e-5, whole_space="never", output=folder
    ).energy


def checked(stored):
    stored.calculation.metadata["seconds"] = 0.0  # which affords only the first sample
    return spot_check(stored.hamiltonian, stored.calculation, Runtime(1, 10**10))


def vectors(stored):
    arrays = stored.calculation.parts[
        f"sectors/{stored.calculation.metadata['states'][0][0]}"
    ].arrays
    return arrays["c"][:, 0], arrays["b"][:, 0]


def test_a_sample_gives_the_energy(water):
    found = checked(stored := opened(water[0]))
    assert 50 < found.rows < len(vectors(stored)[0]) / 5 and not found.wrong_rows
    assert found.energies[0] == pytest.approx(water[1], abs=1e-11)


def test_a_wrong_integral_shows(water):
    eri = (stored := opened(water[0])).hamiltonian.two_body[0]
    eri[-1, 2] = eri[2, -1] = eri[2, -1] + 1e-4
    assert checked(stored).wrong_rows


def test_one_wrong_coefficient_shows_though_it_is_not_drawn(water):
    c, _ = vectors(stored := opened(water[0]))
    c[np.argsort(np.abs(c))[len(c) // 2]] *= 30
    assert abs(checked(stored).energies[0] - water[1]) > 1e-10


def test_wrong_rows_show_once_they_move_the_energy_by_the_stated_error(water):
    """The smallest rows, which are drawn least, each as wrong as is allowed for."""
    c, b = vectors(stored := opened(water[0]))
    order = np.argsort(np.abs(c))
    wrong = order[: np.searchsorted(np.cumsum(10 * c[order] ** 2), checked(stored).visible)]
    b[wrong] += 10 * c[wrong]
    assert sum(bool(checked(stored).wrong_rows) for _ in range(10)) >= 7


def test_the_command_fails_on_a_planted_error(water):
    shutil.copytree(water[0], "own")
    said = cli("verify", "own", "--quick")
    assert "result agree" in said and re.search(r"An error of \de-\d+ Ha", said)
    c, b = vectors(stored := opened("own"))
    b[np.argsort(np.abs(c))[-5]] += 1e-7
    checkpoint.save(Path("own"), stored)
    assert "DISAGREE with the integrals" in cli("verify", "own", "--quick", status=1)


@pytest.mark.parametrize("folder", ["1/scan", "1/greedy", "2/ranks", "3/checked"])
def test_every_format_passes(folder):
    shutil.copytree(ROOT / "tests" / "stored" / folder, "own")
    assert "agree with the integrals" in cli("verify", "own", "--quick")
