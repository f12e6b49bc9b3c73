"""What 10^10 coefficients need: by arithmetic, with lowered limits, and past 32 bits."""

import numpy as np
import pytest
from support.twins import gapped

from cdfci_hpc.api import settings_from
from cdfci_hpc.kernel.library import LEVELS, Control
from cdfci_hpc.kernel.rows import compressed, counts_by_rank
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.ci.selected import all_to_all
from cdfci_hpc.solver.ci.selected.cost import Cost
from cdfci_hpc.solver.ci.selected.selection import Selection, SelectionRequest, buckets_for
from cdfci_hpc.solver.tuning import Parallel


def test_a_terabyte_holds_ten_billion_coefficients_of_cr2():
    cost = Cost.of(Runtime(128, 10**12), norb=42, states=1, strings=0.03, link_bytes=15)
    assert cost.capacity(np.array([1e12])) > 10**10


def test_the_lanes_of_all_blocks_have_numbers_of_32_bits():
    assert 2 * LEVELS * buckets_for(10**12) * Parallel.MOST_LANES < 2**32


def test_a_row_with_more_terms_than_a_message_can_number(monkeypatch):
    runtime, request = Runtime(1, 10**10), SelectionRequest(0.0, 0, 10**6, exact=True)
    run = Calculation(gapped(12, (4, 4)), settings_from({"max_iterations": 1000}), runtime)
    run.run()
    expected, longest = Selection(psi := run.method.roots()[0].psi, request).run(), []
    runtime.budget.allot(8, 10**10)
    monkeypatch.setattr(all_to_all, "MOST_WORDS", 40_000)
    selection = Selection(psi, request)
    receive = selection.sums.receive
    selection.sums.receive = lambda *given: longest.append(given[1].depth) or receive(*given)
    found = selection.run()
    assert max(longest) > 0 and found.pt2 == pytest.approx(expected.pt2, rel=1e-12)
    np.testing.assert_array_equal(found.candidates.histogram, expected.candidates.histogram)


@pytest.mark.slow
def test_rows_beyond_two_to_the_32():
    """Zeros that are only read take no memory."""
    count = 2**32 + 1000
    rows, kept = np.zeros(count, np.uint16), np.zeros(count, bool)
    rows[[5, -3]], kept[[5, -3, -1]] = (1, 2), True
    assert compressed(rows, kept, Control(2)).tolist() == [1, 2, 0]
    assert counts_by_rank(rows, 3, Control(2)).tolist() == [count - 2, 1, 1]
