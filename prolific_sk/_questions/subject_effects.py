"""SubjectEffects: each subject's own effect, in a design that repeats an arm.

On one number for each period, the model is y = subject + period + covariates + arm + Zb + error.
The subjects' own departures b from the mean effect have the variance τ² = λσ². With M projecting
off the fixed effects, Z'MZ = V diag(e) V' and c = V'Z'My, everything is a sum over e:

    E(b | y) = V diag(λ / (1 + λe)) c,    residual sum of squares = y'My - Σ λc² / (1 + λe).
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from prolific_sk._base import Estimand, Result
from prolific_sk._crossover.model import CrossoverModel
from prolific_sk._formatting import joined, number, option, p_text, percent
from prolific_sk._notes import Note
from prolific_sk._questions.contrasts import ContrastBase
from prolific_sk._questions.period_values import PeriodValues
from prolific_sk._questions.summary import SummaryTest
from prolific_sk._trial.checked import CheckedData
from prolific_sk._trial.columns import Covariates
from prolific_sk._trial.grid import GridInput, Window

_LEAST_DF = 2
# The values of τ / σ over which intervals are averaged, as multiples of their own standard error.
_GRID = np.sinh(np.linspace(0, np.arcsinh(1e3), 400))


class _Unidentified(ValueError):
    """The design cannot tell the subjects' own effects from the luck of their periods."""


class _RandomEffects:
    """``rows`` marks the periods that are used. ``random`` is subjects by periods by effects."""

    def __init__(
        self, values: np.ndarray, rows: np.ndarray, fixed: np.ndarray, random: np.ndarray
    ) -> None:
        def within(table: np.ndarray) -> np.ndarray:
            return _centred(table, rows)[rows]

        self.subject, n_subjects = rows.nonzero()[0], len(rows)
        x, y = within(fixed), within(values[..., None])[:, 0]
        own = np.eye(n_subjects)[self.subject]
        z = (own[:, :, None] * within(random)[:, None]).reshape(len(y), -1)
        self.inverse = np.linalg.pinv(x, rcond=1e-9)
        self.is_estimable = np.isclose(np.einsum("kn,nk->k", self.inverse, x), 1)
        self.mean, self.on_random = self.inverse @ y, self.inverse @ z
        y, z = y - x @ self.mean, z - x @ self.on_random
        eigenvalues, self.vectors = np.linalg.eigh(z.T @ z)
        self.eigenvalues = np.where(eigenvalues > 1e-9, eigenvalues, 0.0)
        self.scores, self.total = self.vectors.T @ (z.T @ y) * (self.eigenvalues > 0), y @ y
        rank = round(np.einsum("kn,nk->", self.inverse, x))
        self.df = len(y) - len(np.unique(self.subject)) - rank
        self.df_between = np.count_nonzero(self.eigenvalues)
        self.df_error = self.df - self.df_between
        if min(self.df_between, self.df_error) < _LEAST_DF:
            raise _Unidentified
        fitted = self.vectors @ (self.scores / np.where(self.eigenvalues > 0, self.eigenvalues, 1))
        self.errors = y - z @ fitted
        self.residuals, self.df_of_subject = y, (rows.sum(axis=1) - 1).clip(0)
        if self.errors @ self.errors <= 1e-12 * self.total or not self.total:
            raise ValueError("The repeated periods have identical values, so there is no error.")

    def squares(self, ratios: np.ndarray) -> np.ndarray:
        explained = self.shrinkage(ratios) @ self.scores**2
        return np.maximum(self.total - explained, self.errors @ self.errors)

    def shrinkage(self, ratios: np.ndarray) -> np.ndarray:
        return ratios[:, None] / (1 + ratios[:, None] * self.eigenvalues)

    def log_determinant(self, ratios: np.ndarray) -> np.ndarray:
        return np.log1p(ratios[:, None] * self.eigenvalues).sum(axis=1)

    def deviance(self, ratios: np.ndarray) -> np.ndarray:
        """-2 × the restricted log-likelihood, with σ at its best."""
        return self.df * np.log(self.squares(ratios)) + self.log_determinant(ratios)

    @cached_property
    def grid(self) -> np.ndarray:
        """Of τ / σ. It reaches well beyond the ratio that the unshrunk effects show."""
        error = self.errors @ self.errors / self.df_error
        unit = np.sqrt(max(self.total / error / self.df, 1) / self.eigenvalues.sum())
        return unit * _GRID

    @cached_property
    def ratio(self) -> float:
        """λ by REML."""
        best = int(self.deviance(self.grid**2).argmin())
        bounds = self.grid[[max(best - 1, 0), min(best + 1, len(self.grid) - 1)]] ** 2
        found = optimize.minimize_scalar(
            lambda ratio: self.deviance(np.array([ratio]))[0], bounds=bounds, method="bounded"
        )
        return 0.0 if self.deviance(np.zeros(1))[0] <= found.fun else float(found.x)

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.ratio * self.squares(np.array([self.ratio]))[0] / self.df))

    @cached_property
    def inflation(self) -> float:
        """How much more the F ratio varies because some subjects are noisier than others.

        Given a subject's sum of squares w on m degrees of freedom, the share of it that looks like
        an own effect has a beta distribution, if there is none. The variance of the pooled share is
        then proportional to Σ w² / (m + 2) / (Σ w)², against 1 / (Σ m + 2) with equal noise.
        """
        df = self.df_of_subject
        squares = np.bincount(self.subject, self.residuals**2, len(df))
        return max(float(np.sum(squares**2 / (df + 2)) * (df.sum() + 2) / squares.sum() ** 2), 1.0)

    @property
    def p_value(self) -> float:
        """The F test of treatment by subject."""
        error = self.errors @ self.errors
        f = (self.total - error) / self.df_between / (error / self.df_error)
        return float(
            stats.f.sf(f, self.df_between / self.inflation, self.df_error / self.inflation)
        )

    def sd_interval(self, alpha: float) -> tuple[float, float]:
        """By the profile of the restricted likelihood."""
        ratios = self.grid[1:] ** 2
        sds = self.grid * np.sqrt(self.errors @ self.errors / self.df_error)
        variances = sds[1:, None] ** 2 / ratios
        deviances = self.squares(ratios) / variances + self.df * np.log(variances * self.df)
        deviances = deviances - self.df + self.log_determinant(ratios)
        profile = np.append(self.deviance(np.zeros(1)), deviances.min(axis=1))
        least = self.deviance(np.array([self.ratio]))[0]
        inside = sds[profile - least <= self.inflation * stats.chi2.isf(alpha, 1)]
        return float(inside.min(initial=self.sd)), float(inside.max(initial=self.sd))

    def effects(self, column: int, alpha: float) -> np.ndarray:
        """Each subject's estimate and bounds, if the random effects belong to this fixed column.

        The estimate is REML's. The interval is from the mean and variance of the effect's
        posterior, with a flat prior on τ / σ, so it allows for the uncertainty of both variances.
        """
        ratios = np.append(self.grid**2, self.ratio)
        loadings = self.vectors - self.on_random[column] @ self.vectors
        shrinkage, of_mean = self.shrinkage(ratios), self.inverse[column] @ self.inverse[column]
        means = self.mean[column] + (shrinkage * self.scores) @ loadings.T
        variances = shrinkage @ loadings.T**2 + of_mean
        variances *= (self.squares(ratios) / self.df)[:, None]
        weights = special.softmax(np.log(np.gradient(self.grid)) - self.deviance(ratios[:-1]) / 2)
        centre = weights @ means[:-1]
        spread = np.sqrt(weights @ (variances[:-1] + (means[:-1] - centre) ** 2))
        half_width = stats.t.isf(alpha / 2, self.df) * spread
        return np.array([means[-1], centre - half_width, centre + half_width])


def _centred(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The ``rows`` less each subject's mean over them, and zero elsewhere."""
    table = np.where(rows[..., None], table, 0.0)
    means = table.sum(axis=1, keepdims=True) / rows.sum(axis=1).clip(1)[:, None, None]
    return table - rows[..., None] * means


@dataclass(frozen=True)
class SubjectDetails:
    """For ratios, ``table`` has the ratios themselves, and ``sd`` is of their logarithms."""

    estimand: Estimand
    scale: str
    alpha: float
    table: pd.DataFrame
    sd: float
    sd_interval: tuple[float, float]
    p_value: float
    methods: str
    n_subjects: int
    n_curves: int

    def variation(self) -> str:
        """Whether the subjects' effects differ, and by how much."""
        opening = "the" if self.p_value <= self.alpha else "no evidence that the"
        lower, upper = map(number, self.sd_interval)
        return (
            f"{opening} subjects' own effects differ ({p_text(self.p_value, self.alpha)}); "
            f"their SD is {number(self.sd)}{' on the log scale' * self.estimand.ratios} "
            f"({percent(1 - self.alpha)} CI {lower} to {upper})"
        )


class SubjectEffects(ContrastBase[SubjectDetails]):
    """Estimate each subject's own effect, in a design that repeats an arm, such as ABAB.

    A subject's difference between the arms mixes a true personal effect with the luck of the
    periods. Only repeated periods of an arm separate the two; more days do not (Senn, 2016). So
    designs such as AB/BA are refused. The estimates are shrunk towards the mean effect by a
    random-effects model (Araujo, Julious and Senn, 2016), and every period has the same weight.

    Parameters
    ----------
    summary : SummaryTest, optional
        Says which number to take from each curve. By default it is the mean over time.
    alpha : float, default=0.05
    family : {"gaussian", "poisson", "binomial"}, default="gaussian"
        For counts or 0/1 curves without a ``summary``: analyse the logarithm of each period's mean
        or odds, and give ratios.
    window, carryover, channel, grid
        As for ``SummaryTest``. Where they are not given, those of ``summary`` apply.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.

    Attributes
    ----------
    table_ : DataFrame
        A row for each ``subject`` and active ``arm``. ``raw`` is from that subject alone, without
        any adjustment. The shrunk ``estimate`` has the bounds ``lower`` and ``upper``, which are
        not adjusted for the number of subjects.
    sd_, sd_interval_ : float and pair of floats
        The standard deviation of the true effects; for ratios, of their logarithms. With several
        active arms it is pooled over them, whereas each arm's rows of ``table_`` have their own.
    p_value_, reject_ : float and bool
        The approximate test that this standard deviation is zero.
    result_, notes_, n_subjects_, n_curves_

    Examples
    --------
    >>> from prolific_sk import SubjectEffects, make_crossover
    >>> curves, design = make_crossover(20, sequences=["ABAB", "BABA"], n_points=1, random_state=0)
    >>> curves[:, 0] += design["treatment"] * (design["subject"] % 5)
    >>> effects = SubjectEffects().fit(curves, design)
    >>> effects.table_.shape, effects.reject_
    ((20, 6), True)
    """

    # Nothing is resampled, and nothing is tested along the curve.
    bins, n_resamples, n_jobs, random_state, verbose = "auto", 1, None, 0, 0

    def __init__(
        self,
        *,
        summary: SummaryTest | None = None,
        alpha: float = 0.05,
        family: str = "gaussian",
        window: Window = None,
        carryover: bool = False,
        channel: Hashable = None,
        grid: GridInput = None,
        covariates: Covariates = None,
    ) -> None:
        self.summary = summary
        self.alpha = alpha
        self.family = family
        self.window = window
        self.carryover = carryover
        self.channel = channel
        self.grid = grid
        self.covariates = covariates

    def _fit(self, data: CheckedData) -> tuple[SubjectDetails, list[Note]]:
        outcome, _, estimand = self._read(data)
        values, model = _on_model_scale(outcome), outcome.model(self.full_summary().carryover)
        trial, arm = outcome.trial, outcome.trial.by_period(outcome.trial.arm)
        active = range(1, len(trial.arms))
        try:
            fits = [_of_one_arm(values, model, arm, code) for code in active]
            pooled = fits[0]
            if len(fits) > 1:
                # Each arm adds its own departure, so that every difference has the variance τ².
                random = (arm[..., None] == np.arange(len(trial.arms))) / np.sqrt(2)
                pooled = _RandomEffects(values, outcome.present, model.matrix, random)
        except _Unidentified:
            raise ValueError(
                "A subject's own effect cannot be told from the luck of the periods, unless at "
                "least three subjects have both arms and one of them twice, as in ABAB. More days "
                f"in a period do not help. Use {option('SubgroupTest', '--subgroup')} to compare "
                "groups of subjects instead."
            ) from None
        tables = []
        for code, fit in zip(active, fits):
            on_arm, on_control = (
                pd.DataFrame(values).where(arm == c).mean(axis=1) for c in (code, 0)
            )
            sizes = np.vstack([on_arm - on_control, fit.effects(code - 1, self.alpha)])
            labels = {"subject": pd.Index(trial.subjects), "arm": trial.given_names[code]}
            columns = zip(
                ("raw", "estimate", "lower", "upper"), np.exp(sizes) if estimand.ratios else sizes
            )
            tables.append(pd.DataFrame(labels | dict(columns))[outcome.present.any(axis=1)])
        what = f"logarithm of the {outcome.name}" if estimand.ratios else outcome.name
        details = SubjectDetails(
            estimand=replace(estimand, adjusted_for=model.adjusted_for),
            scale=outcome.scale,
            alpha=self.alpha,
            table=pd.concat(tables, ignore_index=True),
            sd=pooled.sd,
            sd_interval=pooled.sd_interval(self.alpha),
            p_value=pooled.p_value,
            methods=(
                f"Each subject's own effect was estimated from each period's {what}, by a linear "
                f"mixed model with fixed effects of {joined([*model.adjusted_for, 'treatment'])}, "
                "and a random effect of treatment for each subject (REML). Its variance was tested "
                "by an approximate F test that allows for unequal noise."
            ),
            n_subjects=int(outcome.present.any(axis=1).sum()),
            n_curves=int(outcome.used.sum()),
        )
        return details, []

    @property
    def result_(self) -> Result:
        """All that was found, as one frozen record."""
        details, text = self._fitted, self._fitted.variation()
        return Result(
            question="subjects",
            p_value=details.p_value,
            alpha=details.alpha,
            exact=False,
            table=self.table_,
            conclusion=f"{text[0].upper()}{text[1:]}.",
            methods=details.methods,
            notes=tuple(self.notes_),
            n_subjects=details.n_subjects,
            n_curves=details.n_curves,
            estimand=details.estimand,
            values={"sd": details.sd, "sd_interval": details.sd_interval},
            details=details,
        )

    @property
    def table_(self) -> pd.DataFrame:
        return self._fitted.table.copy()

    @property
    def sd_(self) -> float:
        return self._fitted.sd

    @property
    def sd_interval_(self) -> tuple[float, float]:
        return self._fitted.sd_interval


def _of_one_arm(
    values: np.ndarray, model: CrossoverModel, arm: np.ndarray, code: int
) -> _RandomEffects:
    """From the periods of this arm and the control, as subjects may vary more with one drug."""
    rows = ~np.isnan(values) & np.isin(arm, [0, code])
    fit = _RandomEffects(values, rows, model.matrix, (arm == code)[..., None].astype(float))
    if not fit.is_estimable[code - 1]:
        raise _Unidentified
    return fit


def _on_model_scale(outcome: PeriodValues) -> np.ndarray:
    if outcome.family is None:
        return outcome.values
    with np.errstate(divide="ignore"):
        values = outcome.family.link(outcome.values)
    if len(extreme := np.flatnonzero(np.isinf(values).any(axis=1))):
        raise ValueError(
            f"Subjects {outcome.trial.name_subjects(extreme)} have a period with no event, or with "
            "nothing else, so their own ratio does not exist. Analyse differences, with "
            f"""{option("family='gaussian'", "--summary mean")}."""
        )
    return values
