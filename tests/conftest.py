import json
import os
import shlex
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from prolific_sk import make_crossover
from prolific_sk._cli import main
from prolific_sk._parallel import one_blas_thread

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=20,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def small_matrices():
    with one_blas_thread():
        yield


@pytest.fixture
def trial():
    """A small simulated trial with an effect."""
    return make_crossover(12, 0.05, 1.0, random_state=1, n_days=5, n_points=25)


@pytest.fixture(scope="session")
def public_data():
    if not os.environ.get("PROLIFIC_DATA"):
        pytest.skip(
            "PROLIFIC_DATA does not name the folder of public data; see docs/validation/data.md"
        )
    return Path(os.environ["PROLIFIC_DATA"])


@pytest.fixture
def command(capsys):
    """Run ``prolific`` with a line of arguments. It gives the text, or the JSON that was asked."""

    def run(arguments):
        status, output = main(shlex.split(arguments)), capsys.readouterr()
        assert status == 0, output.err
        return json.loads(output.out) if "--json" in arguments else output.out

    return run


@pytest.fixture
def refusal(capsys):
    """The message with which ``prolific`` refuses a line of arguments."""

    def run(arguments):
        assert main(shlex.split(arguments)) == 2
        return " ".join(capsys.readouterr().err.split())

    return run
