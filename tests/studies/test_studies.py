"""One quick run of every study, and checks on what it wrote."""

import ast
import json
import re
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy.linalg import solve_sylvester
from scipy.optimize import linprog

import stabilize
from experiments.__main__ import STUDIES, main
from experiments.studies import he, random
from experiments.studies.compare import interval_holds, status
from experiments.studies.parts import Settings
from experiments.studies.sampling import FAMILIES, draw
from experiments.studies.shares import shares


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")
    assert main(["--quick", "--seed", "1", "--out", str(folder)]) == 0
    return folder


def read(out, name):
    return pd.read_csv(out / f"{name}.csv", dtype={"printed": str, "case": str})


def check_the_report_stands_alone(out):
    page, record = (out / "report.html").read_text("utf-8"), json.loads((out / "run.json").read_text())
    assert (record["seed"], record["quick"], record["studies"]) == (1, True, list(STUDIES))
    assert "Seed 1." in page and f"numpy {np.__version__}" in page
    links = re.findall(r'(?:src|href)="([^"]{0,22})', page)
    figures = sorted(out.glob("*/*.png"))
    assert sorted(links) == sorted([f"#{name}" for name in STUDIES] + ["data:image/png;base64,"] * 13)
    assert len(figures) == 13 and not re.search(r"<script|<link|url\(|@import", page)
    assert all(figure.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for figure in figures)
    assert all(table.relative_to(out).as_posix() in page for table in out.glob("*/*.csv"))
    assert str(ROOT) not in page
    assert re.search(r"Why 179 differ: slips [^(]* \(178\); cause not known \(1\)\. Simulation", page)


def check_he_li_and_he(out):
    table = read(out, "he-li/printed")
    differ = table[table["status"] == "differs"].set_index("quantity")["ours"].to_dict()
    assert differ == pytest.approx({"xi2 is positive up to": 19.641966, "xi1 is positive from": 26.541974})
    readings = read(out, "he-li/readings")
    assert list(readings["pfe"]) == list(readings["fpp"]) == ["unstable", "stable", "stable"]
    assert list(readings["low"] > 0) == [True, False, False]
    table = read(out, "he/printed").query("status != 'matches'")
    assert table[["case", "quantity", "ours"]].values.tolist() == [["4.2", "greatest drift at b", -0.01]]
    assert list(read(out, "he/closed-forms")["closed_form_there"]) == pytest.approx([1] * 6, rel=1e-8)


def check_he_and_alfa(out):
    gpr, mixed = read(out, "gpr/printed"), read(out, "mixed/printed")
    assert list(read(out, "gpr/summary")["differ"]) == [2, 4, 2, 4, 14]
    assert list(gpr.query("quantity == 'sp'")["status"]) == ["matches"] * 4
    explained = ["in system", "waiting", "string 11111", "string 21212"]
    assert list(gpr.query("cause == 'state order'")["quantity"]) == explained
    summary = read(out, "mixed/summary").set_index("source")
    wrong = {"Table 1": 42, "Table 2": 42, "Table 3": 42, "Table 4": 42, "Table 5": 10, "Table 6": 0}
    assert summary["differ"].to_dict() == wrong | {"Example 2": 1, "Example 4": 0}
    assert summary["cause_known"].to_dict() == wrong | {"Example 2": 0, "Example 4": 0}
    to_the_digit = {"state order", "state order, block choice"}
    assert set(mixed[mixed["source"].isin(["Table 1", "Table 2"])]["cause"]) == to_the_digit
    for table in (gpr, mixed):
        counts = table["interval_holds"].value_counts(normalize=True)
        assert counts["ours"] > 0.1 and counts["ours"] + counts["both"] > 0.95
    for study in ("gpr", "mixed"):
        mended = read(out, f"{study}/mended")
        np.testing.assert_allclose(mended["equations"], mended["library"], rtol=1e-8)


def check_random_and_foreground(out):
    table = read(out, "random/instances")
    assert ((table["verdict"] == "stable") == (table["spectral_radius"] < 1)).all()
    assert (table["silent"] == (table[["xi_stable", "xi_unstable"]].max(axis=1) == 0)).all()
    assert 0.45 < (table["verdict"] == "stable").mean() < 0.55
    for name in ("by-sp", "by-headroom"):
        part = read(out, f"random/{name}")
        assert part["instances"].sum() == len(table)
        assert part["instances"] @ part["silent_%"] / 100 == pytest.approx(table["silent"].sum())
    controls = read(out, "random/by-size").query("classes == 1 or phases == 1")
    assert controls[["rho2_misleads_%", "silent_%"]].values.tolist() == [[0, 0]] * 2
    silent = read(out, "random/by-depth")["silent_%"]
    assert silent.is_monotonic_decreasing and silent.iloc[-1] < silent.iloc[0]
    assert all(read(out, f"foreground/{name}")["inside"].all() for name in ("means", "tails", "joint"))


def check_the_farthest_instance_by_the_papers_own_programs(out):
    path = out / "random" / "farthest-silent.json"
    sp = read(out, "random/instances").query("silent")["spectral_radius"]
    found = stabilize.classify(stabilize.read_model(path), "all").spectral_radius
    assert found == pytest.approx(sp[(sp - 1).abs().idxmax()])
    model = json.loads(path.read_text())
    D0, batches, names = np.array(model["arrivals"]["D0"]), model["arrivals"]["batches"], model["classes"]
    D, one = D0 + sum(np.array(batch["D"]) for batch in batches), np.eye(len(D0))
    rates = np.array([sum(b["classes"].count(k) * np.sum(b["D"], axis=1) for b in batches) for k in names]).T
    rows = []
    for k, entry in enumerate(names.values()):
        alpha, T = np.array(entry["service"]["alpha"]), np.array(entry["service"]["T"])
        F = np.array([alpha @ solve_sylvester(T, D0, np.outer(T.sum(axis=1), e)) for e in one])
        C = (one - F) @ np.linalg.inv(-D0)
        rows.append((C @ rates - np.outer(F.sum(axis=1), np.eye(len(names))[k]), (C @ D)[:, 1:]))
    d, v = map(np.vstack, zip(*rows, strict=True))
    for sign in (1, -1):  # (5.11) and (5.12), but with Σδ = 1, so that silence shows as ε < 0
        A = np.hstack([sign * d, v, np.ones((len(d), 1))])
        is_delta = np.arange(A.shape[1]) < len(names)
        bounds = [(0 if weight else None, None) for weight in is_delta]
        assert linprog(-np.eye(A.shape[1])[-1], A, np.zeros(len(A)), [1.0 * is_delta], [1], bounds).fun > 1e-6


def check_restarts(out):
    loads = read(out, "restarts/critical-loads")
    poisson = loads[loads["queue"] != "LCFS, bursty"]
    for rule in ("fresh", "same"):
        np.testing.assert_allclose(poisson[rule], poisson[f"{rule}_by_formula"], rtol=1e-7)
    gamma = loads.query("queue == 'LCFS, Poisson' and sizes == 'gamma'")
    np.testing.assert_allclose(gamma["ratio"], 2 ** gamma["cv"] ** 2, rtol=1e-7)
    assert (loads["ratio"] > 1).all() and list(loads["same"] == 0) == list(loads["sizes"] == "lognormal")
    runs = read(out, "restarts/simulated")
    below = runs[runs["share_of_critical"] < 1]
    assert len(below) == 6 and below["exact"].between(below["low"], below["high"]).all()
    assert list(runs["drift_low"] > 0) == list(runs["share_of_critical"] > 1)


def check_regions(out):
    table = read(out, "regions/proved")
    assert table["undecided"].is_monotonic_decreasing and not table["contradictions"].any()
    assert table["undecided"].iloc[-1] < table["lps_silent"].iloc[-1] / 2
    # The paper's programs are silent from 19.6 to 26.5 at its own traffic, a third of the range.
    assert table["lps_silent"].iloc[-1] == pytest.approx(0.35, abs=0.04)


def check_the_seed_fixes_the_tables(out):
    """Parts made alone, and so with other draws before them, equal those of the whole run."""

    def redone(seed):
        settings = Settings(True, seed, lambda step: None)
        printed, chains = islice(he.run(settings), 2)
        _, cell = random._instances(settings, [("sparse", 3, 2)], 100)
        return printed.frame["ours"], chains.frame["high"], cell["spectral_radius"]

    cell = read(out, "random/instances").query("family == 'sparse' and classes == 3 and phases == 2")
    written = read(out, "he/printed")["ours"], read(out, "he/chains")["high"], cell["spectral_radius"]
    for seed, expected in ((1, [True, True, True]), (2, [True, False, False])):
        pairs = zip(redone(seed), written, strict=True)
        assert [np.allclose(new, old, rtol=1e-9, atol=0) for new, old in pairs] == expected


@pytest.mark.slow
def test_a_quick_run(out):
    """One test, so that parallel workers do not each make the run."""
    check_the_report_stands_alone(out)
    check_he_li_and_he(out)
    check_he_and_alfa(out)
    check_random_and_foreground(out)
    check_the_farthest_instance_by_the_papers_own_programs(out)
    check_restarts(out)
    check_regions(out)
    check_the_seed_fixes_the_tables(out)


@pytest.mark.parametrize("family", FAMILIES)
def test_instances_have_the_headroom_drawn(family):
    sample, headroom = draw(family, 5, 2, 2, np.random.default_rng(0))
    np.testing.assert_allclose(stabilize.headroom(sample.models())["headroom"], headroom, rtol=4e-4)


@pytest.mark.parametrize(
    ("claim", "printed", "ours", "expected"),
    [
        ("rounded", "0.7800", 0.78004, "matches"),
        ("rounded", "0.7800", 0.78006, "truncated"),
        ("rounded", "0.7800", 0.77994, "differs"),
        ("rounded", "0.7800", 0.78011, "differs"),
        ("rounded", "-0.5", -0.58, "truncated"),
        ("rounded", "1.0", np.nan, "differs"),
        ("exactly", "11/12", 11 / 12, "matches"),
        ("exactly", "0", 0.01, "differs"),
        ("below", "1", 1, "differs"),
        ("at most", "1", 1, "matches"),
    ],
)
def test_status(claim, printed, ours, expected):
    assert status(claim, printed, ours) == expected


def test_an_interval_allows_for_the_printed_rounding():
    intervals = [(0.33, 0.4), (0.324, 0.4), (0.3, 0.35), (0.4, 0.5), (0, np.nan)]
    found = [interval_holds("rounded", "0.32", 0.36, *interval) for interval in intervals]
    assert found == ["ours", "both", "printed", "neither", None]


def test_shares_have_wilson_intervals():
    row = shares(pd.DataFrame({"group": 0, "hit": [False] * 100}), ["group"], ["hit"]).iloc[0]
    assert list(row) == pytest.approx([0, 100, 0, 0, 100 * 1.959964**2 / (100 + 1.959964**2)])


@pytest.mark.parametrize(
    ("arguments", "said"), [(["hee"], "choose from he-li"), (["--seed=-1"], "0 or more")]
)
def test_bad_usage(arguments, said, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*arguments, "--out", str(tmp_path)])
    assert said in capsys.readouterr().err


def test_out_must_be_a_folder(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["he", "--out", str(tmp_path / "file")]) == 2
    assert str(tmp_path / "file") in capsys.readouterr().err


def test_studies_use_only_public_names():
    folder = ROOT / "experiments"
    for path in [*folder.glob("*.py"), *folder.glob("studies/*.py")]:
        text = path.read_text("utf-8").replace("from stabilize.plots import style\n", "")  # the one palette
        assert not re.search(r"from stabilize\b.* import|import stabilize\.", text), path
        nodes = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute)]
        used = {node.attr for node in nodes if getattr(node.value, "id", None) == "stabilize"}
        assert used <= set(stabilize.__all__), path
