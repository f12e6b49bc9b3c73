"""DMRG for the singlet of a FCIDUMP. It is run by a Python that has block2, and prints each sweep.

Usage: python block2_run.py FCIDUMP THREADS
"""

import sys
import time

from pyblock2.driver.core import DMRGDriver, SymmetryTypes

_SCHEDULE = [(250, 1e-4, 1e-5)] * 4 + [(500, 1e-5, 1e-6)] * 4 + [(1000, 1e-5, 1e-7)] * 4
_SCHEDULE += [(1500, 1e-6, 1e-7)] * 4 + [(1500, 0.0, 1e-8)] * 4
"""Bond dimension, noise and Davidson threshold."""


def main() -> None:
    began = time.monotonic()
    driver = DMRGDriver(symm_type=SymmetryTypes.SU2, n_threads=int(sys.argv[2]), stack_mem=8 << 30)
    driver.read_fcidump(sys.argv[1], pg="c1", iprint=0)
    driver.initialize_system(driver.n_sites, driver.n_elec, 0)
    mpo = driver.get_qc_mpo(driver.h1e, driver.g2e, ecore=driver.ecore, reorder="fiedler", iprint=0)
    state = driver.get_random_mps("KET", bond_dim=_SCHEDULE[0][0])
    for size, noise, threshold in _SCHEDULE:
        given = {"bond_dims": [size], "noises": [noise], "thrds": [threshold]}
        energy = driver.dmrg(mpo, state, n_sweeps=1, dav_max_iter=50, **given)
        print("reached", time.monotonic() - began, energy, size, flush=True)


if __name__ == "__main__":
    main()
