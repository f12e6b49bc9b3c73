"""Holds `state.follow` against dense matrices, from each hole of some cations."""

import argparse
import itertools
import warnings

import numpy as np
from pyscf import ao2mo, fci, gto, scf

from cdfci_hpc import Hamiltonian, solve
from scripts.tables import heading, row

_MOLECULES = {
    "NH3": ("N 0 0 0.1; H 0 0.94 -0.27; H 0.8 -0.47 -0.27; H -0.83 -0.45 -0.3", "sto-3g", 8),
    "H2O": ("O 0 0 0; H 0 0.76 0.59; H 0 -0.8 0.55", "6-31g", 8),
    "HF": ("F 0 0 0; H 0 0 1.3", "6-31g", 8),
    "BeH2": ("Be 0 0 0; H 0 0 1.3; H 0 0.3 -1.4", "6-31g", 9),
    "LiH": ("Li 0 0 0; H 0 0 2.2", "cc-pvdz", 16),
    "BH": ("B 0 0 0; H 0 0 1.25", "6-31g", 9),
}
"""With the number of orbitals."""


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    heading("cation", "runs", "converged", "largest error / uncertainty", "largest / tolerance")
    for name, (atoms, basis, norb) in _MOLECULES.items():
        mol = gto.M(atom=atoms, basis=basis, verbose=0)
        mf, pairs = scf.RHF(mol).run(chkfile=None), mol.nelectron // 2
        orbitals, nelec = mf.mo_coeff[:, :norb], (pairs, pairs - 1)
        one, two = orbitals.T @ mf.get_hcore() @ orbitals, ao2mo.full(mol, orbitals)
        order, matrix = fci.direct_spin1.pspace(one, two, norb, nelec, np=10**4)
        (energies, vectors), ratios = np.linalg.eigh(matrix), []
        runs = list(itertools.product(range(pairs), (1e-2, 1e-3, 1e-4, 1e-6)))
        for hole, tolerance in runs:
            start, beta = [(range(pairs), np.delete(range(pairs), hole))], 2**pairs - 1 - 2**hole
            place = order == fci.cistring.str2addr(norb, pairs - 1, beta)
            with warnings.catch_warnings(action="ignore"):
                h = Hamiltonian.from_arrays(one, two, nelec)
                found = solve(h, start=start, follow=True, tolerance=tolerance)
            error = abs(found.energy - energies[np.abs(vectors[place]).argmax()])
            if found.status == "converged":
                ratios.append((error / max(found.limit.uncertainty or 0, 1e-10), error / tolerance))
        row(name, len(runs), len(ratios), *(f"{x:.2f}" for x in np.max(ratios, axis=0)))


if __name__ == "__main__":
    main()
