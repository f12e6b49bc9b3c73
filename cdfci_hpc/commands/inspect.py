"""The commands that read an output folder: status, verify, plot and fcidump."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

from cdfci_hpc.commands import failures
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.fcidump.write import write_fcidump
from cdfci_hpc.job.settings import Resources, State
from cdfci_hpc.report import words
from cdfci_hpc.report.status import describe
from cdfci_hpc.solver.prepare import engine_for
from cdfci_hpc.solver.problem import Problem
from cdfci_hpc.solver.properties.describe import spin_of
from cdfci_hpc.solver.state.snapshot import restore
from cdfci_hpc.solver.verify import recomputed_energies
from cdfci_hpc.store import checkpoint
from cdfci_hpc.store.files import read_json, replacing
from cdfci_hpc.store.results import RESULT
from cdfci_hpc.store.scan import Scan

AGREEMENT = 1e-10


def status(arguments: argparse.Namespace) -> int:
    words.say(describe(arguments.folder))
    return 0


def _verify_one(folder: Path) -> bool:
    with checkpoint.opened(folder, words.warn) as saved:
        snapshot, result = saved.snapshot, read_json(folder / RESULT)
        recomputed = recomputed_energies(saved.hamiltonian, snapshot, engine_for(Resources()))
    claims = {
        "checkpoint": [
            snapshot.sectors[n].facts["energies"][k] for n, k in snapshot.facts["states"]
        ]
    }
    is_sound = True
    if result and result["iterations"] == snapshot.facts["iterations"]:
        claims["result"] = result["energies"]
    elif result and result["iterations"] > snapshot.facts["iterations"]:
        words.say(f"{folder}: the result is later than the checkpoint, and cannot be verified")
        is_sound = False
    for number, energy in enumerate(recomputed):
        difference = max((claimed[number] - energy for claimed in claims.values()), key=abs)
        agrees = bool(np.abs(difference) <= AGREEMENT)
        is_sound &= agrees
        verdict = ("agree" if agrees else "DISAGREE") + "s" * (len(claims) == 1)
        words.say(
            f"{folder}: state {number + 1}: recomputed {energy:.12f} Ha; "
            f"the {' and '.join(claims)} {verdict} (difference {difference:.1e})"
        )
    return is_sound


def verify(arguments: argparse.Namespace) -> int:
    folder, scan = arguments.folder, Scan.read(arguments.folder)
    points = (
        [folder / e.name for e in scan.entries if e.result or checkpoint.exists(folder / e.name)]
        if scan
        else []
    )
    verdicts = [_verify_one(each) for each in points or [folder]]
    return 0 if all(verdicts) else failures.FAILED


def plot(arguments: argparse.Namespace) -> int:
    from cdfci_hpc.report import plots

    for path in plots.plot(arguments.folder, arguments.reference):
        words.say(str(path))
    return 0


def _electrons_of_state(folder: Path, saved: checkpoint.Checkpoint) -> tuple[int, int]:
    """At Ms = S of the lowest state, whatever Ms it was solved at."""
    h, facts, result = saved.hamiltonian, saved.snapshot.facts, read_json(folder / RESULT)
    alpha, beta = facts["nelec"]
    if not h.restricted or saved.problem["state.multiplicity"]:
        return alpha, beta
    is_current = result is not None and result["iterations"] == facts["iterations"]
    if not (multiplicity := is_current and result and result["states"][0]["multiplicity"]):
        sector, column = facts["states"][0]
        problem = Problem(
            dataclasses.replace(h, nelec=(alpha, beta)),
            State(),
            engine_for(Resources()),
            np.array(facts["reference"], np.uint64),
        )
        multiplicity = spin_of(restore(problem, saved.snapshot.sectors[sector]), column)[1]
    return (alpha + beta + multiplicity - 1) // 2, (alpha + beta - multiplicity + 1) // 2


def fcidump(arguments: argparse.Namespace) -> int:
    if arguments.file.exists():
        raise InputError(f"{arguments.file}: exists already, and is left as it is")
    with (
        checkpoint.opened(arguments.folder, words.warn) as saved,
        replacing(arguments.file) as scratch,
    ):
        h, snapshot = saved.hamiltonian, saved.snapshot
        sector = snapshot.sectors[snapshot.facts["states"][0][0]]
        solved = dataclasses.replace(h, nelec=_electrons_of_state(arguments.folder, saved))
        write_fcidump(solved, scratch, sector.facts["irrep"])
    return 0
