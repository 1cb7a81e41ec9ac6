"""Printed numbers never contradict the decision beside them."""

import math

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from prolific_sk import PROLIFICTest
from prolific_sk._formatting import command_line, p_cell, p_text, with_interval
from prolific_sk._parameters import check_count, check_share

ALPHAS = st.sampled_from([0.001, 0.01, 0.025, 0.05, 0.1, 0.05 / 3]) | st.floats(1e-6, 0.5)


def reads_as_rejection(text, alpha):
    """A level such as 0.05 / 3 can be met only up to rounding."""
    return float(text.split()[-1]) <= alpha * (1 + 1e-9)


@settings(max_examples=500)
@given(ALPHAS, st.integers(-999, 1000).map(lambda n: n / 1000), st.integers(0, 4))
@example(0.025, 0.008, 0)
@example(0.05 / 3, 0.0, 0)
@example(1e-5, -0.5, 0)
@example(1e-5, 1.0, 0)
def test_a_p_value_is_printed_on_its_own_side_of_alpha(alpha, distance, closeness):
    p_value = alpha * (1 + distance / 10**closeness)
    for text in (p_text(p_value, alpha), p_cell(p_value, alpha)):
        assert reads_as_rejection(text, alpha) == (p_value <= alpha), text
        if "<" in text:
            assert p_value < float(text.split()[-1])
        else:
            assert float(text.split()[-1]) == pytest.approx(p_value, rel=0.05)


@pytest.mark.parametrize(
    ("p_value", "text"),
    [
        (0.0252, "p = 0.0252"),
        (0.025, "p = 0.025"),
        (0.04996, "p = 0.04996"),
        (0.1234, "p = 0.12"),
        (1.0, "p = 1"),
        (1 / 10_000, "p = 0.0001"),
        (1e-9, "p < 0.0001"),
    ],
)
def test_the_usual_levels_are_respected_without_being_named(p_value, text):
    assert p_text(p_value) == text


def test_an_unknown_p_value_leaves_its_cell_empty():
    assert p_cell(math.nan) == ""


@settings(max_examples=200)
@given(st.floats(1e-6, 1e6), st.floats(0, 4), st.sampled_from([-1, 1]))
def test_an_interval_that_excludes_zero_is_printed_so(width, closeness, sign):
    lower, upper = sorted([sign * width / 10**closeness, sign * 2 * width])
    ends = with_interval((lower + upper) / 2, lower, upper)[1].replace(",", "").split(" to ")
    assert all(sign * float(end) > 0 for end in ends), ends


def test_on_the_command_line_an_error_names_the_option():
    with command_line():
        for flag, params in [
            ("--alpha", {"alpha": 5}),
            ("--resamples", {"n_resamples": 0}),
            ("--pve", {"fpca__pve": 2}),
            ("--published", {"null": "spectral", "compare": "pairs"}),
            ("--doses", {"doses": ["a", "b"]}),
        ]:
            with pytest.raises(ValueError, match=flag):
                PROLIFICTest().set_params(**params).check_params()
        with pytest.raises(ValueError, match="^--trials must"):
            check_count("n_trials", 0)
    with pytest.raises(ValueError, match="^alpha must"):
        check_share("alpha", 5)
