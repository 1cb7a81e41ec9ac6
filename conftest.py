"""For the docstrings' examples as well as the tests."""

import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def close_figures():
    """Left open, they would add up to matplotlib's warning in whichever test came twenty-first."""
    yield
    plt.close("all")
