"""checkpoint.h5: the Hamiltonian, the wavefunction and the task in flight; see docs/files.md."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, Line, Operations, Orbitals
from cdfci_hpc.runtime.communicator import Communicator
from cdfci_hpc.store import migration, symmetries
from cdfci_hpc.store.files import is_there, patiently, replacing, sync, unused_name
from cdfci_hpc.store.hdf5_read import Damaged, opened_tree
from cdfci_hpc.store.hdf5_write import write_tree
from cdfci_hpc.store.tree import Tree

T = TypeVar("T")
NEWEST, PREVIOUS = "checkpoint.h5", "checkpoint.previous.h5"
_KIND = "cdfci-hpc checkpoint"
_ORBITAL_ARRAYS = ("coefficients", "dipole", "fixed_dipole", "overlap")


@dataclass(frozen=True)
class Checkpoint:
    problem: dict[str, Any]
    """What was asked for, to compare with the next request."""
    hamiltonian: BaseHamiltonian
    calculation: Tree


def _saved_hamiltonian(h: BaseHamiltonian) -> Tree:
    blocks = {"h1e_a": h.one_body[0], "eri_aa": h.two_body[0]}
    if not h.restricted:
        blocks |= {"h1e_b": h.one_body[1], "eri_ab": h.two_body[1], "eri_bb": h.two_body[2]}
    blocks |= {name: getattr(h.orbitals, name) for name in _ORBITAL_ARRAYS if h.orbitals}
    metadata = {name: getattr(h, name) for name in ("nelec", "ecore", "stated_irrep", "notes")}
    metadata |= {
        "symmetry": symmetries.stored_symmetry(h.symmetry),
        "occupations": h.orbitals and h.orbitals.occupations,
    }
    metadata |= {"axis": symmetries.stored_axis(h.axis), "line": h.line and h.line.abelian}
    metadata |= {
        key: h.orbitals and getattr(h.orbitals, key)
        for key in ("molecule", "window_spin", "scf_energy")
    }
    blocks |= {"generator": h.line.generator} if h.line else {}
    if h.operations:
        blocks["operations"], metadata["splitting"] = (
            h.operations.generators,
            h.operations.splitting,
        )
    if h.orbitals and h.orbitals.core:
        blocks |= {"core_a": h.orbitals.core[0], "core_b": h.orbitals.core[1]}
    return Tree(metadata, {name: block for name, block in blocks.items() if block is not None})


def _restored_hamiltonian(saved: Tree, memory: int | None) -> BaseHamiltonian:
    machine.check_room(saved.bytes, memory, "the integrals")
    metadata, arrays = saved.metadata, {name: saved.array(name) for name in saved.arrays}
    h1e, eri = arrays["h1e_a"], arrays["eri_aa"]
    orbitals = None
    if "coefficients" in arrays:
        orbitals = Orbitals(
            arrays["coefficients"],
            arrays.get("dipole"),
            arrays.get("fixed_dipole"),
            metadata["occupations"],
            (arrays["core_a"], arrays["core_b"]) if "core_a" in arrays else None,
            metadata.get("molecule"),
            metadata.get("window_spin"),
            arrays.get("overlap"),
            metadata.get("scf_energy"),
        )
    return BaseHamiltonian(
        (metadata["nelec"][0], metadata["nelec"][1]),
        metadata["ecore"],
        (h1e, arrays.get("h1e_b", h1e)),
        (eri, arrays.get("eri_ab", eri), arrays.get("eri_bb", eri)),
        symmetries.restored_symmetry(metadata["symmetry"]),
        orbitals,
        metadata["stated_irrep"],
        tuple(metadata["notes"]),
        symmetries.restored_axis(metadata.get("axis")),
        Line(arrays["generator"], metadata["line"]) if metadata.get("line") else None,
        Operations(arrays["operations"], metadata["splitting"]) if "operations" in arrays else None,
    )


def _keep_as_previous(folder: Path) -> None:
    """With a hard link there is no instant without a checkpoint.h5."""
    if not is_there(folder / NEWEST):
        return
    (folder / PREVIOUS).unlink(missing_ok=True)
    try:
        os.link(folder / NEWEST, folder / PREVIOUS)
    except OSError:
        (folder / NEWEST).replace(folder / PREVIOUS)


def save(
    folder: Path, checkpoint: Checkpoint, threads: int = 1, comm: Communicator | None = None
) -> None:
    """After an OSError the files that were there are untouched. All ranks' file takes their place
    only once every rank's part is on the disk."""
    own = checkpoint.calculation.with_parts(hamiltonian=_saved_hamiltonian(checkpoint.hamiltonian))
    problem, ranks = np.array([json.dumps(checkpoint.problem).encode()]), comm or Communicator()
    tree = Tree(own.metadata, own.arrays | {"problem": problem}, own.parts)

    def attempt() -> None:
        with contextlib.ExitStack() as held:
            scratch = ranks.bcast(
                ranks.on_every_rank(
                    lambda: (
                        None
                        if ranks.rank
                        else held.enter_context(replacing(folder / NEWEST, is_shared=True))
                    )
                )
            )
            assert scratch is not None
            try:
                write_tree(scratch, _KIND, tree, threads, ranks)
            except (MemoryError, RuntimeError):  # the latter: no room for a thread's stack
                write_tree(scratch, _KIND, tree, 0, ranks)

            def put_in_place() -> None:
                if ranks.rank == 0:
                    sync(scratch)
                    _keep_as_previous(folder)
                held.close()

            ranks.on_every_rank(put_in_place)

    patiently(attempt)


def exists(folder: Path) -> bool:
    return is_there(folder / NEWEST) or is_there(folder / PREVIOUS)


@contextlib.contextmanager
def opened(path: Path, memory: int | None = None, threads: int = 1) -> Iterator[Checkpoint]:
    """Its arrays can be read until the block ends. Each raises `Damaged` if it is."""
    with opened_tree(path, _KIND, threads) as (version, tree):
        problem = migration.problem_from(version, json.loads(tree.array("problem")[0]))
        h = _restored_hamiltonian(tree.parts.pop("hamiltonian"), memory)
        del tree.arrays["problem"]
        yield Checkpoint(problem, h, migration.calculation_from(version, tree))


def candidates(folder: Path) -> list[Path]:
    """Newest first."""
    return [path for path in (folder / NEWEST, folder / PREVIOUS) if is_there(path)]


def with_newest_whole(
    paths: list[Path], use: Callable[[Path], T], on_damage: Callable[[Path, str], None]
) -> T:
    """Falls back where `use` finds a file damaged. `on_damage` is told once another has served."""
    faults: dict[Path, str] = {}
    for path in paths:
        try:
            value = use(path)
        except Damaged as damage:
            faults[path] = f"{path} is damaged ({damage})"
            continue
        for damaged, fault in faults.items():
            on_damage(damaged, f"{fault}; using {path.name}")
        return value
    raise InputError("; ".join(faults.values()) + "; --fresh starts again, and keeps the old files")


def set_aside(damaged: Path) -> None:
    """Or the next save would keep it in place of the good one."""
    damaged.rename(unused_name(damaged.with_name("checkpoint.damaged.h5")))
