"""TrimCI for the ground state of a FCIDUMP. It is run by a Python that has it, and PySCF.

Its one-call workflow takes longer than the benchmark even at a hundredth of its default effort. So
the energies of its runs are read from its log as they come, and the lowest so far is reported.

Usage: python trimci_run.py FCIDUMP THREADS
"""

import math
import os
import re
import subprocess
import sys
import time

_CALL = "import sys, trimci; trimci.ground_state(sys.argv[1], n_dets=10_000, effort=0.01)"


def main() -> None:
    began, lowest = time.monotonic(), math.inf
    command, threads = (
        [sys.executable, "-u", "-c", _CALL, sys.argv[1]],
        {"OMP_NUM_THREADS": sys.argv[2]},
    )
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | threads
    ) as run:
        for line in run.stdout or ():
            if (found := re.search(r"Final energy: (-[\d.]+)", line)) and float(found[1]) < lowest:
                lowest = float(found[1])
                print("reached", time.monotonic() - began, lowest, flush=True)
    sys.exit(run.returncode)


if __name__ == "__main__":
    main()
