"""Uncertainty of the surfaces, with the subject as the independent unit."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from prolific_sk.data.covariates import adjustment_matrix
from prolific_sk.data.trial import Trial
from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.formatting import counted
from prolific_sk.notes import Note
from prolific_sk.smoothing.tensor import TensorFit
from prolific_sk.surfaces.surface_columns import SurfaceColumns

_N_DRAWS = 2_000
NO_INTERVAL, TOO_WIDE = "no-interval", "band-too-wide"
# These limits come from the coverage and widths in docs/validation/surfaces.md. A width is the
# interval's expected width, divided by the width that it would have if its standard error were
# known.
_FEWEST_SUBJECTS = 6
_WIDEST_FOR_BAND = 3.0
_WIDEST_FOR_INTERVAL = 5.0
_INESTIMABLE = 1e3


def jackknife(
    trial: Trial, matrix: np.ndarray, coefficients: np.ndarray, fit: TensorFit
) -> np.ndarray:
    """The change in the fit when each subject is left out.

    The penalty over the days is left out here. It was chosen from the same data, and is weaker when
    the noise happens to be large. Bands that treat it as fixed would be too narrow.

    Without subject s, the coefficients change by (X'X + P - X_s'X_s)⁻¹ X_s'r_s, for its rows X_s
    and residuals r_s. Returns an array of shape (n_subjects, n_functions, n_columns).
    """
    residuals = coefficients - matrix @ fit.coefficients.T
    # The first grid function is not rough at all, so its penalty is that on the days alone.
    penalty = fit.penalty - fit.penalty[0] + 1e-11 * np.mean(np.sum(matrix**2, axis=0))
    system = matrix.T @ matrix + penalty[:, :, None] * np.eye(matrix.shape[1])
    changes = np.empty((trial.n_subjects, *fit.coefficients.shape))
    for subject, (start, size) in enumerate(zip(trial.starts, trial.sizes)):
        rows = matrix[start : start + size]
        score = residuals[start : start + size].T @ rows
        changes[subject] = np.linalg.solve(system - rows.T @ rows, score[..., None])[..., 0]
    return scale_changes(changes)


def scale_changes(changes: np.ndarray) -> np.ndarray:
    """Centre and scale the subjects' changes, so that their squares sum to a variance."""
    return (changes - changes.mean(axis=0)) * np.sqrt(1 - 1 / len(changes))


def effective_subjects(trial: Trial, matrix: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """How many equally weighted subjects each column of ``targets`` is estimated from.

    It is all of them in a balanced trial, and little more than the smaller group in a lopsided one.
    This is Kish's formula, (sum w)² / sum w², for the subjects' shares w of the variance.
    """
    gram = matrix.T @ matrix
    weights = matrix @ np.linalg.solve(
        gram + 1e-11 * np.diag(gram).mean() * np.eye(len(gram)), targets
    )
    shares = trial.subject_sums(weights**2)
    return shares.sum(axis=0) ** 2 / np.maximum(np.sum(shares**2, axis=0), 1e-300)


def t_multiplier(n_subjects: ArrayLike, level: float) -> np.ndarray:
    """Student's t quantile, as for the comparison of two groups with so many subjects in all."""
    # Most positions of a curve have the same number, and the quantile is slow to compute.
    distinct, places = np.unique(n_subjects, return_inverse=True)
    quantiles = stats.t.ppf((1 + level) / 2, np.maximum(distinct - 2, 1))
    return quantiles[places].reshape(np.shape(n_subjects))


def local_subjects(shares: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """``effective_subjects`` at each row of ``functions``, from the subjects' quadratic forms."""
    parts = np.maximum(np.sum(functions @ shares * functions, axis=-1), 0)
    parts /= np.maximum(parts.max(axis=0), 1e-300)
    return parts.sum(axis=0) ** 2 / np.maximum(np.sum(parts**2, axis=0), 1)


def level_per_point(changes: np.ndarray, level: float, seed: int) -> float:
    """The level at each point that makes a band hold at all of them, by flipping signs.

    ``changes`` is subjects by points of the surface. This is the Rademacher multiplier
    bootstrap-t: the standard error is worked out again in every draw.
    """
    n_subjects = len(changes)
    standard_errors = np.linalg.norm(changes, axis=0)
    varies = standard_errors > 1e-9 * standard_errors.max(initial=0)
    standard = (changes[:, varies] / standard_errors[varies]).astype(np.float32)
    signs = np.random.default_rng(seed).choice(
        np.array([-1, 1], np.float32), (_N_DRAWS, n_subjects)
    )
    largest = np.concatenate(
        [np.abs(chunk @ standard).max(axis=1, initial=0) for chunk in np.array_split(signs, 20)]
    )
    # A flipped sample's t statistic is this increasing function of its standardised sum.
    peak = float(np.quantile(largest, level))
    multiplier = peak * np.sqrt((n_subjects - 1) / max(n_subjects - peak**2, 1e-3))
    # Sign flips give all subjects the same weight. So we return a level and not a multiplier, and
    # the caller finds the t quantile for the effective number of subjects.
    per_point = 1 - 2 * stats.t.sf(multiplier, max(n_subjects - 2, 1))
    return float(np.clip(per_point, level, 1 - 1e-9))


def find_band_problems(
    trial: Trial, columns: SurfaceColumns, n_effective: dict[str, float], subject_levels: bool
) -> dict[str, Note]:
    """By term, why its band should not be shown. ``NO_INTERVAL`` rules out intervals too."""
    problems = {}
    inflations = _jackknife_inflation(trial, columns, subject_levels)
    t_quantiles = t_multiplier([n_effective[name] for name in inflations], 0.95)
    for (name, inflation), t_quantile in zip(inflations.items(), t_quantiles):
        width = np.sqrt(inflation) * t_quantile / special.ndtri(0.975)
        if inflation > _INESTIMABLE:
            text = "Leaving out one subject makes the effect impossible to estimate."
            problems[name] = Note(NO_INTERVAL, text, AssumptionWarning)
        elif width > _WIDEST_FOR_INTERVAL:
            text = "The effect depends on too few subjects to estimate its standard error."
            problems[name] = Note(NO_INTERVAL, text, AssumptionWarning)
        elif width > _WIDEST_FOR_BAND:
            text = "The effect depends on so few subjects that its band is too wide to be useful."
            problems[name] = Note(TOO_WIDE, text, AssumptionWarning)
    return problems_of_size(trial.n_subjects, list(n_effective)) | problems


def problems_of_size(n_subjects: int, names: list[str]) -> dict[str, Note]:
    """The problems that follow from the number of subjects alone."""
    if n_subjects >= _FEWEST_SUBJECTS:
        return {}
    text = (
        f"A useful simultaneous band needs at least {_FEWEST_SUBJECTS} subjects, and the trial has "
        f"{counted(n_subjects, 'subject')}."
    )
    return dict.fromkeys(names, Note(TOO_WIDE, text, AssumptionWarning))


def _jackknife_inflation(
    trial: Trial, columns: SurfaceColumns, subject_levels: bool
) -> dict[str, float]:
    """For each term, the expected jackknife variance divided by the true variance.

    This depends on the design alone. Let V be an estimate's variance for independent errors, and
    V(-s) its variance without subject s. The change from leaving out s then has the variance V(-s)
    - V, and the jackknife adds these up over the subjects.
    """
    indicators = columns.terms.indicators(trial)
    names = ["mean", *indicators, *(item.name for item in columns.adjustments)]
    adjustments = adjustment_matrix(columns.adjustments, trial)
    matrix = np.column_stack([np.ones(trial.n_curves), *indicators.values(), adjustments])
    if subject_levels:
        matrix = trial.mostly_centred(matrix)
    grams = np.array([rows.T @ rows for rows in np.split(matrix, trial.starts[1:])])
    system = grams.sum(axis=0)
    system += 1e-10 * np.trace(system) * np.eye(len(system))
    ratios = np.linalg.inv(system - grams).diagonal(0, 1, 2) / np.linalg.inv(system).diagonal()
    inflation = (1 - 1 / trial.n_subjects) * np.sum(ratios - 1, axis=0)
    return dict(zip(names, np.maximum(inflation, 1.0)))
