"""Which terms have too few subjects behind them for the jackknife."""

import numpy as np
from scipy import special

from prolific_sk.data.covariates import adjustment_matrix
from prolific_sk.data.trial import Trial
from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.formatting import counted
from prolific_sk.notes import Note
from prolific_sk.surfaces.bands import multipliers
from prolific_sk.surfaces.surface_columns import SurfaceColumns

NO_INTERVAL, TOO_WIDE = "no-interval", "band-too-wide"
# The limits are from the coverage and widths in docs/validation/surfaces.md. The last two are for
# the interval's expected width, over that of an interval whose standard error is known.
_FEWEST_SUBJECTS = 6
_WIDEST_FOR_BAND = 3.0
_WIDEST_FOR_INTERVAL = 5.0
_INESTIMABLE = 1e3
# The share of each subject's mean that is taken out; the rest informs terms between subjects.
_LEVEL_SHARE = 0.9


def find_band_problems(
    trial: Trial, columns: SurfaceColumns, n_effective: dict[str, float], subject_levels: bool
) -> dict[str, Note]:
    """By term, why its band should not be shown. ``NO_INTERVAL`` rules out intervals too."""
    problems = {}
    inflations = _jackknife_inflation(trial, columns, subject_levels)
    t_quantiles = multipliers(np.array([n_effective[name] for name in inflations]), 0.95)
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
    """Each term's expected jackknife variance over its true one, from the design alone.

    For independent errors, leaving out subject s changes an estimate with the variance V(-s) - V,
    where V(-s) is the estimate's variance without s. The jackknife adds these up.
    """
    indicators = columns.terms.indicators(trial)
    names = ["mean", *indicators, *(item.name for item in columns.adjustments)]
    adjustments = adjustment_matrix(columns.adjustments, trial)
    matrix = np.column_stack([np.ones(trial.n_curves), *indicators.values(), adjustments])
    if subject_levels:
        matrix -= _LEVEL_SHARE * trial.subject_means(matrix)
    grams = np.array([rows.T @ rows for rows in np.split(matrix, trial.starts[1:])])
    system = grams.sum(axis=0)
    system += 1e-10 * np.trace(system) * np.eye(len(system))
    ratios = np.linalg.inv(system - grams).diagonal(0, 1, 2) / np.linalg.inv(system).diagonal()
    inflation = (1 - 1 / trial.n_subjects) * np.sum(ratios - 1, axis=0)
    return dict(zip(names, np.maximum(inflation, 1.0)))
