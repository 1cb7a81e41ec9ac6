"""The paper's three statistics in each direction, for any assignment.

An assignment's Gram matrix is a sum over subjects, so each subject's part is worked out once for
each of its options (the sequences that it could have been given).

In one direction, after whitening, let y be the response, T the tested terms' columns and N the
nuisance columns. Let LL' = N'N + D be Henderson's matrix, with D the random effects' penalty at
their REML ratios, and U = N L'⁻¹. Adjusted for the nuisance, the cross-products are

    T'T - (T'U)(T'U)'    and    T'y - (T'U)(U'y).

U'y is the same for all assignments, so T'T, T'U and the second expression are all sums over
subjects. ``stages.compare_stages`` takes those sums and fits the three stages.
"""

from dataclasses import dataclass

import numpy as np

from prolific_sk.curve_test.statistics import stacks
from prolific_sk.curve_test.statistics.options import ChannelOptions, OptionColumns
from prolific_sk.curve_test.statistics.stages import StageModel, compare_stages, term_scales
from prolific_sk.curve_test.study import PairColumns, ProjectedChannel
from prolific_sk.data.trial import Trial
from prolific_sk.mixed.covariance import NestedCovariance, stack_matrices
from prolific_sk.mixed.mixed_fit import Response
from prolific_sk.mixed.reml import MixedProblem
from prolific_sk.mixed.whitening import PRIOR_CURVES, whiten_blocks
from prolific_sk.parallel import in_threads

_BLOCK_VALUES = 200_000


class DirectionStatistics:
    """A call returns shape (n_directions, 3, n_assignments), with NaN for an omitted stage."""

    def __init__(
        self, channel: ProjectedChannel, columns: PairColumns, options: ChannelOptions
    ) -> None:
        trial, nuisance = channel.trial, columns.nuisance
        self._directions: list[tuple[np.ndarray, StageModel]] = []
        responses = channel.responses(columns.others)
        if not responses:
            return
        fixed = nuisance.matrix[:, : sum(map(len, nuisance.fixed.values()))]
        terms = OptionColumns(options, columns.basis, columns.n_terms, fixed)
        products = _whitened_products(trial, columns, terms, responses)
        for direction in range(len(responses)):
            values, model = _given_nuisance(products, direction, columns, trial.n_curves)
            summands = options.randomization.summands(options.for_all(values))
            self._directions.append((summands.T, model))

    def __call__(self, chosen: np.ndarray) -> np.ndarray:
        statistics = np.empty((len(self._directions), 3, len(chosen)))
        for out, (summands, model) in zip(statistics, self._directions):
            compare_stages(summands @ chosen.T, model, out)
        return statistics


@dataclass(frozen=True)
class _Products:
    """Each subject's whitened cross-products. The first axes are the direction and the subject.

    With R = [N, y], ``terms`` is T'T and ``crossed`` is T'R for each option, and ``rest`` is R'R.
    ``squares`` has the sums of squares that a term's columns would have if it applied to every
    curve.
    """

    terms: np.ndarray
    crossed: np.ndarray
    rest: np.ndarray
    squares: np.ndarray


def _whitened_products(
    trial: Trial, columns: PairColumns, options: OptionColumns, responses: list[Response]
) -> _Products:
    n_options, n_basis = options.switches.shape[1], columns.basis.shape[1]
    width, n_rest = columns.n_terms * n_basis, columns.nuisance.matrix.shape[1] + 1
    leading = (len(responses), trial.n_subjects)
    products = _Products(
        np.empty((*leading, n_options, width, width)),
        np.empty((*leading, n_options, width, n_rest)),
        np.empty((*leading, n_rest, n_rest)),
        np.empty((*leading, n_basis)),
    )
    outcomes = np.array([[item.values, item.residual] for item in responses]).swapaxes(1, 2)
    covariances = [item.covariance for item in responses]

    def work(task: tuple[np.ndarray, slice]) -> None:
        rows, chosen = task
        subjects, size = trial.subject[rows[:, 0]], rows.shape[1]
        shared = np.dstack([columns.basis[rows], options(rows), columns.nuisance.matrix[rows]])
        matrices = stack_matrices(covariances[chosen], trial, rows)
        blocks = np.empty((*matrices.shape[:3], size + shared.shape[2] + 2))
        blocks[..., :size], blocks[..., size:-2] = matrices, shared
        blocks[..., -2:] = outcomes[chosen][:, rows]
        whitened = whiten_blocks(blocks)
        weights = np.ones((*matrices.shape[:2], 1, 1))
        if isinstance(covariances[0], NestedCovariance):
            # Weight each subject by 1 / its residual variance, shrunk towards 1. A permutation
            # test allows this; model-based standard errors would become too small.
            squares = np.sum(whitened[..., -1:] ** 2, axis=2, keepdims=True)
            weights = (size + PRIOR_CURVES) / (squares + PRIOR_CURVES)
        basis, rest = whitened[..., :n_basis], whitened[..., -1 - n_rest : -1]
        terms = whitened[..., n_basis : -1 - n_rest].reshape(*rest.shape[:3], n_options, width)
        weighted = np.moveaxis(terms * weights[..., None], 2, -1)
        products.terms[chosen, subjects] = weighted @ terms.swapaxes(2, 3)
        products.crossed[chosen, subjects] = weighted @ rest[:, :, None]
        products.rest[chosen, subjects] = (rest * weights).swapaxes(2, 3) @ rest
        products.squares[chosen, subjects] = (
            np.einsum("dsmc,dsmc->dsc", basis, basis) * weights[..., 0]
        )

    # Split the work into blocks that fit in the processor's cache. A block has all directions of a
    # few subjects or, if subjects have many curves, a few directions of one subject.
    tasks = []
    for rows in trial.batches:
        room = max(
            _BLOCK_VALUES // (rows.shape[1] * (rows.shape[1] + n_options * width + n_rest)), 1
        )
        groups = np.array_split(rows, min(-(-len(rows) * len(responses) // room), len(rows)))
        starts = range(0, len(responses), room)
        tasks += [(group, slice(start, start + room)) for group in groups for start in starts]
    in_threads(work, tasks)
    return products


def _given_nuisance(
    products: _Products, direction: int, columns: PairColumns, n_curves: int
) -> tuple[np.ndarray, StageModel]:
    """Each subject's summands, of shape (n_subjects, n_options, n_products), and the model.

    The products are the upper triangle of [T, adjusted y]'s Gram matrix, followed by T'U.
    """
    terms, crossed = products.terms[direction], products.crossed[direction]
    gram, squares = products.rest[direction].sum(axis=0), products.squares[direction].sum(axis=0)
    problem = MixedProblem(gram, columns.nuisance.fixed, columns.nuisance.random, n_curves)
    ratios = problem.solve()[0]
    used, system = problem.system(ratios)
    to_unit = np.linalg.inv(np.linalg.cholesky(system)).T  # L'⁻¹
    scales = np.tile(term_scales(squares, columns.n_fixed), columns.n_terms)[:, None]
    with_fit = crossed[..., used] @ to_unit / scales
    with_residual = crossed[..., -1] / scales[:, 0] - with_fit @ (gram[-1, used] @ to_unit)
    bordered = np.zeros((*terms.shape[:2], len(scales) + 1, len(scales) + 1))
    bordered[..., :-1, :-1], bordered[..., :-1, -1] = terms / (scales * scales.T), with_residual
    rows, entries = stacks.triangle(len(scales) + 1)
    values = np.dstack([bordered[:, :, rows, entries], with_fit.reshape(*terms.shape[:2], -1)])
    model = StageModel(
        columns.n_fixed,
        columns.basis.shape[1],
        columns.n_terms,
        problem.rss(ratios),
        problem.df,
        n_curves,
    )
    return values, model
