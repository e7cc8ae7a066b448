"""`Model.to_dict` and `write_model`: what is saved reads back as the same model."""

import json
import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from helpers import MODELS, exponential, fixed, poisson_queue, sample, tree_chain
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stabilize
from stabilize import limits
from stabilize.disciplines import DISCIPLINES
from stabilize.errors import holding_warnings
from stabilize.files.models.writing import write_model

SAMPLES = sorted(path.stem for path in MODELS.glob("*.toml"))
LAST_DIGITS = 2e-15


def assert_same(model, again, tolerance=0):
    assert (again.name, again.shape()) == (model.name, model.shape())
    for ours, theirs in zip(model.arrays(), again.arrays(), strict=True):
        if ours.dtype != object and ours is not model.names:
            np.testing.assert_allclose(theirs, ours, rtol=tolerance, atol=0)


def is_plain(value):
    if type(value) is dict:
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    return all(map(is_plain, value)) if type(value) is list else type(value) in (str, int, float)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The model as it is read back, after checking that both formats hold just what `to_dict` gives."""
    folder = tmp_path_factory.mktemp("saved")

    def through_files(model):
        assert is_plain(model.to_dict())
        for name in ("other.json", "other.toml"):
            write_model(model, folder / name)
            again = stabilize.read_model(folder / name)
            assert again.to_dict() == model.to_dict()
        return again

    return through_files


def bare(model):
    return replace(model, template=None)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_comes_back(saved, name):
    model = sample(name)
    assert_same(model, again := saved(model))
    assert again.parameters == model.parameters
    assert_same(model, saved(bare(model)), LAST_DIGITS)


@pytest.mark.parametrize("name", ["shared-priority", "slotted-gpr", "threshold", "foreground-background"])
def test_keys_that_another_discipline_leaves_idle_are_left_out(saved, name):
    valid = 0
    for discipline in DISCIPLINES:
        try:
            with holding_warnings():
                model = stabilize.read_model(MODELS / f"{name}.toml", discipline=discipline)
        except stabilize.ModelError:
            continue
        assert_same(model, again := saved(model))  # and a warning would be an error
        assert again.parameters.items() <= model.parameters.items()
        valid += 1
    assert valid >= 5


def test_parameters_are_saved_as_they_were_last_set(saved):
    model = sample("shared-worker", BURST=np.float32(2.1)).with_parameters(reports="requests / 30")
    again = saved(model)
    assert again.to_dict()["parameters"]["reports"] == "requests / 30"
    assert_same(model.with_parameters(requests=3), again.with_parameters(requests=3))


sizes = st.floats(1e-3, 1e3)
numbers = sizes | st.sampled_from(["x", "x / 3", "exp(-Y)", Fraction(1, 3), np.float32(0.1), np.int64(2)])
shapes = st.floats(0.5, 4)
simple_laws = st.one_of(
    st.fixed_dictionaries({"type": st.just(kind), **keys})
    for kind, keys in {
        "Exponential": {"mean": numbers},
        "erlang": {"stages": st.integers(2, 5), "rate": numbers},
        "hyperexponential": {"probabilities": st.just((0.3, 0.7)), "rates": st.tuples(numbers, numbers)},
        "deterministic": {"value": numbers},
        "empirical": {"samples": st.tuples(sizes, numbers), "weights": st.tuples(sizes, numbers)},
        "uniform": {"low": st.just(0), "high": numbers},
        "gamma": {"mean": numbers, "cv": shapes},
        "weibull": {"shape": shapes, "scale": numbers},
        "lognormal": {"mu": shapes, "sigma": shapes},
        "pareto": {"shape": shapes, "scale": numbers},
    }.items()
)
laws = simple_laws | st.builds(
    lambda *parts: {"type": "mixture", "weights": "[1/4 3/4]", "components": parts}, simple_laws, simple_laws
)
rules = st.fixed_dictionaries(
    {"on_preemption": st.just("repeat-identical"), "priority": st.integers(1, 3)},
    optional={
        "restart_cost": numbers,
        "checkpoint": st.fixed_dictionaries({"every": numbers, "cost": numbers}),
        "max_attempts": st.integers(1, 9),
        "min_runtime": numbers,
    },
)
names = st.text(max_size=6) | st.sampled_from(["a.b", '[\n  "x",\n]', "\\", "1", "\x7f\r"])


@pytest.mark.filterwarnings("ignore:(?s).*nothing preempts this class")  # a name may have several lines
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(names, st.dictionaries(names, st.tuples(numbers, laws, rules), min_size=1, max_size=3), sizes)
def test_any_queue_comes_back_exactly(saved, name, classes, x):
    document = {
        "name": name,
        "discipline": "priority",
        "parameters": {"x": 1, "y": "log(1 + x)"},
        "arrivals": {"d0": [[0, "Y"], [0.1, 0]]},
        "classes": {key: {"rate": [r, 0.5], "service": law, **own} for key, (r, law, own) in classes.items()},
    }
    model = stabilize.from_dict(document, parameters={"x": x})
    assert_same(model, again := saved(model))
    assert_same(model.with_parameters(x=2), again.with_parameters(x=2))
    assert_same(model, saved(bare(model)), LAST_DIGITS)


@pytest.mark.parametrize(
    "form",
    [np.array, np.float32, np.longdouble, pd.DataFrame, scipy.sparse.csr_array, scipy.sparse.dok_array, str],
)
def test_a_matrix_in_any_form(saved, form):
    T = np.array([[-1 / 3, 0.1], [0, -2]])
    law = {"type": "phase-type", "alpha": pd.Series([0.5, 0.5]), "T": form(T)}
    model = poisson_queue((0.1, law), discipline="fcfs", buffer=np.inf, servers=np.array(2), name=None)
    assert_same(model, saved(model))


def test_matrices_from_python_and_from_matlab(saved, tmp_path):
    drawn = stabilize.random_matrices(3, batches=1)
    stack = stabilize.from_matrices(**drawn, discipline="fcfs-lcfs", threshold=[1, 2, 3], buffer=7, servers=2)
    assert_same(stack[2], saved(stack[2]), LAST_DIGITS)
    D, alpha, T = ([each[0] for each in drawn[key]] for key in ("D", "alpha", "T"))
    options = {"batches": drawn["batches"], "on_preemption": ["repeat", np.eye(2)[::-1]]}
    model = stabilize.from_matrices(D, alpha, T, discipline="lcfs-gpr", **options)
    assert_same(model, saved(model))
    scipy.io.savemat(tmp_path / "m.mat", {"D0": [[-0.1]], "D1": [[0.1]], "alpha": alpha[0], "T": T[0]})
    with holding_warnings():
        model = stabilize.read_model(tmp_path / "m.mat", discipline="lcfs")
    assert_same(model, saved(model))


def test_each_line_of_a_file_of_many_keeps_its_own_numbers(saved, tmp_path):
    lines = [
        json.dumps(sample("fixed-jobs", rate=r).to_dict() | {"name": None}) for r in (0.1, 0.2, 0.3, -0.0)
    ]
    (tmp_path / "many.jsonl").write_text("\n".join(lines))
    for model in stabilize.read_models(tmp_path / "many.jsonl"):
        assert_same(model, again := saved(model))
        assert again.parameters == model.parameters


@pytest.mark.parametrize(
    "law",
    [
        {"type": "pmf", "probabilities": [0.25, 0, 0.75]},
        {
            "type": "mixture",
            "weights": [0.5, 0.5],
            "components": [{"type": "geometric", "p": 1e-20}, fixed(2)],
        },
    ],
)
def test_a_member_of_a_stack_keeps_the_phases_that_its_restart_matrix_names(saved, law):
    job = {"rate": "r", "service": law, "on_preemption": np.eye(3)[[0, 0, 1]]}
    document = {"discipline": "lcfs-gpr", "time": "discrete", "parameters": {"r": 1}, "classes": {"a": job}}
    model = stabilize.from_dict(document, parameters={"r": [0.1, 0.2]})[1]
    assert_same(model, saved(model))


def test_a_tree_chain_in_continuous_time(saved):
    blocks = {"a>": "[2 0; 0 3]", "a>a": [[0, 1], [1, 0]], "a>aa": np.eye(2)}
    model = tree_chain(blocks, "continuous", root=[{"becomes": "a", "A": np.ones((2, 2))}])
    assert_same(model, saved(model))
    assert_same(model, saved(bare(model)))


@pytest.mark.parametrize(
    "law",
    [
        stats.expon(scale=2),
        stats.gamma(1.5, scale=2),
        stats.erlang(3, scale=2),
        stats.chi2(3, scale=2),
        stats.weibull_min(0.7, scale=2),
        stats.rayleigh(scale=2),
        stats.lognorm(0.5, scale=3),
        stats.pareto(4.5, scale=2),
        stats.uniform(1, 2),
        stats.geom(0.3),
        stats.binom(5, 0.3, loc=1),
        stats.rv_discrete(values=([1, 3], [0.25, 0.75])),
    ],
    ids=lambda law: getattr(law, "dist", law).name,
)
def test_a_scipy_law_that_a_type_states(saved, law):
    discrete = hasattr(law, "pmf")
    mixed = {"type": "mixture", "weights": [1], "Components": [law]}
    model = poisson_queue((0.1, law), (0.1, mixed), time="discrete" if discrete else "continuous")
    for again in saved(pickle.loads(pickle.dumps(model))).services:
        assert again.mean[0] == pytest.approx(law.mean(), rel=1e-12)
        if not discrete:
            assert 2 * again.moments()[0][2] == pytest.approx(law.moment(2), rel=1e-12)


class Triangle(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x

    def _cdf(self, x):
        return x**2


@pytest.mark.parametrize(
    "law", [stats.gamma(2, loc=1), stats.lomax(3), stats.geom(0.5), Triangle(a=0, b=1, name="uniform")()]
)
def test_any_other_scipy_law_is_refused(law, tmp_path):
    model = poisson_queue((0.1, exponential(1)), (0.1, law))
    for each in (model, bare(model)):
        with pytest.raises(stabilize.StabilizeError, match=r"classes\.b\.service: no type .* exactly"):
            write_model(each, tmp_path / "m.toml")
    assert not list(tmp_path.iterdir())


def test_the_dict_is_a_copy():
    model = sample("repeat-batches")
    model.to_dict()["arrivals"]["D0"][0][0] = 7
    assert model.to_dict() == sample("repeat-batches").to_dict()


def test_later_changes_to_what_a_model_was_made_from_are_not_saved():
    frame, sparse, row, batch = pd.DataFrame([[-2.0]]), scipy.sparse.lil_array([[0.5]]), ["1"], [1]
    queues = [
        poisson_queue((sparse, {"type": "phase-type", "alpha": 1, "T": frame})),
        stabilize.from_matrices([[[-1]], [row]], [[1]], [[[-2]]], batches=[batch]),
    ]
    before = [queue.to_dict() for queue in queues]
    frame.iloc[0, 0] = sparse[0, 0] = row[0] = batch[0] = 7
    assert [queue.to_dict() for queue in queues] == before


def test_a_matrix_is_written_as_its_rows(tmp_path):
    write_model(sample("repeat-batches"), tmp_path / "m.toml")
    assert 'T = [\n    [-0.4, 0],\n    [2, "-mu"],\n]' in (tmp_path / "m.toml").read_text()


def test_a_refusal_leaves_the_earlier_file(tmp_path, monkeypatch):
    path, model = tmp_path / "m.toml", sample("fixed-jobs")
    path.write_text("earlier")

    def refused(words, *arguments):
        with pytest.raises(stabilize.StabilizeError, match=words):
            write_model(*arguments)

    def full(_):
        raise OSError(28, "")

    refused("takes a model", path, model)
    refused("name of a file", model, None)
    refused("stack of 2", model.with_parameters(rate=[1, 2]), path)
    refused(r"end the name in \.toml", model, tmp_path / "m.yaml")
    refused("cannot be written", model, tmp_path / "missing" / "m.json")
    refused("not valid Unicode", poisson_queue((1, fixed(1)), name="\udce9"), path)
    monkeypatch.setattr("os.fsync", full)
    refused("No space", model, path)
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    refused("read back", model, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
