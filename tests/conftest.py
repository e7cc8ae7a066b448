import os

import pytest
from helpers import Outcome
from hypothesis import HealthCheck, settings

from stabilize.cli import main
from stabilize.numerics import jit

# Tests run side by side, so BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command in this process."""
    # On a cold cache, the notice of compiling would land in the output of whichever test came first.
    monkeypatch.setattr(jit, "_announced", True)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run
