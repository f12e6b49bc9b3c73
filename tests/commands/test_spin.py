"""A molecule's SCF is made for the spin that its state has."""

import json
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from support.molecules import METHYLENE, WATER, built, mean_field
from support.processes import cli, result

from cdfci_hpc.solver.tuning import SpinRace
from cdfci_hpc.store.hdf5_write import write_tree
from cdfci_hpc.store.tree import Tree


def write_job(atoms, basis, **molecule):
    job = {"molecule": {"atoms": atoms.replace("; ", "\n"), "basis": basis, **molecule}}
    Path("job.yaml").write_text(json.dumps(job))


@pytest.mark.parametrize(
    ("atoms", "settings", "unpaired"),
    [
        (WATER, [], 0),
        (METHYLENE, [], 2),
        (METHYLENE, ["state.count=2"], 0),
        ("N 0 0 0", [], 3),
        ("C 0 0 0; H 0 0 1.12", [], 1),  # its quartet has the lower mean field
        ("N 0 0 0; N 0 0 2.6", ["molecule.frozen_core=2", "molecule.active=8"], 0),
    ],
)
def test_a_short_race_finds_the_spin(monkeypatch, atoms, settings, unpaired):
    monkeypatch.setattr(SpinRace, "SMALLEST_SPACE", 0)
    alpha, beta = built(atoms, "6-31g", *settings).nelec
    assert alpha - beta == unpaired


def test_a_state_that_turns_out_to_have_another_spin_is_solved_again():
    write_job(METHYLENE, "6-31g", frozen_core=1, active=6)
    output = cli("run", "job.yaml", solver__tolerance=1e-9)
    mf = scf.ROHF(gto.M(atom=METHYLENE, basis="6-31g", spin=2, verbose=0)).run(conv_tol=1e-11)
    found = result("job.out")
    assert found["energy"] == pytest.approx(mcscf.CASCI(mf, 6, 6).run().e_tot, abs=1e-7)
    assert (found["scf_multiplicity"], found["warnings"]) == (3, [])
    assert "warning" not in output and not list(Path("job.out").glob("earlier*"))
    cli("verify", "job.out")


def test_the_cost_of_a_casscf_is_counted():
    """What an earlier run spent on it, too."""
    write_job(WATER, "sto-3g", frozen_core=4, active=2)
    mf = mean_field(WATER)
    Path("job.out").mkdir()
    saved = Tree({"seconds": 1000.0}, {"orbitals": np.asarray(mf.mo_coeff)})
    write_tree(Path("job.out/casscf.h5"), "cdfci-hpc CASSCF orbitals", saved)
    cli("run", "job.yaml", orbitals="casscf")
    assert result("job.out")["seconds"] > 1000
