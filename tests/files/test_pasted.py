"""Matrices as programs print them, with the round-off and rounding that they carry."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import exponential, fixed, marked_queue, poisson_queue, tree_chain
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import stabilize
from stabilize import ModelError, StabilizeWarning, classify
from stabilize.files.models.fields import Context, Field

T = [[-10, 5], [0, -8]]


def field(text):
    return Field(text, "T", Context())


def load(service, rate=1):
    return classify(poisson_queue((rate, service), discipline="fcfs")).load


@pytest.mark.parametrize(
    "text",
    [
        "\n   -10     5\n     0    -8\n",
        "T =\n\n   -10     5\n     0    -8\n\n",
        "T = [-10 5; 0 -8];",
        "[-10 ...\n 5; 0, ...\n -8]",
        "ans =\n\n   1.0e+01 *\n\n   -1.0000    0.5000\n         0   -0.8000\n",
        "[1.0e-02 *\n -1000.0  500.0\n 0  -800.0]",
        "  Column 1\n\n   -10\n     0\n\n  Column 2\n\n     5\n    -8\n",
        "T =\n\n Columns 1 and 2:\n\n  -10    5\n    0   -8\n",
        "2 * [-5 2.5; 0 -4]",
        "-20/2  5\n0  -8",
        "array([[-10.,   5.],\n       [  0.,  -8.]])",
        "np.array([[-10.,   5.],\n       [  0.,  -8.]], dtype=float32)",
        "[[-10.   5.]\n [  0.  -8.]]",
        "[[np.float64(-10.0), np.float64(5.0)], [0, -8]]",
        "     [,1] [,2]\n[1,]  -10    5\n[2,]    0   -8\n",
        "     [,1]\n[1,]  -10\n[2,]    0\n     [,2]\n[1,]    5\n[2,]   -8\n",
        "     busy calm\nbusy  -10    5\ncalm    0   -8",
        "{{-10, 5}, {0, -8}}",
        "Out[7]= {{-1.`*^1, 10/2},\n {0, \N{MINUS SIGN}8.`16.}}",
        "-10\t5\r\n0\t-8\r\n",
        "\ta\tb\na\t-10\t5\nb\t0\t-8",
        "-10,0\t5,0\n0\t-8",
        "-10,5\n0,-8",
        "-10\t5\r0\t-8",
        "[-10 ...\r\n ...\r\n 5; 0 -8]",
        "-10,0;5\n0;-8",
    ],
)
def test_a_matrix(text):
    assert field(text).matrix()[0].tolist() == T
    assert load({"type": "phase-type", "alpha": [1, 0], "T": text}) == pytest.approx(0.1625)


@pytest.mark.parametrize(
    "text",
    [
        "  200  1500",
        "200.0 1500",
        "200, 1500",
        "200\n1500",
        "[1.0e+03 *  0.2000  1.5000]",
        "1.0e+03 *  0.2000  1.5000",
        "   1.0e+03 *\n\n  Column 1\n\n    0.2000\n\n  Column 2\n\n    1.5000",
        "1.0e+03 * [0.2 1.5]",
        "[1e3 * 0.2 1500]",
        "[1]  200 1500",
        "[1]  200\n[2] 1500",
        "c(200, 1500)",
        "{200, 1.5*^3}",
        "array([ 200.,\n 1500.])",
    ],
)
def test_a_vector(text):
    law = {"type": "hyperexponential", "probabilities": [0.5, 0.5], "rates": text}
    assert load(law, 100) == pytest.approx(0.25 + 0.1 / 3)


@given(st.integers(2, 14).flatmap(lambda m: arrays(float, (m, m), elements=st.floats(-1e6, 1e6))))
def test_what_numpy_and_pandas_print_is_read_back(matrix):
    with np.printoptions(floatmode="unique"):
        texts = [str(matrix), repr(matrix), str(matrix.tolist())]
        assert field(repr(matrix[0])).vector()[0].tolist() == matrix[0].tolist()
    table = pd.DataFrame(matrix)
    texts += [table.to_string(float_format=lambda x: repr(float(x))), table.to_csv(sep="\t")]
    for text in texts:
        assert field(text).matrix()[0].tolist() == matrix.tolist()


def test_a_pasted_restart_matrix():
    job = {"rate": 1, "service": {"type": "phase-type", "alpha": [1, 0], "T": T}}
    job["on_preemption"] = "array([[1., 0.],\n [1., 0.]])"
    model = stabilize.from_dict({"discipline": "lcfs-gpr", "classes": {"a": job}})
    assert model.preemptions[0].Q.tolist() == [[[1, 0], [1, 0]]]


def test_a_long_vector_as_numpy_wraps_it():
    samples = np.arange(1, 41) / 8
    assert field(str(samples)).vector()[0].tolist() == samples.tolist()


@pytest.mark.parametrize(
    ("text", "value"),
    [("1 -0.25", 0.75), ("1.0e+03 * 2", 2000), ("1 +\n 2", 3), ("1\t- 2", -1), ("1\n -pi", 1 - np.pi)],
)
def test_arithmetic_stays_arithmetic(text, value):
    assert field(text).vector().tolist() == [[value]]


@pytest.mark.parametrize(("text", "value"), [("1\t-0.25", 0.75), ("3\n-1\n+2", 4), ("1 -0.0", 1)])
def test_where_one_number_is_due_a_sum_is_no_list(text, value):
    assert field(text).number().tolist() == [value]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("6\n/2", [3]),
        ("[1.0e+03*2 1]", [2000, 1]),
        ("[1.0e-03*2; 3]", [0.002, 3]),
        ("[1.0e+03 *  Columns 3]", [2000, 3]),
        ("[Columns 3]", [2, 3]),
        ("c(1)", [1]),
    ],
)
def test_typed_text_is_not_taken_for_a_printout(text, values):
    typed = field(text)
    typed.context.definitions["Columns"] = field(2)
    assert typed.vector().tolist() == [values]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c(1 - 0.3)", "vector of R or a product"),
        ("c(max(1, 2))", "vector of R or a product"),
        ("[1.0e+03 * 0.2 1.5]", "every entry where MATLAB prints it, but only the first"),
        (repr(np.eye(40)), "entries left out"),
        (str(np.eye(40)), "entries left out"),
        ("[[1 2]\n ...\n [3 4]]", "entries left out"),
        ("Columns 1 through 2\n1 2\n3 4\nColumn 4\n5\n6", "do not fit together"),
        ("Columns 3 through 4\n1 2\n3 4", "do not fit together"),
        ("[1] 1 2\n[5] 3", "do not follow on"),
        ("1\t\t2\n3\t4\t5", "empty cell"),
        ("1,500\t2\n3\t4", "decimal mark"),
        ("1,5", "decimal point"),
        ("1 500", "not a number"),
        ("{2 3, 4}", "not one number"),
        ("{2 pi, 4}", "not a number"),
        ("matrix(c(1, 2, 3, 4), 2)", "unknown function"),
    ],
)
def test_doubtful_text_is_refused(text, message):
    with pytest.raises(ModelError, match=message):
        field(text).vector()


def test_digits_that_a_scale_factor_hid_are_pointed_out():
    D0 = "1.0e+03 *\n\n 0  2.0000\n 0.0001  0"
    with pytest.warns(StabilizeWarning, match="D0: the scale factor hides most digits of the entry 0.0001"):
        marked_queue(D0, {"a": np.eye(2)}, {"a": exponential(3)})


@pytest.mark.parametrize("alpha", [[-6e-17, 1], "  -0.0000    1.0000"])
def test_round_off_is_zero(alpha):
    assert load({"type": "phase-type", "alpha": alpha, "T": [[-1, 1], [-2e-16, -2]]}) == 0.5


def test_round_off_in_blocks():
    model = marked_queue([[0, 1], [1, 0]], {"a": [[2, -1e-16], [0, 1]]}, {"a": exponential(3)})
    assert model.arrivals.D.min() == 0
    chain = tree_chain({"a>": [[-1e-17, 2], [2, 0]], "a>aa": np.eye(2)}, "continuous")
    assert chain.A.min() == 0
    with pytest.warns(StabilizeWarning, match="row 2, column 1 is -6e-17, which was taken for round-off"):
        marked_queue([[0, 1], [1, 0]], {"a": [[2, 0], [-6e-17, 0]]}, {"a": exponential(3)})
    with pytest.raises(ModelError, match="negative"):
        marked_queue([[0, 1], [1, 0]], {"a": [[2e-20, -1e-20], [0, 1e-20]]}, {"a": exponential(3)})


def test_one_model_of_a_stack_is_no_scale_for_another():
    model = poisson_queue(("r", exponential(2)), parameters={"r": 1}).with_parameters(r=[1, -1e-17])
    assert list(stabilize.classify_many(model, "fast").verdict) == ["stable", "error"]


def test_a_proof_states_what_was_read():
    law = {"type": "phase-type", "alpha": [-6e-17, 1], "T": "1.0e-03 *\n\n -1.1000  0.7000\n 0  -2.3000"}
    proof = stabilize.verify(stabilize.certify(poisson_queue((1e-4, law))))
    stated = proof.model["classes"]["a"]["service"]
    assert (stated["alpha"], stated["T"]) == (["0", "1"], [["-11/10000", "7/10000"], ["0", "-23/10000"]])
    assert any("round-off" in note for note in proof.notes)


def test_two_decimals():
    law = {"type": "hyperexponential", "probabilities": [0.33] * 3, "rates": [2, 3, 4]}
    with pytest.warns(StabilizeWarning, match="sum to 0.99, not 1"):
        assert load(law) == pytest.approx(13 / 36)
    with pytest.warns(StabilizeWarning, match="sum of A is 0.99"):
        assert classify(tree_chain({"a>": 0.33, "a>a": 0.33, "a>aa": 0.33})).verdict == "critical"
    with pytest.warns(StabilizeWarning, match="row 1 of D0 and the batches together sums to 1.01"):
        marked_queue([[0.67]], {"a": [[0.17]], "b": [[0.17]]}, dict.fromkeys("ab", fixed(1)), time="discrete")
    for chances in ([0.33, 0.33, 0.32], [0.331, 0.33, 0.33], [0.3, 0.3, 0.3]):
        with pytest.raises(ModelError, match="more than rounding explains"):
            load({**law, "probabilities": chances})


@given(st.lists(st.floats(0.2, 1), min_size=2, max_size=9), st.sampled_from([2, 3]))
def test_any_rounded_probabilities_are_taken(weights, decimals):
    chances = np.round(np.array(weights) / sum(weights), decimals)
    with warnings.catch_warnings(action="ignore", category=StabilizeWarning):
        found = load({"type": "hyperexponential", "probabilities": chances, "rates": [2] * len(chances)})
    assert found == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1+" * 499 + "1", 500),
        ("9" + "-1+2" * 249, 258),
        ("3" + "/2*2" * 249, 3),
        ("(" * 150 + "1" + ")" * 150, 1),
    ],
    ids=["sum", "differences", "product", "brackets"],
)
def test_a_long_flat_expression(text, value):
    assert field(text).number() == value
    model = poisson_queue((text, exponential(1000)))
    assert stabilize.verify(stabilize.certify(model)).model["arrivals"]["batches"][0]["D"] == [[str(value)]]


def test_the_depths_of_parameters_do_not_add_up():
    chain = {f"p{i}": "-" * 180 + f"p{i + 1}" for i in range(20)}
    model = poisson_queue(("p0", exponential(4)), parameters={**chain, "p20": 1})
    assert model.parameters["p0"] == 1
    assert stabilize.verify(stabilize.certify(model)).verdict == "stable"
    with pytest.raises(ModelError, match="nested over 200 deep"):
        field("(" * 201 + "1" + ")" * 201).number()
