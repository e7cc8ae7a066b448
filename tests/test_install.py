"""The package works away from its checkout."""

import os
import subprocess
import sys

import pytest
from hatchling.builders.sdist import SdistBuilder
from helpers import MODELS, ROOT

PIP = [sys.executable, "-m", "pip", "-q"]
ALONE = ["--no-deps", "--no-build-isolation", "--no-index"]


def package_from(source, folder):
    """What to give pip."""
    if source == "wheel":
        subprocess.run([*PIP, "wheel", *ALONE, "-w", folder, ROOT], check=True)
        return list(folder.glob("*.whl"))
    if source == "sdist":
        return list(SdistBuilder(str(ROOT)).build(directory=str(folder)))
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    return [f"git+{ROOT.as_uri()}"]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_an_installed_copy_has_the_samples(tmp_path, source):
    site = tmp_path / "site"
    subprocess.run([*PIP, "install", *ALONE, "--target", site, *package_from(source, tmp_path)], check=True)
    assert (site / "stabilize" / "py.typed").exists()
    assert not (site / "experiments").exists()
    environment = os.environ | {"PYTHONPATH": str(site)}

    def run(*arguments, given=None):
        command = [sys.executable, "-v", site / "bin" / "stabilize", *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=environment, input=given, capture_output=True)
        assert str(site / "stabilize" / "stability").encode() in done.stderr
        return done.stdout

    model = run("template", "fixed-jobs")
    assert model.decode().splitlines() == (MODELS / "fixed-jobs.toml").read_text().splitlines()
    if source == "wheel":
        assert run("classify", "-", given=model).startswith(b"stdin: unstable")


def test_ci_runs_the_readmes_test_command():
    (command,) = (
        line for line in (ROOT / "README.md").read_text("utf-8").splitlines() if "bin/pytest" in line
    )
    assert command in (ROOT / ".ci" / "run").read_text().splitlines()
