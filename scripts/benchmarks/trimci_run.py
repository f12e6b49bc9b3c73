"""TrimCI for the ground state of a FCIDUMP. It is run by a Python that has it.

Its one-call workflow is made again with more determinants and effort each time, up to its defaults.
Each call is timed by itself.

Usage: python trimci_run.py FCIDUMP THREADS
"""

import os
import sys
import time

_CALLS = (300, 0.01), (3000, 0.01), (10_000, 0.02), (10_000, 0.1), (100_000, 0.1), (100_000, 1.0)


def main() -> None:
    os.environ["OMP_NUM_THREADS"] = sys.argv[2]
    import trimci

    for determinants, effort in _CALLS:
        began = time.monotonic()
        energy = trimci.ground_state(sys.argv[1], n_dets=determinants, effort=effort).energy
        print("\nreached", time.monotonic() - began, energy, determinants, flush=True)


if __name__ == "__main__":
    main()
