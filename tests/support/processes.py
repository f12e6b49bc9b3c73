"""The command line, as real processes."""

import csv
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from cdfci_hpc import Hamiltonian
from support.molecules import WATER, mean_field

MPIRUN = os.environ.get("CDFCI_TEST_MPIRUN", str(Path(sys.executable).with_name("mpirun"))).split()


def command(*arguments, ranks=None, **settings):
    """`solver__tolerance=1e-3` becomes `--set solver.tolerance=1e-3`."""
    launcher = [*MPIRUN, "-n", str(ranks)] if ranks else []
    options = [
        word
        for key, value in settings.items()
        for word in ("--set", f"{key.replace('__', '.')}={value}")
    ]
    return [*launcher, sys.executable, "-m", "cdfci_hpc", *map(str, arguments), *options]


def start(*arguments, **options):
    return subprocess.Popen(
        command(*arguments, **options),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(process, status=0):
    output = process.communicate(timeout=200)[0]
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def cli(*arguments, status=0, **options):
    return finish(start(*arguments, **options), status)


def wait_for(condition):
    give_up = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.02)


def result(folder):
    return json.loads(Path(folder, "result.json").read_text())


def table(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def has_grown(folder, determinants):
    path = Path(folder, "history.csv")
    return path.exists() and any(
        int(row["determinants"] or 0) > determinants for row in table(path)
    )


def water_fcidump(basis, name="water.fcidump"):
    Hamiltonian.from_pyscf(mean_field(WATER, basis)).to_fcidump(name)
    return name


WATER_DZ = -76.2418601
"""Wang, Li and Lu (2019)."""
