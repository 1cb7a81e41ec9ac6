"""The statistic for any difference between the arms, for each assignment of arms to periods.

Each measure of the curves gets the analysis of variance of a crossover, on the cell means. A cell
is one period of one subject. No arm is special, so the choice of control does not matter.

Let W hold the cells' weights, C remove the subjects' levels, and Q be an orthonormal basis of the
period and covariate columns after W^½ C. For a measure y and an assignment's arm columns T,

    r = (I - QQ') W^½ C y,    X = (I - QQ') W^½ C T,    R² = r'X (X'X)⁻¹ X'r / r'r.

Only T depends on the assignment. Each R² becomes a Bayes factor, and these are averaged over the
measures.
"""

import numpy as np
from scipy.linalg import block_diag

from prolific_sk.curve_test.statistics.scan import TREND_SHARE
from prolific_sk.curve_test.study import MEAN_COMPONENTS, ProjectedChannel, Study
from prolific_sk.data.terms import separate_arms
from prolific_sk.mixed.whitening import period_precisions, pilot_residuals
from prolific_sk.permutation.engine import log_bayes_factors, log_mean_exp

# The prior probability that an effect in a direction follows a course that is no straight line.
_BEND_SHARE = 0.2


class OverallStatistics:
    """A call returns log mean Bayes factors, of shape (n_parts, n_assignments).

    The parts are the directions, the scan and the curves' level. ``weights`` has a weight for each
    part, and gives the level as much as the other parts together.
    """

    def __init__(self, study: Study, channel: ProjectedChannel, doses: np.ndarray | None) -> None:
        trial, n_arms = channel.trial, len(study.trial.arms)
        assert study.sequences is not None
        first = trial.cell_starts
        self._cells = _whole_cells(study, channel)
        self._starts = np.flatnonzero(np.diff(trial.subject[first], prepend=-1))
        self._arm_coding = np.eye(n_arms)[1:] if doses is None else doses[None] / np.ptp(doses)
        # If some arms can be compared only between subjects, a tenth of each subject's level is
        # left in the data, so that those arms can still be compared.
        within = separate_arms(study.sequences.arm, study.trial.ordered, within=True).all()
        self._level_share = 1.0 if within else 0.9

        # y: each measure's mean in each cell and, with several days, its trend over them.
        nuisance = channel.layout.build(trial, {}, MEAN_COMPONENTS)
        values, dictionary, self._priors, self.weights = _measures(channel)
        residuals = pilot_residuals(trial, nuisance.matrix, values)
        sizes = np.bincount(trial.cell)[:, None]
        means = np.add.reduceat(residuals, first) / sizes
        self._precision = period_precisions(trial, residuals, negligible=1e-18 * trial.n_curves)
        if trial.varies_with_day:
            spline = channel.layout.day_spline
            courses = spline.leading(trial.axis(), len(spline.knots))[:, 1:]
            courses -= (np.add.reduceat(courses, first) / sizes)[trial.cell]
            means = np.hstack([means, np.add.reduceat(residuals * courses[:, :1], first) / sizes])
            dictionary = block_diag(dictionary, dictionary)
            self._priors = np.hstack([self._priors * (1 - TREND_SHARE), self._priors * TREND_SHARE])
            # The directions are the first measures. They also get the spline's other courses.
            n_directions, bends = len(channel.projected.names), courses[:, 1:]
            if n_directions and bends.size:
                bends /= np.abs(bends).max(axis=0) + 1e-150
                products = residuals[:, :n_directions, None] * bends[:, None]
                products = np.add.reduceat(products.reshape(trial.n_curves, -1), first) / sizes
                means = np.hstack([means, products])
                dictionary = block_diag(dictionary, np.eye(products.shape[1]))
                prior = np.tile(1 / np.arange(1, bends.shape[1] + 1), n_directions)
                self._priors = np.pad(self._priors, [(0, 0), (0, len(prior))])
                self._priors[0] *= 1 - _BEND_SHARE
                self._priors[0, -len(prior) :] = _BEND_SHARE * prior / prior.sum()

        # Q and r. The dictionary combines columns into measures, and is scaled so that r'r = 1.
        fixed = np.add.reduceat(nuisance.matrix[:, nuisance.fixed["mean"]], first) / sizes
        basis, singular_values, _ = np.linalg.svd(self._centre(fixed), full_matrices=False)
        basis = basis[:, singular_values > 1e-8 * np.sqrt(self._precision.sum())]
        adjusted = self._centre(means)
        adjusted -= basis @ (basis.T @ adjusted)
        squares = np.sum((adjusted @ dictionary) ** 2, axis=0)
        self._dictionary = dictionary / np.sqrt(np.where(squares > 1e-18, squares, np.inf))
        n_levels = trial.n_subjects if within else 0
        self._df = max(len(first) - basis.shape[1] - n_levels, 1)
        # WC is symmetric, so Q'W^½CT = (WC W^-½ Q)'T, and likewise for r. We can thus centre Q and
        # r once here, and need not centre T for every assignment.
        root = np.sqrt(self._precision)[:, None]
        self._nuisance_basis, self._residuals = (
            root * self._centre(part / root) for part in (basis, adjusted)
        )

    def __call__(self, arms: np.ndarray) -> np.ndarray:
        """If the assignments come with their carryover, R² is the partial one beside its terms."""
        terms = self._arm_coding[:, arms[0][:, self._cells]].swapaxes(0, 1)
        if len(arms) == 1:
            r_squared = self._r_squared(terms)
        else:
            indicators = np.eye(self._arm_coding.shape[1])[1:]
            carryover = indicators[:, arms[1][:, self._cells]].swapaxes(0, 1)
            alone, both = self._r_squared(carryover), self._r_squared(np.hstack([terms, carryover]))
            r_squared = np.clip((both - alone) / np.maximum(1 - alone, 1e-9), 0, 1)
        log_factors = log_bayes_factors(r_squared, self._df)
        return np.array([log_mean_exp(log_factors[:, p > 0], p[p > 0]) for p in self._priors])

    def _r_squared(self, terms: np.ndarray) -> np.ndarray:
        """For each assignment and measure. T has the shape (n_assignments, n_terms, n_cells)."""
        # X'X = T'WT - s(2 - s) Σ tt'/w - T'QQ'T. The sum is over subjects, with weighted totals
        # t and total weight w, and s is the share of a subject's level that C removes.
        weighted, flat = terms * self._precision, terms.reshape(-1, terms.shape[2])
        totals = np.add.reduceat(weighted, self._starts, axis=2)
        shares = (
            self._level_share
            * (2 - self._level_share)
            / np.add.reduceat(self._precision, self._starts)
        )
        on_nuisance = (flat @ self._nuisance_basis).reshape(*terms.shape[:2], -1)
        information = weighted @ terms.swapaxes(1, 2) - totals * shares @ totals.swapaxes(1, 2)
        information -= on_nuisance @ on_nuisance.swapaxes(1, 2)
        # If an assignment confounds an arm with the periods, an eigenvalue is zero. That direction
        # is then left out.
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        eigenvalues = np.where(eigenvalues > 1e-9 * self._precision.sum(), eigenvalues, np.inf)
        # With X'X = V diag(λ) V', R² is the squared length of diag(λ)^-½ V'X'r.
        cross = (flat @ self._residuals).reshape(*terms.shape[:2], -1)
        scores = eigenvectors.swapaxes(1, 2) @ cross / np.sqrt(eigenvalues)[..., None]
        scores = (scores.reshape(len(flat), -1) @ self._dictionary).reshape(*terms.shape[:2], -1)
        return np.minimum(np.einsum("atf,atf->af", scores, scores), 1)

    def _centre(self, values: np.ndarray) -> np.ndarray:
        """W^½ C: the cells' values minus their subject's level, scaled to equal precision."""
        weights = self._precision[:, None]
        levels = np.add.reduceat(values * weights, self._starts)
        levels /= np.add.reduceat(weights, self._starts)
        counts = np.diff(self._starts, append=len(values))
        return (values - self._level_share * np.repeat(levels, counts, axis=0)) * np.sqrt(weights)


def _measures(channel: ProjectedChannel) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[float]]:
    """The values, the dictionary, each part's prior on the measures, and each part's weight.

    ``values @ dictionary`` has the shape (n_curves, n_measures).
    """
    projected, parts = channel.projected, []
    count = projected.projections.shape[1]
    if count:
        scaled = projected.projections / projected.projections.std(axis=0)
        parts.append((scaled, np.eye(count), np.full(count, 1 / count)))
    if (features := projected.to_scan()) is not None:
        parts.append((features.values, features.dictionary, features.prior))
    weights = [1.0] * len(parts)
    if projected.level is not None:
        parts.append((projected.level[:, None], np.eye(1), np.ones(1)))
        weights.append(sum(weights))
    values, dictionaries, priors = zip(*parts)
    centred = [part - part.mean(axis=0) for part in values]
    standard = np.hstack([part / (part.std() or 1.0) for part in centred])
    return standard, block_diag(*dictionaries), block_diag(*priors), weights


def _whole_cells(study: Study, channel: ProjectedChannel) -> np.ndarray:
    """The number that each of the channel's cells has in the whole study."""
    subjects, periods = study.places(channel)
    trial, first = channel.trial, channel.trial.cell_starts
    return study.trial.by_period(study.trial.cell)[
        subjects[trial.subject[first]], periods[trial.period[first]]
    ]
