"""A Hamiltonian, read by one rank and passed to the others."""

import dataclasses

import numpy as np

from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.runtime.communicator import Communicator


def bcast_hamiltonian(h: BaseHamiltonian | None, comm: Communicator) -> BaseHamiltonian:
    """The first rank's, with one copy of the two-electron integrals on each node."""
    if comm.size == 1 and h is not None:
        return h
    empty = np.zeros((0, 0))
    outline, restricted = comm.bcast(
        (h and dataclasses.replace(h, two_body=(empty,) * 3), h and h.restricted)
    )
    assert outline is not None
    blocks = [comm.shared_copy(h.two_body[n] if h else None) for n in range(1 if restricted else 3)]
    one_body = (outline.one_body[0], outline.one_body[0 if restricted else 1])
    return dataclasses.replace(
        outline, one_body=one_body, two_body=(blocks[0], blocks[len(blocks) // 2], blocks[-1])
    )
