"""NEVPT2: beside PySCF's where that can be done, and alone on large active spaces."""

import json
import math
import re
import time
from pathlib import Path

from pyscf import gto, lib, mcscf, mrpt, scf

from cdfci_hpc import FCISolver
from scripts.benchmarks.cases import Case
from scripts.benchmarks.peers import Peers
from scripts.measure import Measured, cdfci_hpc, measure
from scripts.systems import JOBS
from scripts.tables import heading, megabytes, row

_NITROGEN, _OZONE = "N 0 0 0; N 0 0 1.3", "O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667"
_SMALL = {"N2": (_NITROGEN, 4, 14), "O3": (_OZONE, 6, 10), "HF": ("F 0 0 0; H 0 0 1.8", 1, 11)}
"""With the numbers of inactive and active orbitals."""
_BLOCK2_PATIENCE = 60.0


def _added(job: Path, work: Path, *settings: str) -> tuple[dict[str, float], Measured]:
    """NEVPT2, by a command of its own on a finished run."""
    arguments: list[str | Path] = ["run", job, "--output", work / "nevpt2.out"]
    cdfci_hpc([*arguments, "--fresh"], [*settings, "nevpt2=false"], time_limit=math.inf)
    measured = cdfci_hpc(arguments, [*settings, "nevpt2=true"], time_limit=math.inf)
    result = json.loads((work / "nevpt2.out" / "result.json").read_text())
    sizes = {key: result[key] for key in ("electrons", "norb", "determinants")}
    return result["states"][0]["nevpt2"] | sizes, measured


def _job(work: Path, atoms: str, basis: str, inactive: int, active: int) -> Path:
    molecule = {"atoms": atoms, "basis": basis, "frozen_core": inactive, "active": active}
    job = {"molecule": molecule, "state": {"multiplicity": 1}, "solver": {"tolerance": 1e-4}}
    (work / "nevpt2.yaml").write_text(json.dumps(job))
    return work / "nevpt2.yaml"


def _block2_seconds(peers: Peers, work: Path) -> str:
    """For the density matrices alone, in the active space of the last job."""
    if peers.block2 is None:
        return ""
    (fcidump := work / "active.fcidump").unlink(missing_ok=True)
    cdfci_hpc(["fcidump", work / "nevpt2.out", fcidump])
    command = peers.block2, Path(__file__).with_name("block2_matrices_run.py"), fcidump
    run = measure([*command, str(peers.cores)], work, time_limit=_BLOCK2_PATIENCE)
    if found := re.search(r"reached (\S+) 4", run.output):
        return f"{float(found[1]):.1f}"
    return f"unfinished after {run.seconds:.0f} s, at {megabytes(run.memory)} MB"


def nevpt2(cases: list[Case], peers: Peers, work: Path) -> None:
    """`mrpt.NEVPT` after a CASCI in cc-pVDZ with either solver, and then a job at 1e-4."""
    selected_columns = "at 1e-4: difference", "uncertainty"
    heading("", "PySCF s", "s", "ratio", "difference", *selected_columns, "block2's matrices s")
    lib.num_threads(peers.cores)
    for name, (atoms, inactive, active) in _SMALL.items():
        mol = gto.M(atom=atoms, basis="cc-pvdz", symmetry=True, verbose=0)
        mol.build(symmetry_subgroup={"Dooh": "D2h", "Coov": "C2v"}.get(mol.groupname))
        mf, found = scf.RHF(mol).run(chkfile=None, conv_tol=1e-12), []
        for solver in (None, FCISolver(mol, multiplicity=1)):
            mc = mcscf.CASCI(mf, active, mol.nelectron - 2 * inactive)
            mc.fcisolver = (solver or mc.fcisolver).set(conv_tol=1e-14)
            mc.run()
            began = time.monotonic()
            found.append((mrpt.NEVPT(mc).kernel(), time.monotonic() - began))
        (wanted, theirs), (energy, ours) = found
        job = _job(work, atoms, "cc-pVDZ", inactive, active)
        selected = _added(job, work, "solver.whole_space=never")[0]
        errors = energy - wanted, selected["correction"] - wanted, selected["uncertainty"]
        times = (f"{x:.1f}" for x in (theirs, ours, theirs / ours))
        cells = *times, *(f"{x:.1e}" for x in errors), _block2_seconds(peers, work)
        row(f"{name} ({sum(mc.nelecas)}, {active})", *cells)


def large_nevpt2(cases: list[Case], peers: Peers, work: Path) -> None:
    """In 8 GB, at a tolerance of 1e-4, and without a CASSCF."""
    heading("", "determinants", "s", "MB", "correction", "uncertainty")
    for name, job in (("FeO", JOBS / "feo.yaml"), ("N2", _job(work, _NITROGEN, "cc-pVTZ", 2, 26))):
        found, cost = _added(job, work, "orbitals=natural", "resources.memory=8 GB")
        space = f"{name} ({found['electrons']}, {found['norb']})", f"{found['determinants']:,}"
        energies = f"{found['correction']:.6f}", f"{found['uncertainty']:.1e}"
        row(*space, f"{cost.seconds:.0f}", megabytes(cost.memory), *energies)
