"""Model files as people write them, and bad ones."""

import json
import pickle
import tomllib
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.io
import scipy.stats
from helpers import MODELS, exponential, marked_queue, poisson_queue, sample, tree_chain

import stabilize
from stabilize import ModelError, StabilizeWarning, classify

TEXT = (MODELS / "repeat-batches.toml").read_text()
RADIUS = pytest.approx(1.0107198, abs=1e-7)
D = [[[-4, 0], [0, -3]], [[3, 1], [0, 1]], [[0, 0], [2, 0]]]
ALPHA, T = [[0.7, 0.3], [1]], [[[-6, 1], [0, -8]], [[-4]]]


def radius(model):
    return classify(model, "pfe").spectral_radius


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("suffix", [".toml", ".json", ".jsonl"])
def test_encodings_and_line_endings(tmp_path, encoding, suffix):
    text = 'name = "café €"\n' + TEXT
    if suffix != ".toml":
        text = json.dumps(tomllib.loads(text), ensure_ascii=False)
    path = tmp_path / f"model{suffix}"
    path.write_bytes(f"\n{text}\n\n".replace("\n", "\r\n").encode(encoding))
    with pytest.warns(StabilizeWarning, match="Windows-1252") if encoding == "cp1252" else nullcontext():
        model = stabilize.read_model(path)
    assert (model.name, radius(model)) == ("café €", RADIUS)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('discipline = "lcfs-repeat"', 'Discipline = "LCFS_Repeat"'),
        ("phase-type", "Phase_Type"),
        ("D0 =", "d_0 ="),
        ("mu = 24.2", 'MU = " 24.2"'),
        ("mu", "lambda"),
        ("mu = ", "mu\N{NO-BREAK SPACE}= "),
        ("[[-10, 0], [0, -1]]", '"[-10 0; 0 -1]"'),
        ("[[-10, 0], [0, -1]]", '"[[-10, 0], [0, -1]]"'),
        ("[[-10, 0], [0, -1]]", "[[0, 0], [0, 0]]"),
        ("D0 = [[-10, 0], [0, -1]]", ""),
        ('[[-0.4, 0], [2, "-mu"]]', '"[-2 / 5, 0; 3 - 1 -max(mu, 2^2)]"'),
        ("[0.2, 0.8]", '"[0.2; 0.8]"'),
        ("[0.2, 0.8]", '["0.2", "exp(log(4/5))"]'),
    ],
)
def test_other_spellings_give_the_same_result(tmp_path, old, new):
    (tmp_path / "m.toml").write_text(TEXT.replace(old, new), "utf-8")
    assert radius(stabilize.read_model(tmp_path / "m.toml")) == RADIUS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4.5", "-4.5", r"arrivals.batches\[0\].D: row 1, column 1 is -4.5; .*negative"),
        ("24.2", "nan", "parameters.mu: .*nan; give a finite number"),
        ("24.2", "true", "parameters.mu: found True"),
        ("24.2", '"24,2"', "decimal point"),
        ("24.2", '"9**9**9"', "parameters.mu: .*finite"),
        ("24.2", "'__import__(\"os\")'", "not a number or arithmetic"),
        ("24.2", '"mu + 1"', "depends on itself"),
        ("24.2", '"' + "1+" * 600 + '1"', "over 1000 characters"),
        ("24.2", '"' + "-" * 900 + '1"', "nested"),
        ("24.2", "[" * 5000 + "]" * 5000, "nested"),
        ("24.2", "24.2 oops", "not valid TOML.*line 5"),
        ("[[2, 0], [0, 0]]", "[[2]]", r"batches\[1\].D: is 1×1 but must be 2×2"),
        ("[[2, 0], [0, 0]]", "[[2, 0], [0]]", "rows differ in length"),
        ("-10", "-9", "arrivals.D0: row 1 .*more than rounding"),
        ('["b"]', '["c"]', "unknown class 'c'; use one of a, b"),
        ('["b"]', str(["b"] * 1001), "limit is 1,000"),
        ("alpha", "alhpa", "classes.a.service: unknown key 'alhpa'; did you mean 'alpha'"),
        ("lcfs-repeat", "lcfs-repaet", "did you mean 'lcfs-repeat'"),
        ('"-mu"', '"-muu"', "unknown parameter 'muu'.*did you mean 'mu'"),
        ("[[-0.4, 0]", "[[0, 0]", "classes.a.service.T: .*never ends"),
        ("[0.2, 0.8]", "[0.2, 0.7]", "alpha: the entries sum to 0.9"),
        ("[0.2, 0.8]", "[1]", "alpha: has 1 entries but `T` calls for 2"),
        ("[parameters]", "threshold = 3\n[parameters]", "threshold: only fcfs-lcfs"),
        ("[parameters]", "servers = 2\n[parameters]", "servers: .*one server"),
        ("[parameters]", "buffer = 1.5\n[parameters]", "buffer: .*whole number"),
        ("[parameters]", 'Discipline = "fcfs"\n[parameters]', "given twice"),
        ("[classes.b]", "[classes.b]\nrate = 1", "classes.b.rate: `arrivals` is given too"),
        ('discipline = "lcfs-repeat"', "", "`discipline` is missing"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_input_names_the_file_and_the_field(tmp_path, cli, old, new, message):
    path = tmp_path / "bad.toml"
    path.write_text(TEXT.replace(old, new, 1))
    with pytest.raises(ModelError, match=f"bad.toml: .*{message}") as caught:
        stabilize.read_model(path)
    in_flags = str(caught.value).replace("pass `discipline`", "pass --discipline")
    assert cli("classify", path) == (2, "", f"error: {in_flags}\n")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: marked_queue(np.zeros((2, 2)), {"a": np.eye(2)}, {"a": exponential(3)}),
            "no single stationary law",
        ),
        (lambda: marked_queue(np.zeros((1001, 1001)), {"a": 1}, {"a": exponential(3)}), "limit is 1,000"),
        (lambda: poisson_queue((1, {"type": "erlang", "stages": 10**9, "mean": 1})), "from 1 to 100,000"),
        (lambda: poisson_queue((1, {"type": "exponential", "rate": 1, "mean": 1})), "exactly one"),
        (lambda: poisson_queue((1, exponential(0))), "greater than 0"),
        (lambda: poisson_queue((0.5, exponential(1)), time="discrete"), "not a law in discrete time"),
        (lambda: poisson_queue((1.5, {"type": "geometric", "p": 1}), time="discrete"), "must not exceed 1"),
        (lambda: poisson_queue((1, scipy.stats.norm())), "positive numbers"),
        (lambda: poisson_queue((1, scipy.stats.gamma)), "not frozen"),
        (lambda: poisson_queue((1, scipy.stats.gamma(2)), discipline="lcfs-gpr"), "needs a phase-type"),
        (lambda: poisson_queue((1, exponential(1)), (1e-40, exponential(1))), "set it to 0"),
        (lambda: tree_chain({"a>": 0.5, "a>aa": 0.4}), "for top = 'a', the sum of A is 0.9"),
        (lambda: tree_chain({"a>": 0.5, "a>ab": 0.5}), "unknown symbol"),
        (lambda: tree_chain({"a>": -1, "a>aa": 0.5}, "continuous"), "negative"),
        (lambda: poisson_queue((1, {"type": "lognormal", "mu": 0, "sigma": 40})), "over 1e200"),
        (lambda: poisson_queue((1, {"type": "empirical", "samples": "[1,5 1,8]"})), "decimal points"),
        (
            lambda: poisson_queue((1, {"type": "empirical", "samples": np.ma.masked_equal([1, 9], 9)})),
            "masked",
        ),
        (lambda: poisson_queue((1, {"type": "empirical", "samples": np.ones(2, "m8[ns]")})), "durations"),
        (lambda: sample("fixed-jobs", rate=1, RATE=2), "set twice"),
        (lambda: sample("fixed-jobs", rat=1), "did you mean 'rate'"),
        (lambda: sample("foreground-background", weight=-1), "priority_index: does not increase"),
        (lambda: stabilize.from_matrices(D[:2], ALPHA, T), "got 2 matrices D"),
        (lambda: stabilize.from_matrices(D, ALPHA, [T[0], [[4]]]), r"T\[1\]: row 1"),
        (
            lambda: stabilize.from_matrices([np.zeros((3, 1, 1)), np.ones((4, 1, 1))], [1], [-1]),
            "leading axes",
        ),
    ],
)
def test_bad_input_from_python(make, message):
    with pytest.raises(ModelError, match=message):
        make()


def test_a_chain_too_large_is_refused_before_it_is_built():
    erlang = {"type": "erlang", "stages": 1000, "mean": 0.1}
    model = poisson_queue(*[(1, erlang)] * 5, discipline="lcfs-gpr")
    with pytest.raises(ModelError, match="limit is 4,000"):
        classify(model)
    assert list(stabilize.classify_many([model, sample("fixed-jobs")]).verdict) == ["error", "unstable"]


def test_rounded_rows_are_balanced_with_a_warning():
    law = {"type": "hyperexponential", "probabilities": [0.333] * 3, "rates": [1, 2, 4]}
    with pytest.warns(StabilizeWarning, match="probabilities: the entries sum to 0.999.*divided by 0.999"):
        assert classify(poisson_queue((1, law))).load == pytest.approx(7 / 12)
    with pytest.warns(StabilizeWarning, match="D0: row 1 has the diagonal -1 .* set to -0.999"):
        model = marked_queue([[-1, 0.333], [1, -2]], {"a": [[0.333, 0.333], [0, 1]]}, {"a": exponential(2)})
    assert model.arrivals.D0[0, 0, 0] == pytest.approx(-0.999)
    with pytest.warns(StabilizeWarning, match="sum of A is 0.999"):
        assert classify(tree_chain({"a>": 0.333, "a>a": 0.333, "a>aa": 0.333})).verdict == "critical"


def test_what_has_no_effect_is_pointed_out():
    with pytest.warns(StabilizeWarning, match="parameters.spare: nothing uses"):
        poisson_queue((1, exponential(2)), parameters={"spare": 1})
    with pytest.warns(StabilizeWarning, match="threshold: .*no effect under fcfs"):
        assert stabilize.read_model(MODELS / "threshold.toml", discipline="fcfs").discipline.name == "fcfs"


@pytest.mark.parametrize("kind", [np.array, np.matrix])
def test_lists_arrays_and_matrices_alike(kind):
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        given = [[kind(item) for item in part] for part in (D, ALPHA, T)]
    model = stabilize.from_matrices(*given)
    given[0][1][0, 0] = 99  # the model keeps its own copy
    assert radius(model) == radius(model.with_parameters()) == radius(stabilize.from_matrices(D, ALPHA, T))


def cells(items):
    array = np.empty(len(items), object)
    array[:] = [np.array(item, float) for item in items]
    return array


def test_butools_files(tmp_path, cli):
    scipy.io.savemat(
        tmp_path / "q.mat", {"D": cells(D), "sigma": cells(ALPHA), "S": cells(T)}, do_compression=True
    )
    np.savez(tmp_path / "q.npz", D=D, sigma1=ALPHA[0], sigma2=ALPHA[1], S1=T[0], S2=T[1])
    for name in ("q.mat", "q.npz"):
        model = stabilize.read_model(tmp_path / name, discipline="lcfs-repeat")
        assert radius(model) == radius(stabilize.from_matrices(D, ALPHA, T))
        assert "--discipline" in cli("classify", tmp_path / name).err
    (tmp_path / "torn.mat").write_bytes((tmp_path / "q.mat").read_bytes()[:200])
    assert cli("classify", tmp_path / "torn.mat").status == 2


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    np.savez(tmp_path / "q.npz", D=D, sigma=cells(ALPHA), S=cells(T))
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(ModelError, match="pickled objects, which are never loaded"):
        stabilize.read_model(tmp_path / "q.npz", discipline="fcfs")


def test_a_file_that_inflates_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("stabilize.limits.FILE_BYTES", 2**20)
    np.savez_compressed(tmp_path / "q.npz", D=np.zeros(2**18))
    scipy.io.savemat(tmp_path / "q.mat", {"D": np.zeros(2**18)}, do_compression=True)
    (tmp_path / "q.toml").write_text("#" * 2**21)
    for name in ("q.npz", "q.mat", "q.toml"):
        with pytest.raises(ModelError, match="over 1 MB"):
            stabilize.read_model(tmp_path / name)


def test_a_file_of_many_keeps_order_names_and_errors(tmp_path):
    lines = [json.dumps({**tomllib.loads(TEXT), "parameters": {"mu": mu}}) for mu in (15, 30, -1, 24.2, 40)]
    lines[3:3] = [
        "",
        "{oops",
        '{"name": "x", "name": "y"}',
        lines[0].replace("{", '{"name": "own", ', 1),
        "7",
    ]
    (tmp_path / "many.jsonl").write_text("\n".join(lines))
    models = stabilize.read_models(tmp_path / "many.jsonl")
    table = stabilize.classify_many(models)
    assert list(table.name) == [
        "many:1",
        "many:2",
        "many:3",
        "many:5",
        "many:6",
        "own",
        "many:8",
        "many:9",
        "many:10",
    ]
    assert "".join(table.verdict.str[0]) == "useeeueus"
    assert "many.jsonl, line 3: classes.a.service.T" in table.error[2]
    assert "given twice" in table.error[4]
    assert models[1].parameters == {"mu": 30}
    assert radius(models[1].with_parameters(mu=24.2)) == RADIUS
    with pytest.raises(ModelError, match="several models"):
        stabilize.read_model(tmp_path / "many.jsonl")


def test_lines_that_are_not_models(tmp_path):
    path = tmp_path / "m.jsonl"
    path.write_text("7\n7\n7\n")
    assert list(stabilize.classify_many(stabilize.read_models(path)).verdict) == ["error"] * 3
    path.write_text(json.dumps([tomllib.loads(TEXT)] * 2, indent=1))
    assert [radius(model) for model in stabilize.read_models(path)] == [RADIUS] * 2
    path.write_text("{\n" + json.dumps(tomllib.loads(TEXT)))
    assert list(stabilize.classify_many(stabilize.read_models(path)).verdict) == ["error", "unstable"]


def test_a_later_setting_replaces_an_earlier_one_in_any_letter_case():
    assert sample("fixed-jobs", RATE=0.1).with_parameters(rate=0.2).parameters == {"rate": 0.2}


def test_a_priority_index_may_near_a_limit_but_not_stop():
    def queue(index):
        job = {"rate": 1, "service": exponential(4), "priority_index": index}
        return stabilize.from_dict({"discipline": "foreground-background", "classes": {"job": job}})

    assert classify(queue("tanh(9*x)")).verdict == "stable"
    for index, message in (("min(x, 1)", "does not increase"), ("x + 1", "must start at 0")):
        with pytest.raises(ModelError, match=message):
            queue(index)
