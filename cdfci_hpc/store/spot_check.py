"""A quick check of a stored wavefunction: random rows of its product b = H c, made from nothing.

If those hold, so does the energy c.b / c.c. A row is drawn with the chance min(1, c^2 / tau), and a
few more are drawn evenly. A fault that moves the energy by d, with no row wrong by more than
_LARGEST_FAULT * |c|, therefore goes unseen with a chance below exp(-d / (_LARGEST_FAULT * tau)).
"""

import functools
import math
import secrets
import time
from dataclasses import dataclass

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.kernel.tables import Description, rows_from_nothing
from cdfci_hpc.kernel.vectors import grams, magnitudes
from cdfci_hpc.runtime.runtime import BRIEF, Runtime
from cdfci_hpc.solver.ci.selected.histograms import BIN_CENTRES, Magnitudes
from cdfci_hpc.solver.ci.selected.owners import own_range
from cdfci_hpc.solver.ci.space import PIECE
from cdfci_hpc.store.tree import Tree
from cdfci_hpc.store.verification import INDEX_BYTES

CONFIDENCE = 0.99
_LARGEST_FAULT = 10.0
"""Hartree. The terms of a row add up to (H_jj - E) c_j, and that gap is seldom wider."""
_AGREEMENT, _IF_ROUNDED = 1e-9, 1e-4
"""Of a row, for c of norm 1; and of one that was multiplied in single precision."""
_OF_RUN = 0.12
"""The share of the run's time that the rows may take."""
_FIRST_ROWS, _GROWTH, _MOST_ROWS = 200, 8, 2_000_000
"""Samples grow while there is time. The largest rows cost the most, so no model gives that."""
_EVENLY = 0.2


@dataclass(frozen=True)
class SpotCheck:
    energies: list[float]
    rows: int
    wrong_rows: int
    visible: float
    """The least error of the energy that would have shown, with CONFIDENCE."""
    slack: float
    """By which single precision may move these energies."""


def _drawn(c: Floats, size: int, wanted: float, seed: int, runtime: Runtime) -> tuple[Array, float]:
    """This rank's rows, which hold those of any smaller sample, and tau. A row that is still zero
    has no product yet."""
    counts = Magnitudes.of(runtime.comm.allreduce_sum(runtime.briefly(magnitudes, c))).counts
    below = np.cumsum(counts * BIN_CENTRES) / np.maximum(BIN_CENTRES, 1e-300)
    drawn = below + size - np.cumsum(counts)
    tau = float(BIN_CENTRES[np.argmax(drawn <= (1 - _EVENLY) * wanted)]) * (wanted < size)
    rng, rows = np.random.default_rng(seed), [np.zeros(0, int)]
    for first in range(0, len(c), PIECE):
        squares = (c[first : first + PIECE] ** 2).max(axis=1)
        draws = rng.random(len(squares)) - _EVENLY * wanted / size
        rows.append(first + np.flatnonzero((squares > 0) & (draws * tau < squares)))
    return np.concatenate(rows), tau


def _of_sector(h: BaseHamiltonian, sector: Tree, seconds: float, runtime: Runtime) -> SpotCheck:
    comm, metadata, (size, states) = runtime.comm, sector.metadata, sector.shape("c")
    if "b" not in sector.arrays:
        raise InputError("the checkpoint was saved within a product; resume it, or omit --quick")
    each = INDEX_BYTES + 8 * (2 * states + math.prod(sector.shape("keys")[1:]))
    room = each * size // comm.size, runtime.budget.memory, f"the {size:,} stored coefficients"
    comm.on_every_rank(lambda: machine.check_room(*room))
    own = own_range(size, np.full(comm.size, 1 / comm.size), comm.rank)
    keys, c, b = (sector.rows(name, *own) for name in ("keys", "c", "b"))
    squares, energies = comm.allreduce_sum(runtime.briefly(grams, [(c, c), (c, b)]))
    norms, first = np.sqrt(squares.diagonal()), comm.allgather_rows(keys[:1])[0]
    plain = Description(h, first, np.array(h.symmetry.irreps), metadata["spin_penalty"])
    slack, wanted = _IF_ROUNDED * metadata.get("drift", 0.0), float(_FIRST_ROWS)
    end, seed, done = time.monotonic() + _OF_RUN * seconds, secrets.randbits(64), np.zeros(0, int)
    shift, count = None, 0
    while True:
        began, (drawn, tau) = time.monotonic(), _drawn(c, size, wanted, seed, runtime)
        rows, done = np.setdiff1d(drawn, done, True), drawn
        bras, c_drawn, b_drawn = (comm.allgather_rows(x[rows]) for x in (keys, c, b))
        make = functools.partial(rows_from_nothing, plain, metadata["parity"], bras, (keys, c))
        excess, count = comm.allreduce_sum(runtime.run(make, BRIEF)) - b_drawn, count + len(bras)
        if shift is None:  # b is relative to the reference
            shift = excess.flat[(largest := np.abs(c_drawn).argmax())] / c_drawn.flat[largest]
        is_right = np.abs(excess - shift * c_drawn) <= (_AGREEMENT + slack) * norms
        now = time.monotonic()
        more = -comm.allreduce_max(len(bras) * (now - end) / (now - began))[0]
        more = min(more, _GROWTH * wanted, _MOST_ROWS - wanted)
        if more < wanted / 2 or not tau or not is_right.all():
            break
        wanted += more
    totals = energies.diagonal() / norms**2 + shift + h.ecore
    if metadata["spin_penalty"] and not metadata["energies_have_penalty"]:
        totals -= metadata["spin_penalty"] * np.array(metadata["spin_excess"])
    visible = -math.log(1 - CONFIDENCE) * _LARGEST_FAULT * tau / norms.min() ** 2
    return SpotCheck(totals.tolist(), count, int((~is_right).any(axis=1).sum()), visible, slack)


def spot_check(h: BaseHamiltonian, saved: Tree, runtime: Runtime) -> SpotCheck:
    """Of the states that are reported."""
    states = saved.metadata["states"]
    numbers = dict.fromkeys(number for number, _ in states)
    seconds = saved.metadata["seconds"] / len(numbers)
    found = {n: _of_sector(h, saved.parts[f"sectors/{n}"], seconds, runtime) for n in numbers}
    return SpotCheck(
        [found[number].energies[column] for number, column in states],
        sum(each.rows for each in found.values()),
        sum(each.wrong_rows for each in found.values()),
        max(each.visible for each in found.values()),
        max(each.slack for each in found.values()),
    )
