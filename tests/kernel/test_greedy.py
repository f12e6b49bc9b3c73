"""The paper's algorithm, against the paper's algorithm in numpy."""

import dataclasses
import math

import numpy as np
import pytest
from support.spaces import Sample
from support.twins import paper_steps, random_model

from cdfci_hpc.kernel.greedy import GreedyTable
from cdfci_hpc.kernel.library import OverBudget

SHIFT = -9.0


def started(sample, memory=10**8):
    table = GreedyTable(sample.tables, SHIFT, memory)
    table.start(sample.all_keys[0])
    return table


def contents(sample, table):
    c, b = np.zeros(len(sample.all_keys)), np.zeros(len(sample.all_keys))
    for keys, c_rows, b_rows in (*table.internal(), *table.external()):
        rows = [sample.row_of[key.tobytes()] for key in keys]
        c[rows], b[rows] = c_rows[:, 0], b_rows[:, 0]
    return c, b


@pytest.mark.parametrize(("norb", "epsilon"), [(6, 0), (6, 0.05), (40, 0), (66, 0.05)])
def test_step_for_step(instructions, norb, epsilon):
    sample = Sample(random_model(7, 6, (3, 2), "unrestricted" if norb == 6 else "restricted"), norb)
    table = started(sample)
    table.run(150, epsilon, -math.inf, sample.control)
    c, energy = paper_steps(sample.matrix + SHIFT * np.eye(300), 0, 150, epsilon)
    found = contents(sample, table)[0]
    np.testing.assert_allclose(found * np.sign(found @ c), c, atol=1e-9)
    assert table.state.energy + SHIFT == pytest.approx(energy, abs=1e-11)


def test_the_table_is_prime_and_fills_to_four_fifths_at_most():
    sample = Sample(random_model(8, 6, (3, 3)))
    table = started(sample, memory=7_500)
    with pytest.raises(OverBudget):
        table.run(10**4, 0, -math.inf, sample.control)
    state = table.state
    assert all(state.slots % factor for factor in range(2, state.slots))
    assert 0.5 * state.slots < state.entries <= 0.8 * state.slots


def test_pruning_keeps_the_support_and_the_large_entries_findable():
    sample = Sample(random_model(9, 6, (3, 3)))
    table = started(sample)
    table.run(20, 0, -math.inf, sample.control)
    c, b = contents(sample, table)
    floor = np.median(np.abs(b))
    table.prune(floor)
    kept = (c != 0) | (np.abs(b) > floor)
    table.enter(sample.all_keys[kept], c[kept, None].copy(), b[kept, None].copy())
    assert table.state.entries == kept.sum()
    np.testing.assert_array_equal(contents(sample, table)[1], b * kept)


def test_counts_go_past_32_bits():
    sample = Sample(random_model(9, 6, (3, 3)))
    table = started(sample, memory=10**12)
    table.resume(dataclasses.replace(table.state, steps=2**32 - 2))
    table.run(5, 0, -math.inf, sample.control)
    assert table.state.steps == 2**32 + 3
    assert table.state.most_entries > 2**34
