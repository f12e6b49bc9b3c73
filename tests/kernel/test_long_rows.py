"""Rows of thousands of strings, in every width, against PySCF's product on the whole space."""

import functools
import itertools

import numpy as np
import pytest
from pyscf import fci
from support.spaces import all_visits, extend, kets_of, runs_of
from support.twins import random_model

from cdfci_hpc.arrays import pack_keys
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_count, pair_index
from cdfci_hpc.kernel.greedy import GreedyTable
from cdfci_hpc.kernel.library import BINS, Control
from cdfci_hpc.kernel.selection import ExternalSums
from cdfci_hpc.kernel.space import DeterminantIndex
from cdfci_hpc.kernel.tables import Description, Tables, add_energies_from_nothing

NORB, NELEC = 13, (6, 1)
PLACES = {
    13: range(13),
    64: (0, 1, 5, 9, 17, 30, 31, 32, 33, 40, 50, 62, 63),
    128: (0, 1, 9, 31, 32, 62, 63, 64, 65, 90, 100, 126, 127),
    256: (0, 9, 63, 64, 100, 127, 128, 129, 191, 192, 193, 254, 255),
}
MODEL = random_model(2, NORB, NELEC)
STRINGS = [fci.cistring.gen_occslst(range(NORB), n) for n in NELEC]


@functools.cache
def times_h():
    h = fci.direct_spin1.absorb_h1e(MODEL.h1e[0], MODEL.eri[0], NORB, NELEC, 0.5)
    return lambda x: fci.direct_spin1.contract_2e(h, x, NORB, NELEC).ravel()


@functools.lru_cache(maxsize=1)
def widened(norb):
    """Among idle orbitals, whose many irreps keep the tables small. Zeros take no memory."""
    places = np.array(PLACES[norb])
    h1e, eri = np.zeros((norb, norb)), np.zeros((pair_count(norb, True),) * 2)
    rows = pair_index(norb, True)[np.ix_(places, places)].ravel()
    h1e[np.ix_(places, places)], eri[np.ix_(rows, rows)] = (
        MODEL.h1e[0],
        MODEL.eri[0].reshape(len(rows), -1),
    )
    irreps = np.where(np.isin(np.arange(norb), places), 0, 1 + np.arange(norb) % 255)
    occupied = np.zeros((len(STRINGS[0]) * len(STRINGS[1]), 2, norb), bool)
    for row, (alpha, beta) in enumerate(itertools.product(*STRINGS)):
        occupied[row, 0, places[alpha]] = occupied[row, 1, places[beta]] = True
    return BaseHamiltonian(NELEC, 0.0, (h1e, h1e), (eri,) * 3, None), irreps, pack_keys(occupied)


@functools.lru_cache(maxsize=1)
def table_buffer(norb):
    h, irreps, keys = widened(norb)
    description, control = Description(h, keys[0], irreps), Control(2)
    tables = Tables(description, buffer := np.zeros(description.table_bytes, np.uint8))
    tables.fill(control)
    tables.sort(control)
    return buffer


@pytest.mark.parametrize("instructions", ["portable", "avx2", "avx512"], indirect=True)
@pytest.mark.parametrize("norb", PLACES, scope="module")
def test_internal_and_external_a_trimmed_support(norb, instructions):
    (h, irreps, keys), control, rng = widened(norb), Control(2), np.random.default_rng(0)
    description = Description(h, keys[0], irreps)
    tables = Tables(description, table_buffer(norb))
    space = DeterminantIndex(tables, 0)
    extend(space, keys[rng.random(len(keys)) < 0.7], control)
    before, kept = space.keys(), rng.random(space.size) < 0.7
    space.keep(kept, space.spare_strings(kept, control), control)
    np.testing.assert_array_equal(space.keys(), before[kept])

    rows = space.locate(keys, control)[0]
    is_internal = rows >= 0
    x, y = rng.normal(size=(space.size, 1)), np.zeros((space.size, 1))
    whole = x[rows, 0] * is_internal
    offset = times_h()(np.eye(1, len(keys)).ravel())[0]
    expected = times_h()(whole) - offset * whole
    kets_of(space, x, control).add_product(y, all_visits(space), control)
    np.testing.assert_allclose(y[rows[is_internal], 0], expected[is_internal], atol=1e-10)

    diagonal = fci.direct_spin1.make_hdiag(MODEL.h1e[0], MODEL.eri[0], NORB, NELEC) - offset
    selection = ExternalSums(space, np.array([-100.0]), 0.0, BINS, 0, "exact", 8)
    selection.run(runs_of(space, x, control, 300.0), 10**8, control)
    second_order = (expected**2 / (diagonal + 100))[~is_internal].sum()
    assert selection.pt2[:, 0].sum() == pytest.approx(second_order, rel=1e-10)

    few, parts = rows[is_internal][:60], np.zeros((1, 2, 1))
    part = whole * np.isin(rows, few)
    vector = space.keys()[few], x[few]
    add_energies_from_nothing(
        description, 0, vector, vector, 60, np.ones(1, np.uint8), parts, control
    )
    assert parts[0, 0, 0] == pytest.approx(part @ times_h()(part), abs=1e-9)

    greedy = GreedyTable(tables, -100.0, 10**8)
    greedy.start(keys[0])
    greedy.run(20, 0.0, -np.inf, control)
    found, c, _ = next(greedy.internal())
    place = {key.tobytes(): row for row, key in enumerate(keys)}
    c = np.bincount([place[key.tobytes()] for key in found], c[:, 0], len(keys))
    assert greedy.state.energy + offset == pytest.approx(c @ times_h()(c) / (c @ c), abs=1e-10)
