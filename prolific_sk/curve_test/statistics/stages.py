"""The three stages' models, fitted at once to a stack of resampled Gram matrices."""

from dataclasses import dataclass

import numpy as np

from prolific_sk import kernels
from prolific_sk.curve_test.p_values import CARRYOVER, WITH_CARRYOVER, WITHOUT_CARRYOVER
from prolific_sk.curve_test.statistics import stacks
from prolific_sk.surfaces.equations import triangle_places

# Variance ratios, for components scaled so that the first has a sum of squares near 1.
_RATIOS = np.concatenate([[0], np.geomspace(0.1, 1e5, 23)])
_FLOOR = 1e-9
_LEAST_RSS = 1e-10


def f_statistic(
    reduced_rss: np.ndarray | float | None, full_rss: np.ndarray | float | None, n_curves: int
) -> np.ndarray:
    """The paper's pseudo generalised F: n (reduced RSS - full RSS) / full RSS."""
    assert reduced_rss is not None and full_rss is not None
    return n_curves * np.maximum(reduced_rss - full_rss, 0) / full_rss


@dataclass(frozen=True)
class StageModel:
    """The sizes of the stages' model.

    There are ``n_terms`` tested terms. Each has ``width`` columns, of which the first ``n_fixed``
    are fixed effects. ``null_rss`` and ``df`` belong to the fit without these terms.
    """

    n_fixed: int
    width: int
    n_terms: int
    null_rss: float
    df: int
    n_curves: int


def compare_stages(totals: np.ndarray, model: StageModel, out: np.ndarray) -> None:
    """Fill ``out``, of shape (3, n_assignments), with NaN for a stage that is left out.

    ``totals`` is a stack of the terms and the response, and then each of the terms' columns
    crossed with an orthonormal basis of the nuisance. It is overwritten.
    """
    sizes = (model.n_fixed, model.width, model.n_terms)
    numbers = (model.null_rss, _LEAST_RSS * model.df, _FLOOR, model.df, model.n_curves)
    if kernels.compiled and kernels.compiled.compare_stages(totals, out, _RATIOS, *sizes, *numbers):
        return
    size = model.width * model.n_terms
    places = triangle_places(size + 1)
    stack = totals[: places[-1, -1] + 1]
    with_fit = totals[len(stack) :].reshape(size, -1, totals.shape[1])
    for index in range(size):
        row = slice(places[index, index], places[index, -1])
        stack[row] -= np.einsum("na,cna->ca", with_fit[index], with_fit[index:])
    stack[-1] = model.null_rss
    fits = fit_stages(stack, model.n_fixed, model.width, model.df)
    out[:] = np.nan
    out[WITHOUT_CARRYOVER] = f_statistic(fits.null_rss, fits.simple_rss, model.n_curves)
    if model.n_terms == 2:
        out[CARRYOVER] = f_statistic(fits.rss_without_carryover, fits.full_rss, model.n_curves)
        out[WITH_CARRYOVER] = f_statistic(fits.rss_without_treatment, fits.full_rss, model.n_curves)


@dataclass(frozen=True)
class StageFits:
    """For each matrix of the stack: variance ratios, and the sums of squares to compare.

    The simple model has treatment alone, and the full one has carryover too. ``full_ratios`` are
    those of treatment and carryover. It and the later fields are None if there is no carryover.
    """

    null_rss: np.ndarray
    simple_ratio: np.ndarray
    simple_rss: np.ndarray
    full_ratios: tuple[np.ndarray, np.ndarray] | None = None
    full_rss: np.ndarray | None = None
    rss_without_carryover: np.ndarray | None = None
    rss_without_treatment: np.ndarray | None = None


def fit_stages(stack: np.ndarray, n_fixed: int, width: int, df: int) -> StageFits:
    """REML by one sweep over a grid of ratios.

    The variables are the treatment's ``width`` columns, the carryover's if there is any, and
    the response, all with the mean taken out. Each term has ``n_fixed`` fixed columns first.
    """
    size, n_random = stacks.size_of(stack), width - n_fixed
    treatment, carryover, response = list(range(width)), list(range(width, size - 1)), [size - 1]
    least_rss = _LEAST_RSS * df

    def profile(part: np.ndarray) -> stacks.Profile:
        return stacks.profile(part, _FLOOR, least_rss)

    def alone(term: list[int]) -> stacks.Profile:
        return profile(stacks.absorb_fixed(stacks.select(stack, term + response), n_fixed, _FLOOR))

    simple = alone(treatment)
    simple_ratio = simple.best_ratio(_RATIOS, max(df - n_fixed, 1))
    null_rss = np.maximum(stack[-1], least_rss)
    if not carryover:
        return StageFits(null_rss, simple_ratio, simple.rss(simple_ratio))

    order = treatment[:n_fixed] + carryover[:n_fixed] + treatment[n_fixed:] + carryover[n_fixed:]
    both = stacks.absorb_fixed(stacks.select(stack, order + response), 2 * n_fixed, _FLOOR)
    exchanged = stacks.select(both, [*range(n_random, 2 * n_random), *range(n_random), -1])
    df = max(df - 2 * n_fixed, 1)
    given_treatment = profile(stacks.absorb_random(both, n_random, simple_ratio))
    carryover_ratio = given_treatment.best_ratio(_RATIOS, df)
    given_carryover = profile(stacks.absorb_random(exchanged, n_random, carryover_ratio))
    treatment_ratio = given_carryover.best_ratio(_RATIOS, df)
    return StageFits(
        null_rss,
        simple_ratio,
        simple.rss(simple_ratio),
        (treatment_ratio, carryover_ratio),
        given_carryover.rss(treatment_ratio),
        simple.rss(treatment_ratio),
        alone(carryover).rss(carryover_ratio),
    )


def term_scales(squares: np.ndarray, n_fixed: int) -> np.ndarray:
    """Divisors for a term's columns, from their sums of squares.

    They bring the columns to a size for which the grid ``_RATIOS`` covers the useful range.
    """
    scales = np.sqrt(squares / 4)  # a term applies to about a quarter of the curves
    scales[n_fixed:] = scales[n_fixed : n_fixed + 1]
    return scales
