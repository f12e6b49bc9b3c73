import math
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdfci_hpc.kernel.text import parse_integrals


@given(
    st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from(["{!r}", "{:.25E}", "{:+.17e}"]),
)
@settings(max_examples=300)
def test_numbers_are_read_to_the_last_bit(value, form):
    parsed = parse_integrals(f" {form.format(value)} 1 2\t3, 4\r\n".encode())
    assert parsed.value.tolist() == [value]
    assert parsed.index.tolist() == [[1, 2, 3, 4]]


@given(st.floats(1e-12, 1e3), st.integers(14, 18))
@settings(max_examples=1000)
def test_numbers_next_to_a_rounding_boundary(value, digits):
    midpoint = (Decimal(value) + Decimal(math.nextafter(value, math.inf))) / 2
    text = f"{midpoint:.{digits}e}"
    assert parse_integrals(f"{text} 1 1 1 1".encode()).value.tolist() == [float(text)]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.0D-3", 1e-3),
        ("-.5", -0.5),
        ("2.", 2),
        ("1.5E-001", 0.15),
        ("1.0-100", 1e-100),
        ("0.00", 0),
    ],
)
def test_fortran_forms(text, value):
    assert parse_integrals(f"{text} 1 1 0 0 ! remark".encode()).value.tolist() == [value]


@given(st.text("0123456789.eD+- \n\t,!x", max_size=120).map(str.encode) | st.binary(max_size=60))
@settings(max_examples=500)
def test_any_bytes_give_records_or_a_line(text):
    parsed = parse_integrals(text)
    assert len(parsed.value) <= parsed.lines <= text.count(b"\n") + 1
