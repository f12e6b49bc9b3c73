"""request.json, result.json and density_matrices.h5."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from cdfci_hpc import __version__
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.points import Point
from cdfci_hpc.job.sections import as_json
from cdfci_hpc.solver.properties.result import Result
from cdfci_hpc.store import migration, shapes
from cdfci_hpc.store.files import is_there, read_json, replacing, unused_name, write_json
from cdfci_hpc.store.hdf5_write import write_tree
from cdfci_hpc.store.tree import Tree

REQUEST, RESULT, DENSITIES = "request.json", "result.json", "density_matrices.h5"
DENSITIES_KIND = "cdfci-hpc density matrices"
VERIFICATION, CASSCF, NEVPT2_PASSES = "verification.h5", "casscf.h5", "nevpt2.h5"
"""The places that `verify`, a CASSCF and NEVPT2 have come to, while they are unfinished."""


def request_of(point: Point) -> dict[str, Any]:
    return {
        "version": __version__,
        "problem": point.problem(),
        "job": as_json(point.job, without=("scan", "molecules", "sums")),
        "scan_values": point.values,
    }


def read_request(folder: Path) -> dict[str, Any] | None:
    request = read_json(folder / REQUEST, shapes.REQUEST)
    return request and migration.request_from(request)


def read_result(folder: Path) -> dict[str, Any] | None:
    """In the terms of the present format."""
    result = read_json(folder / RESULT, shapes.RESULT)
    return migration.result_from(result) if result and result["states"] else None


def _write_densities(folder: Path, result: Result) -> None:
    arrays: dict[str, Any] = {"energies": np.array(result.energies)}
    for number, state in enumerate(result.states):
        matrices = dict(vars(state.densities))
        orbitals = matrices.pop("orbitals")
        arrays |= {f"states/{number}/{name}": matrix for name, matrix in matrices.items()}
    arrays["orbitals"] = (
        np.array([np.eye(len(matrices["rdm1"]))] * 2) if orbitals is None else orbitals
    )
    with replacing(folder / DENSITIES) as scratch:
        write_tree(scratch, DENSITIES_KIND, Tree({}, arrays))


def write_result(
    folder: Path, result: Result, h: BaseHamiltonian, request: dict[str, Any], run: dict[str, Any]
) -> dict[str, Any]:
    if all(state.densities is not None for state in result.states):
        _write_densities(folder, result)
    elif is_there(folder / DENSITIES):  # of an earlier wavefunction
        (folder / DENSITIES).rename(unused_name(folder / DENSITIES))
    states = tuple(dataclasses.replace(state, densities=None) for state in result.states)
    data = dataclasses.asdict(dataclasses.replace(result, states=states))
    for state in data["states"]:
        del state["densities"]
    occupations = dict(h.orbitals.occupations) if h.orbitals else {}
    data["scf_multiplicity"] = h.orbitals and h.orbitals.window_spin
    data["scf_energy"] = h.orbitals and h.orbitals.scf_energy
    data |= (
        {"norb": h.norb, "electrons": sum(h.nelec), "scf_occupations": occupations} | run | request
    )
    write_json(folder / RESULT, data)
    return data
