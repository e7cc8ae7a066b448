"""Bounds on expressions and matrices, judged by mpmath in 60 digits."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stabilize.files.models.schema import Description
from stabilize.models.expression import FUNCTIONS, parse
from stabilize.screening.regions import intervals
from stabilize.screening.regions.enclosures import OPERATIONS
from stabilize.screening.regions.intervals import Interval, exactly
from stabilize.screening.regions.reader import Reader

EXACT = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "power": lambda a, b: a**b,
    "negative": lambda a: -a,
    "absolute": abs,
    "minimum": min,
    "maximum": max,
    "log2": lambda a: mpmath.log(a, 2),
}
UNARY = [name for name, function in FUNCTIONS.items() if function.nin == 1]


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(60), np.errstate(all="ignore"):
        yield


def bounded(text, low, high):
    read = Reader(Description({"parameters": {"x": 0, "y": 0}}), "xy", np.array([low]), np.array([high]))
    return read.entry(text)


def exact(term, values):
    head, rest = term
    if isinstance(head, str):
        return mpmath.mpf(rest) if head == "number" else values[rest]
    function = EXACT.get(head.__name__) or getattr(mpmath, head.__name__)
    return function(*(exact(each, values) for each in rest))


expressions = st.recursive(
    st.sampled_from(["x", "y", "x", "y", "0.1", "2", "3", "0.5", "1e-5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("{}^{}".format, inner.map("({})".format), st.sampled_from(["2", "3", "(-1)", "0.3", "y"]))
        | st.builds("{}({})".format, st.sampled_from(UNARY), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
    ),
    max_leaves=5,
)
corners = st.tuples(*[st.floats(-4, 4).map(lambda x: round(x, 2))] * 2)
widths = st.tuples(*[st.sampled_from([0, 1e-9, 0.01, 0.5, 3])] * 2)


@pytest.mark.slow
@settings(max_examples=600)
@given(expressions, corners, widths)
def test_bounds_hold_the_exact_value_throughout_a_box(text, low, width):
    low = np.array(low, float)
    high = low + width
    found = bounded(text, low, high)
    if np.isfinite(found.bounds.greatest).all():
        for x in np.linspace(low[0], high[0], 5):
            for y in np.linspace(low[1], high[1], 3):
                value = exact(parse(text).term, {"x": mpmath.mpf(x), "y": mpmath.mpf(y)})
                assert found.low[0] - mpmath.mpf("1e-50") <= value <= found.high[0] + mpmath.mpf("1e-50")


@pytest.mark.parametrize("name", UNARY)
def test_each_function_has_tight_bounds_and_the_right_slope(name):
    """Less its tangent, a smooth function is flat, which only the right slope can show."""
    term = parse(f"{name}(x)").term
    slope = float(mpmath.diff(lambda x: exact(term, {"x": x}), 0.7))
    found = bounded(f"{name}(x) - {slope!r} * (x - 0.7)", [0.699, 0], [0.701, 0])
    assert found.low[0] <= exact(term, {"x": mpmath.mpf(0.7)}) <= found.high[0] < found.low[0] + 2e-5


def test_every_function_of_a_model_file_can_be_bounded():
    assert set(FUNCTIONS.values()) <= set(OPERATIONS)


@pytest.mark.parametrize("text", ["1/x", "log(x + 1)", "sqrt(x)", "x^0.5", "x^(-2)", "min(1/x^2, 5)", "0/x"])
def test_nothing_is_known_across_a_pole_or_outside_a_domain(text):
    assert np.isnan(bounded(text, [-1, 0], [1, 0]).bounds.greatest).all()


def test_a_rate_that_starts_at_zero_is_not_negative():
    for text in ("0.1 * x", "x / 3", "1 - exp(-x)", "sqrt(x)", "x^2", "1 - x"):
        assert bounded(text, [0, 0], [1, 0]).low[0] == 0


def test_rounding_is_outward():
    third = exactly([1.0]) / 3
    assert third.low[0] < mpmath.mpf(1) / 3 < third.high[0]
    assert (exactly([1.0]) + 1e-30).high[0] > 1 > (exactly([1.0]) - 1e-30).low[0]
    assert intervals.exp(exactly([-1000.0])).high[0] > 0


def test_gamma_is_bounded_across_its_minimum():
    found = intervals.gamma(Interval(np.array([1.2, 2.5]), np.array([1.9, 4.0])))
    assert found.low == pytest.approx([0.8856031944, 1.3293403882], abs=1e-8)
    assert found.low[0] < mpmath.gamma(1.4616321449683623)
    assert found.high == pytest.approx([float(mpmath.gamma(1.9)), 6])


@pytest.mark.parametrize("scale", [1e-3, 1, 200])
def test_the_matrix_exponential_is_enclosed_closely(scale):
    M = scale * np.array([[-3, 1, 0.5], [0, -0.01, 0.01], [2, 0, -2.5]])
    found, true = intervals.matrix_exponential(exactly(M[None]))[0], mpmath.expm(mpmath.matrix(M.tolist()))
    for i, j in np.ndindex(3, 3):
        assert found.low[i, j] <= true[i, j] <= found.high[i, j] <= found.low[i, j] * (1 + 1e-9) + 1e-15
