"""Small molecules, and PySCF's own FCI on them."""

import functools
import json
from pathlib import Path

import numpy as np
from pyscf import ao2mo, fci, gto, scf
from scipy.sparse.linalg import LinearOperator, eigsh

from cdfci_hpc.commands.point.build import build_hamiltonian
from cdfci_hpc.commands.point.run import PointRun
from cdfci_hpc.job.load import JobFile
from cdfci_hpc.runtime.runtime import Runtime, blas_threads
from support.twins import Model

ROOT = Path(__file__).resolve().parents[2]
WATER = "O 0 0 -0.004762593; H 0 0.80184232855 -0.56034446694; H 0 -0.80184232855 -0.56034446694"
METHYLENE = "C 0 0 0; H 0 0.9923 0.4212; H 0 -0.9923 0.4212"


@functools.cache
def mean_field(atoms, basis="sto-3g", symmetry=True, **options):
    mol = gto.M(atom=atoms, basis=basis, symmetry=symmetry, verbose=0, **options)
    return scf.RHF(mol).run(conv_tol=1e-12, chkfile=None)


def model_of(mf):
    c = mf.mo_coeff
    eri = ao2mo.restore(1, ao2mo.full(mf.mol, c), c.shape[1])
    return Model((c.T @ mf.get_hcore() @ c,) * 2, (eri,) * 3, mf.mol.nelec, mf.energy_nuc())


def pyscf_fci(model, nroots=1):
    solver = fci.direct_spin1.FCI().set(
        conv_tol=1e-14, lindep=1e-24, max_cycle=500, pspace_size=500
    )
    return solver.kernel(
        model.h1e[0], model.eri[0], model.norb, model.nelec, ecore=model.ecore, nroots=nroots
    )


def lanczos_energy(model):
    """From a random start, which no symmetry can trap, with PySCF's H c."""
    norb, nelec = model.norb, model.nelec
    h2e = fci.direct_spin1.absorb_h1e(model.h1e[0], model.eri[0], norb, nelec, 0.5)
    size = int(np.prod([fci.cistring.num_strings(norb, n) for n in nelec]))
    operator = LinearOperator(
        (size, size),
        lambda c: fci.direct_spin1.contract_2e(h2e, c, norb, nelec).ravel(),
        dtype=float,
    )
    start = np.random.default_rng(0).normal(size=size)
    return eigsh(operator, 1, which="SA", v0=start, ncv=40, tol=1e-12)[0][0] + model.ecore


def dense_states(h1e, eri, nelec, ecore=0.0):
    """All energies, and each state's multiplicity."""
    norb = len(h1e)
    order, matrix = fci.direct_spin1.pspace(h1e, eri, norb, nelec, np=10**4)
    energies, vectors = np.linalg.eigh(matrix)
    squares = [fci.spin_op.spin_square0(v[np.argsort(order)], norb, nelec) for v in vectors.T[:60]]
    return energies + ecore, [round(multiplicity) for _, multiplicity in squares]


def built(atoms, basis="sto-3g", *overrides):
    Path("job.yaml").write_text(f"molecule:\n  atoms: {atoms}\n  basis: {basis}\n")
    return build_hamiltonian(
        JobFile(Path("job.yaml"), list(overrides)).points[0], Runtime(1, 10**10), Path()
    )


def run_job(atoms, molecule, folder="job.out", **job):
    """In this process, and by default in 6-31G. Returns what result.json holds."""
    molecule = {"atoms": atoms.replace("; ", "\n"), "basis": "6-31g"} | molecule
    Path("job.yaml").write_text(json.dumps({"molecule": molecule} | job))
    source = JobFile(Path("job.yaml"), [])
    with source.located(), blas_threads(1):
        return PointRun(source.points[0], Path(folder), Runtime(1, 10**10), lambda _: None).run()


def as_array(determinants, norb, nelec):
    array = np.zeros([fci.cistring.num_strings(norb, n) for n in nelec])
    for coefficient, *occupied in determinants:
        bits = (sum(1 << p for p in string) for string in occupied)
        array[tuple(map(fci.cistring.str2addr, (norb, norb), nelec, bits))] = coefficient
    return array
