"""casscf.h5: the orbitals of a CASSCF's last cycle, from which a later run carries on."""

import contextlib
from pathlib import Path
from typing import NamedTuple

from cdfci_hpc.arrays import Floats
from cdfci_hpc.store.files import replacing
from cdfci_hpc.store.hdf5_read import Damaged, opened_tree
from cdfci_hpc.store.hdf5_write import write_tree
from cdfci_hpc.store.results import CASSCF
from cdfci_hpc.store.tree import Tree

_KIND = "cdfci-hpc CASSCF orbitals"


class Cycle(NamedTuple):
    orbitals: Floats
    is_loose: bool
    """One of the first cycles, which solve to a loose tolerance."""
    energy: float | None
    """None in a file of release 0.2.0 or earlier."""
    seconds: float
    """Of all runs so far."""


def read_cycle(folder: Path) -> Cycle | None:
    with (
        contextlib.suppress(FileNotFoundError, Damaged),
        opened_tree(folder / CASSCF, _KIND) as (_, tree),
    ):
        fact = tree.metadata.get
        return Cycle(
            tree.array("orbitals"), fact("is_loose", False), fact("energy"), fact("seconds", 0.0)
        )
    return None


def write_cycle(folder: Path, cycle: Cycle) -> None:
    facts = {"is_loose": cycle.is_loose, "energy": cycle.energy, "seconds": cycle.seconds}
    with replacing(folder / CASSCF) as scratch:
        write_tree(scratch, _KIND, Tree(facts, {"orbitals": cycle.orbitals}))
