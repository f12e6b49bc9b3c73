"""checkpoint.h5: the Hamiltonian and the wavefunction. docs/files.md has the layout."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats, Keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import Hamiltonian, Orbitals
from cdfci_hpc.hamiltonian.symmetry import Symmetry
from cdfci_hpc.solver.state.snapshot import Part, Snapshot
from cdfci_hpc.store import hdf5
from cdfci_hpc.store.files import replacing, sync, unused_name

NEWEST, PREVIOUS = "checkpoint.h5", "checkpoint.previous.h5"
_KIND = "cdfci-hpc checkpoint"
_ORBITAL_ARRAYS = ("coefficients", "dipole", "fixed_dipole")


@dataclass(frozen=True)
class Checkpoint:
    problem: dict[str, Any]
    """What was asked for, to compare with the next request."""
    hamiltonian: Hamiltonian
    snapshot: Snapshot


def _write_hamiltonian(out: hdf5.Writer, h: Hamiltonian) -> None:
    blocks = {"h1e_a": h.one_body[0], "eri_aa": h.two_body[0]}
    if not h.restricted:
        blocks |= {"h1e_b": h.one_body[1], "eri_ab": h.two_body[1], "eri_bb": h.two_body[2]}
    blocks |= {name: getattr(h.orbitals, name) for name in _ORBITAL_ARRAYS if h.orbitals}
    for name, block in blocks.items():
        if block is not None:
            out.array(f"hamiltonian/{name}", block)
    facts = {name: getattr(h, name) for name in ("nelec", "ecore", "stated_irrep", "notes")}
    facts |= {"symmetry": vars(h.symmetry), "occupations": h.orbitals and h.orbitals.occupations}
    out.facts("hamiltonian/facts", facts)


def _read_hamiltonian(group: Any, memory: int | None) -> Hamiltonian:
    machine.check_room(sum(dataset.nbytes for dataset in group.values()), memory, "the integrals")
    facts = hdf5.read_facts(group["facts"])
    arrays = {name: dataset[()] for name, dataset in group.items()}
    h1e, eri, symmetry = arrays["h1e_a"], arrays["eri_aa"], facts["symmetry"]
    orbitals = None
    if "coefficients" in arrays:
        orbitals = Orbitals(
            arrays["coefficients"],
            arrays.get("dipole"),
            arrays.get("fixed_dipole"),
            facts["occupations"],
        )
    return Hamiltonian(
        (facts["nelec"][0], facts["nelec"][1]),
        facts["ecore"],
        (h1e, arrays.get("h1e_b", h1e)),
        (eri, arrays.get("eri_ab", eri), arrays.get("eri_bb", eri)),
        Symmetry(tuple(symmetry["irreps"]), symmetry["named_bits"], symmetry["names"]),
        orbitals,
        facts["stated_irrep"],
        tuple(facts["notes"]),
    )


def _write_part(out: hdf5.Writer, name: str, part: Part, with_c: bool) -> None:
    out.facts(f"{name}/facts", part.facts)
    for keys, c, b in part.pieces():
        for column, rows in ({"keys": keys, "b": b} | ({"c": c} if with_c else {})).items():
            out.append(f"{name}/{column}", rows, part.rows)


def _read_part(group: Any) -> Part:
    def pieces() -> Iterator[tuple[Keys, Floats, Floats]]:
        for rows in hdf5.row_slices(group["b"]):
            b = group["b"][rows]
            yield group["keys"][rows], group["c"][rows] if "c" in group else np.zeros_like(b), b

    return Part(hdf5.read_facts(group["facts"]), len(group["b"]), pieces)


def _keep_as_previous(folder: Path) -> None:
    """With a hard link there is no instant without a checkpoint.h5."""
    if not (folder / NEWEST).exists():
        return
    (folder / PREVIOUS).unlink(missing_ok=True)
    try:
        os.link(folder / NEWEST, folder / PREVIOUS)
    except OSError:
        (folder / NEWEST).replace(folder / PREVIOUS)


def save(folder: Path, checkpoint: Checkpoint) -> None:
    """After an OSError the files that were there are untouched."""
    snapshot = checkpoint.snapshot
    with replacing(folder / NEWEST) as scratch:
        with hdf5.writing(scratch, _KIND) as out:
            out.facts("problem", checkpoint.problem)
            out.facts("facts", snapshot.facts)
            _write_hamiltonian(out, checkpoint.hamiltonian)
            for number, part in enumerate(snapshot.sectors):
                _write_part(out, f"sectors/{number}", part, with_c=True)
            if snapshot.outer is not None:
                _write_part(out, "outer", snapshot.outer, with_c=False)
        sync(scratch)
        _keep_as_previous(folder)


def exists(folder: Path) -> bool:
    return (folder / NEWEST).exists() or (folder / PREVIOUS).exists()


def _read(file: Any, memory: int | None) -> Checkpoint:
    sectors = [_read_part(file["sectors"][str(number)]) for number in range(len(file["sectors"]))]
    outer = _read_part(file["outer"]) if "outer" in file else None
    snapshot = Snapshot(hdf5.read_facts(file["facts"]), sectors, outer)
    return Checkpoint(
        hdf5.read_facts(file["problem"]), _read_hamiltonian(file["hamiltonian"], memory), snapshot
    )


@contextlib.contextmanager
def opened(
    folder: Path, warn: Callable[[str], None], memory: int | None = None, to_resume: bool = False
) -> Iterator[Checkpoint]:
    """The newest checkpoint that is whole. Its wavefunction can be read until the block ends."""
    faults = {}
    for path in (path for path in (folder / NEWEST, folder / PREVIOUS) if path.exists()):
        try:
            file = hdf5.open_checked(path, _KIND)
        except hdf5.Damaged as damage:
            faults[path] = f"{path} is damaged ({damage})"
            continue
        with file:
            for damaged, fault in faults.items():
                warn(f"{fault}; using {path.name}")
                if to_resume:  # or the next save would keep it in place of the good one
                    damaged.rename(unused_name(folder / "checkpoint.damaged.h5"))
            yield _read(file, memory)
        return
    if not faults:
        raise InputError(f"{folder}: there is no {NEWEST}")
    raise InputError("; ".join(faults.values()) + "; --fresh starts again, and keeps the old files")
