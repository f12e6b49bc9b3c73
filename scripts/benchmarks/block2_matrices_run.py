"""The density matrices of up to four particles, from which block2 makes strongly contracted NEVPT2.

Usage: python block2_matrices_run.py FCIDUMP THREADS
"""

import sys
import time

from pyblock2.driver.core import DMRGDriver, SymmetryTypes

_KEPT = 250


def main() -> None:
    driver = DMRGDriver(symm_type=SymmetryTypes.SU2, n_threads=int(sys.argv[2]), stack_mem=4 << 30)
    driver.read_fcidump(sys.argv[1], pg="d2h", iprint=0)
    driver.initialize_system(driver.n_sites, driver.n_elec, 0, orb_sym=driver.orb_sym)
    mpo = driver.get_qc_mpo(driver.h1e, driver.g2e, ecore=driver.ecore, iprint=0)
    state = driver.get_random_mps("KET", bond_dim=_KEPT)
    driver.dmrg(
        mpo, state, n_sweeps=6, bond_dims=[_KEPT], noises=[1e-5] * 4 + [0], thrds=[1e-8] * 6
    )
    began = time.monotonic()
    for particles in range(1, 5):
        driver.get_npdm(state, pdm_type=particles)
        print("reached", time.monotonic() - began, particles, flush=True)


if __name__ == "__main__":
    main()
