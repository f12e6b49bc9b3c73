"""Folders that release 0.2.0 saved inside each kind of pass, and in each kind of orbitals."""

import functools
import tarfile
from pathlib import Path

import pytest
from pyscf import fci, mcscf, scf
from support.molecules import ROOT, mean_field

from cdfci_hpc import load
from cdfci_hpc.commands import run
from cdfci_hpc.commands.main import _parser
from cdfci_hpc.commands.verify import verify
from cdfci_hpc.job.load import JobFile

ARCHIVE = ROOT / "tests" / "stored" / "2-passes.tar.xz"
with tarfile.open(ARCHIVE) as archive:
    SAMPLES = sorted(Path(name).stem for name in archive.getnames() if name.endswith(".yaml"))


@functools.cache
def pyscf_energies(atoms, basis, frozen, active, irrep, count, is_casscf):
    """Of singlets."""
    group = None if irrep == "Delta_g" else "D2h" if irrep in ("Ag", "B1u") else "C2v"
    mf = mean_field(atoms, basis, symmetry=group or "Dooh" if irrep else False)
    space = active or mf.mol.nao, mf.mol.nelectron - 2 * frozen
    mc = (mcscf.CASSCF if is_casscf else mcscf.CASCI)(mf, *space).fix_spin_(ss=0, shift=0.5)
    mc.fcisolver.set(nroots=count + 3 * (count > 1), conv_tol=1e-10, max_cycle=300)
    if irrep:
        mc.fcisolver.wfnsym = irrep if group else "E2gx"
    energies = mc.kernel()[0]
    return list(energies[:count]) if count > 1 else [energies]


def exact_energies(job):
    if (spec := job.molecule) is None:
        mf = scf.UHF(mean_field("O 0 0 0; H 0 0 1", "6-31g", symmetry=False, spin=1).mol).run()
        mc = mcscf.UCASCI(mf, 7, (4, 3))
        mc.fcisolver = fci.direct_uhf.FCI()
        return [mc.kernel()[0]]
    window = spec.basis["default"], spec.frozen_core, spec.active
    wanted = job.state.irrep, job.state.count, job.orbitals == "casscf"
    return pyscf_energies(spec.atoms, *window, *wanted)


@pytest.mark.parametrize("name", SAMPLES)
def test_it_carries_on_to_pyscf_s_energy(name, monkeypatch):
    with tarfile.open(ARCHIVE) as archive:
        own = [member for member in archive if member.name.startswith((f"./{name}/", f"./{name}."))]
        archive.extractall(members=own, filter="data")
    monkeypatch.setattr(run, "draw", lambda *_: None)
    if name != "casscf-cycle":
        assert verify(_parser().parse_args(["verify", name])) == 0
    assert run.run(_parser().parse_args(["run", f"{name}.yaml", "--output", name])) == 0
    job, found = JobFile(Path(f"{name}.yaml"), []).job, load(name)
    assert found.status == "converged"
    limits = [state.limit.energy for state in found.states]
    assert limits == pytest.approx(exact_energies(job), abs=job.solver.tolerance + 1e-7)
