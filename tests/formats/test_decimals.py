"""The quick parser of numbers gives Python's float, or declines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emgxr.kernels.decimals import parse_decimals


def parsed(cells):
    text, values = (
        np.frombuffer(("\n".join(cells) + "\n").encode(), np.uint8),
        np.empty((1, len(cells))),
    )
    return values[0] if parse_decimals(text, ord(","), np.zeros(1, np.int64), values) else None


@pytest.mark.parametrize("style", ["{!r}", "{:.17g}", "{:.18e}", "{:.6f}", "{:.8f}", "{:.0f}"])
def test_numbers_as_pandas_and_numpy_write_them_are_read_to_the_last_bit(style):
    random = np.random.default_rng(0)
    x = random.normal(size=20_000) * 10.0 ** random.integers(-20, 9, 20_000)
    cells = [style.format(value) for value in x.tolist()]
    np.testing.assert_array_equal(parsed(cells), [float(cell) for cell in cells], strict=True)


def test_any_number_is_read_rightly_or_not_at_all():
    random, read = np.random.default_rng(1), 0

    def digits(most):
        return "".join(map(str, random.integers(0, 10, random.integers(most))))

    for _ in range(2000):
        cell = f"-1{digits(12)}"[random.integers(3) :] or "0"
        cell += f".{'0' * random.integers(6)}{digits(20)}e{random.integers(-80, 80)}"
        for cells in ([cell], [cell, "0.00000000001"]):
            if (found := parsed(cells)) is not None:
                read += 1
                assert found[0] == float(cell)
    assert read > 1500


@pytest.mark.parametrize(
    "cell", ["9007199254740993", "4503599627370496.5", "18446744073709551617", "0.1234567:", "1.5/"]
)
def test_ties_overflows_and_stray_signs_are_left_to_the_general_parser(cell):
    assert parsed([cell, "0.00000000001"]) is None


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=90, max_size=90),
    st.tuples(*[st.integers(1, 8)] * 3),
    st.dictionaries(
        st.integers(3, 89), st.sampled_from(["", "NaN", "1e3", "7", "-.5"]), max_size=2
    ),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([1, 1e-3, 1e-8]),
)
def test_fixed_decimal_places_read_as_python_reads_them(numbers, places, odd, end, scale):
    cells = [odd.get(k, f"{x * scale:.{places[k % 3]}f}") for k, x in enumerate(numbers)]
    text = "".join(",".join(cells[k : k + 3]) + end for k in range(0, 90, 3)).encode()
    out = np.empty((3, 30))
    assert parse_decimals(np.frombuffer(text, np.uint8), ord(","), np.arange(3), out)
    np.testing.assert_array_equal(out.T.ravel(), [float(cell or "nan") for cell in cells])
