"""For the docstrings' examples as well as the tests."""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from prolific_sk import fetch_trial
from prolific_sk._datasets import PUBLIC_TRIALS
from tests.trial_server import closed_port, real_files, serving, simulated_files


@pytest.fixture(autouse=True)
def close_figures():
    """Left open, they would add up to matplotlib's warning in whichever test came twenty-first."""
    yield
    plt.close("all")


@pytest.fixture(autouse=True, scope="session")
def offline(tmp_path_factory):
    """No test can reach the public trials' real addresses, or the user's own cache."""
    with closed_port() as nowhere, pytest.MonkeyPatch.context() as patch:
        patch.setenv("PROLIFIC_MIRROR", nowhere)
        patch.setenv("PROLIFIC_DATA_HOME", str(tmp_path_factory.mktemp("empty cache")))
        patch.setenv("no_proxy", "127.0.0.1")
        yield


@pytest.fixture
def trial_cache(tmp_path_factory, monkeypatch):
    """The folder of a cache that ``fetch_trial`` has filled from a server on 127.0.0.1.

    With ``PROLIFIC_DATA`` it holds the real files. Without, it holds simulated ones with the
    same columns, which only this process accepts.
    """
    if folder := os.environ.get("PROLIFIC_DATA"):
        files = real_files(Path(folder))
    else:
        files = simulated_files(tmp_path_factory.mktemp("simulated"), monkeypatch)
    home = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("PROLIFIC_DATA_HOME", str(home))
    with serving(files) as server:
        for name in PUBLIC_TRIALS:
            fetch_trial(name, mirror=server.address)
    return home


@pytest.fixture(autouse=True)
def cache_for_examples(request):
    """A docstring's example cannot ask for a fixture itself."""
    examples = request.node.dtest.examples if isinstance(request.node, pytest.DoctestItem) else []
    if any("fetch_trial(" in example.source for example in examples):
        request.getfixturevalue("trial_cache")
