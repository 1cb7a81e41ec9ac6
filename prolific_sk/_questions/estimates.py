"""Effects on one number for each period: their estimates, and their exact p-values."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from prolific_sk._crossover.least_squares import flat
from prolific_sk._crossover.model import CrossoverModel, Effects, Errors
from prolific_sk._engine.assignments import Randomization, Shuffle, find_randomization, shuffle_arms
from prolific_sk._engine.permutation import (
    Statistic,
    behind_gate,
    from_the_top,
    holm,
    redraw,
    share_as_large,
)
from prolific_sk._formatting import joined, listing, p_text, percent, with_interval
from prolific_sk._notes import AssumptionWarning, Note, collect, emit, tell
from prolific_sk._parallel import one_blas_thread
from prolific_sk._questions.period_values import (
    PeriodValues,
    error_sentence,
    pooling_notes,
    washout_periods,
)
from prolific_sk._trial.checked import CheckedData
from prolific_sk._trial.columns import arm_name, read_numbers
from prolific_sk._trial.sequences import UNKNOWN
from prolific_sk._trial.terms import carryover_arms, covariates_of_sequence, sequence_cautions

# Contrasts of the arms, as weights with a column for each arm, the control first.


def all_pairs(arms: Sequence[Hashable]) -> pd.DataFrame:
    """Each arm less each earlier one."""
    unit = np.eye(len(arms))
    pairs = {
        f"{arm_name(arms[later])} - {arm_name(arms[first])}": unit[later] - unit[first]
        for first, later in itertools.combinations(range(len(arms)), 2)
    }
    return pd.DataFrame(pairs).T


def slope(doses: np.ndarray) -> pd.DataFrame:
    """The slope of a straight line through the arms' effects, for each unit of dose."""
    centred = doses - doses.mean()
    return pd.DataFrame([centred / (centred @ centred)], ["trend"])


# The estimates that a statistician reports first: those of the ordinary crossover model.

ORDINARY, WITH_CARRYOVER, WASHOUTS = "ordinary", "with carryover", "washout periods"
_COLUMNS = ["arm", "model", "estimate", "lower", "upper", "p_value", "df", "control_mean"]
# An interval for a ratio that reaches this factor to either side of the estimate says nothing.
_WIDEST_FACTOR = 1000
_BASELINE_ALPHA = 0.05


@dataclass(frozen=True)
class EffectEstimates:
    """Each arm against the control, from one number for each subject's period.

    Attributes
    ----------
    table : DataFrame
        ``arm``, ``model`` ("ordinary" or "with carryover"), ``estimate``, ``lower``, ``upper``,
        ``p_value``, ``df`` and ``control_mean``. The p-values are two-sided and not adjusted for
        the number of arms. ``control_mean`` is the model's mean without treatment.
    carryover : DataFrame
        The same for each arm's carryover. Its ``model`` is "washout periods" if it comes from
        these alone, and otherwise "with carryover".
    scale : {"difference", "ratio", "odds ratio"}
    level : float
        Of the confidence intervals.
    p_value : float
        The ordinary model's test that no arm differs from the control.
    summary : str
        What was taken from each curve, such as "time-weighted mean".
    adjusted_for : tuple of str
    methods : str
    differences : DataFrame or None
        For counts and 0/1 curves, indexed by arm: the leading model's ``estimate``, ``lower`` and
        ``upper`` as a difference in the curves' own units per column.
    """

    table: pd.DataFrame
    carryover: pd.DataFrame
    scale: str
    level: float
    p_value: float
    summary: str
    adjusted_for: tuple[str, ...]
    methods: str
    differences: pd.DataFrame | None = None

    def adjusted(self) -> pd.DataFrame:
        """``table`` with Holm's ``adjusted_p_value`` among the arms of each model."""
        by_model = self.table.groupby("model")["p_value"]
        return self.table.assign(adjusted_p_value=by_model.transform(lambda p: holm(p.to_numpy())))

    def of_model(self, carryover: bool) -> pd.DataFrame:
        """By arm, the rows of the model with or without a term for carryover."""
        table = self.adjusted()
        return table[table["model"] == (WITH_CARRYOVER if carryover else ORDINARY)].set_index("arm")


@one_blas_thread()
def estimate_effects(
    outcome: PeriodValues, level: float = 0.95, robust: bool | str = "auto", carryover: bool = False
) -> EffectEstimates:
    """Fit ``lm(y ~ subject + period + treatment + covariates)``, without and with carryover.

    ``carryover`` says which of the two the ``differences`` belong to.
    """
    arms, full = outcome.trial.given_names, outcome.model(carryover=True)
    model = full.without_carryover()
    errors = outcome.errors(model, robust)
    ordinary = _Estimates(outcome, model, errors)
    table = ordinary.rows(arms[1:], ORDINARY, level)
    _tell_of_missing_intervals(table, "The effect of")
    emit(*pooling_notes(errors))
    differences = None if outcome.family is None else _differences(ordinary, table, level)

    carried = _carryover_in_washouts(outcome, model, robust, level)
    if full.carried and full.within:
        names = [*arms[1:], *(arms[code] for code in full.carried)]
        both = _Estimates(outcome, full, errors)
        rows = both.rows(names, WITH_CARRYOVER, level)
        if carryover and outcome.family is not None:
            differences = _differences(both, rows.iloc[: len(table)], level)
        direct = rows.iloc[: len(table)].dropna(subset="estimate")
        if carried.empty:
            carried = rows.iloc[len(table) :].dropna(subset="estimate").reset_index(drop=True)
        table = pd.concat([table, direct], ignore_index=True)
        _tell_of_missing_intervals(direct, "Allowing for carryover, the effect of")
    _tell_of_missing_intervals(carried, "The carryover of")
    return EffectEstimates(
        table=table,
        carryover=carried,
        scale=outcome.scale,
        level=level,
        p_value=ordinary.p_value,
        summary=outcome.name,
        adjusted_for=model.adjusted_for,
        methods=_methods(outcome, model, errors, level),
        differences=differences,
    )


def baseline_imbalance(data: CheckedData, name: Hashable = "baseline") -> Note | None:
    """A caution if the baseline already differs by arm, by the crossover model's F test at 5%.

    ``data`` has one channel, whose baseline may be named like ``baseline[knee]``.
    """
    with collect(silent=True):  # the analysis itself gives the notes on this design
        trial = data.analysed[1]
        sources = [key for key in trial.covariates if str(key).split("[")[0] == str(name)]
        if name not in trial.covariates and len(sources) != 1:
            return None
        baseline = read_numbers(trial.covariates[name if name in trial.covariates else sources[0]])
        others = {
            key: column
            for key, column in trial.covariates.items()
            if key != name and str(key).split("[")[0] not in (str(name), f"mean_{name}")
        }
        outcome = PeriodValues.of_numbers(replace(trial, covariates=others), baseline, str(name))
        model = outcome.model()
        fit = _Estimates(outcome, model, outcome.errors(model, robust=False))
    if not fit.p_value <= _BASELINE_ALPHA:
        return None
    rows = fit.rows(trial.given_names[1:], ORDINARY, 1 - _BASELINE_ALPHA)
    row = rows.iloc[rows["p_value"].argmin()]
    estimate, interval = with_interval(row["estimate"], row["lower"], row["upper"])
    text = (
        f"The arms already differ at baseline ({p_text(fit.p_value, _BASELINE_ALPHA)}): "
        f"{arm_name(row['arm'])} differs from {arm_name(trial.given_names[0])} by {estimate} "
        f"(95% CI {interval}). If treatment began before the baseline was measured, adjusting for "
        "the baseline removes part of the effect."
    )
    return Note("baseline-imbalance", text, AssumptionWarning)


class _Estimates:
    """The effects of a model's arms, followed by those of its carryover.

    ``untreated`` is what each period would give without these, on the model's scale.
    """

    def __init__(self, outcome: PeriodValues, model: CrossoverModel, errors: Errors) -> None:
        fit, columns = outcome.fit(model), np.concatenate([model.arms, model.carryover], axis=2)
        effects = fit.contrast(np.eye(columns.shape[2]), errors)
        # A perfect fit would give an interval of no width.
        known = effects.standard_error > 0
        self.effects = Effects(
            effects.estimate, *np.where(known, [effects.standard_error, effects.df], np.nan)
        )
        self.p_value = fit.any_p_value(model.arm_weights, errors) if known.all() else np.nan
        estimate = effects.estimate[:, 0]
        untreated = fit.predictor - columns @ np.nan_to_num(estimate, posinf=0, neginf=0)
        unknown = columns[:, :, ~np.isfinite(estimate)].any(axis=2)
        self.untreated = np.where(outcome.present & ~unknown, untreated, np.nan)
        self.outcome = outcome

    def rows(self, arms: Sequence[Hashable], model: str, level: float) -> pd.DataFrame:
        outcome, ratios = self.outcome, self.outcome.scale != "difference"
        table = self.effects.table(level, ratios).drop(columns="adjusted_p_value")
        if ratios:
            says_nothing = ~(table["upper"] < _WIDEST_FACTOR**2 * table["lower"])
            table.loc[says_nothing, ["lower", "upper", "p_value"]] = np.nan
        untreated = self.untreated[~np.isnan(self.untreated)]
        if outcome.family is not None:
            untreated = outcome.family.mean(untreated)
        mean = untreated.mean() if len(untreated) else np.nan
        table["control_mean"] = np.exp(mean) if outcome.log else mean
        return table.assign(arm=list(arms), model=model)[_COLUMNS]


def _carryover_in_washouts(
    outcome: PeriodValues, model: CrossoverModel, robust: bool | str, level: float
) -> pd.DataFrame:
    """Carryover as the treatment, in periods that no treatment effect can reach. May be empty."""
    trial, after = outcome.trial, carryover_arms(outcome.trial)
    washouts = outcome.in_periods(washout_periods(trial))
    after = np.where(washouts.present, 0 if after is None else trial.by_period(after), 0)
    codes = np.unique(after[after > 0])
    # A single washout period can only be compared between subjects.
    for within in dict.fromkeys([model.within, False]) if len(codes) else ():
        in_washouts = replace(model, arms=(after[..., None] == codes) * 1.0, within=within)
        fit = _Estimates(washouts, in_washouts, washouts.errors(in_washouts, robust))
        if not np.isnan(fit.effects.estimate).any():
            return fit.rows([trial.given_names[code] for code in codes], WASHOUTS, level)
    return pd.DataFrame(columns=_COLUMNS)


def _differences(fit: _Estimates, table: pd.DataFrame, level: float) -> pd.DataFrame:
    """The ratios and their bounds in the curves' own units.

    The bounds are widened for the uncertainty of the subjects' mean level. That part vanishes at no
    effect, so the two intervals agree on whether there is one.
    """
    family, trial = fit.outcome.family, fit.outcome.trial
    assert family is not None
    known, arm = ~np.isnan(fit.untreated), trial.by_period(trial.arm)
    untreated, subject = fit.untreated[known], np.nonzero(known)[0]
    multiplier = stats.t.ppf((1 + level) / 2, len(np.unique(subject)) - 1)
    rows = np.full((len(table), 3), np.nan)
    for index, ratios in enumerate(table[["estimate", "lower", "upper"]].to_numpy()):
        if not 0 < ratios[0] < np.inf:
            continue
        # A larger ratio goes with a lower control mean, as their fitted total is the observed one.
        effects = np.log(ratios)[:, None]
        share = np.average(arm[known] == index + 1, weights=family.mean(untreated))
        share = share * ratios[0] / (share * ratios[0] + 1 - share)
        control = untreated - share * (effects - effects[0])
        estimate, low, high = np.mean(family.mean(control + effects) - family.mean(control), axis=1)
        by_period = family.mean(untreated + effects[0]) - family.mean(untreated)
        # For counts this is the relative error of the mean level, whatever the ratio.
        sizes = np.abs(by_period) if by_period.any() else family.mean(untreated)
        by_subject = pd.Series(sizes).groupby(subject).mean()
        relative = min(multiplier * by_subject.sem() / (by_subject.mean() or np.nan), 1)
        lower = estimate - np.hypot(estimate - low, low * relative)
        rows[index] = estimate, lower, estimate + np.hypot(high - estimate, high * relative)
    rows = np.clip(rows, -family.highest, family.highest)
    return pd.DataFrame(rows, pd.Index(table["arm"]), ["estimate", "lower", "upper"])


def _tell_of_missing_intervals(rows: pd.DataFrame, opening: str) -> None:
    lacking = rows["arm"].to_numpy()[pd.isna(rows["lower"].to_numpy())]
    if len(lacking):
        tell(
            "no-interval",
            f"{opening} {listing(lacking)} has no confidence interval: there are too few "
            "subjects, or too little variation between their periods, to measure its precision.",
        )


def _methods(outcome: PeriodValues, model: CrossoverModel, errors: Errors, level: float) -> str:
    terms = f"with fixed effects of {joined([*model.adjusted_for, 'treatment'])}"
    intervals = f"Effects and their {percent(level)} confidence intervals"
    if outcome.family is not None:
        kind = "Poisson" if outcome.scale == "ratio" else "logistic"
        text = (
            f"{intervals} come from a {kind} regression of the mean of each subject's period, "
            f"{terms}. Standard errors allow for overdispersion, and intervals use the t "
            "distribution."
        )
    else:
        name = f"logarithm of the {outcome.name}" if outcome.log else outcome.name
        text = f"{intervals} come from a linear model of the {name}, {terms}."
        if outcome.used.sum() > outcome.present.sum():
            text += " The days of each subject's period were averaged."
    text += error_sentence(errors)
    if outcome.trial.carryover is not None and washout_periods(outcome.trial).any():
        text += " Washout periods count as control periods."
    return text


# The linear model's t and F statistics for a summary, under each permuted assignment.

# Added to the unexplained share. It keeps a perfect fit finite, and rounding from breaking ties.
_LEAST_UNEXPLAINED = 1e-4


class _PartialRegression:
    """Regression on the columns that an assignment changes, with the fixed ones taken out once.

    By the Frisch-Waugh-Lovell theorem, the coefficients are those of the full model. The outcome's
    residuals y are scaled to unit length.
    """

    def __init__(self, model: CrossoverModel, values: np.ndarray, fixed: list[np.ndarray]) -> None:
        self._regression = model.regression(fixed, ~np.isnan(values))
        outcome = self._regression.residuals(values[..., None]).ravel()
        self.outcome = outcome / (np.linalg.norm(outcome) or 1.0)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """From shape (..., n_subjects, n_periods, k) to (..., n_subjects * n_periods, k)."""
        return flat(self._regression.project_out(columns))

    def regress(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each assignment: its columns' t statistics, up to a common factor, and R^2.

        With X the columns' residuals, b = (X'X)^+ X'y and R^2 = b'X'y. Then t_j is proportional to
        b_j / sqrt((X'X)^+_jj (1 - R^2)), and F increases with R^2.
        """
        matrix = self.residuals(columns)
        eigenvalues, vectors = np.linalg.eigh(matrix.swapaxes(1, 2) @ matrix)
        # A pseudo-inverse, as some assignments confound an arm with the periods.
        eigenvalues = np.where(eigenvalues > 1e-8, eigenvalues, np.inf)
        inverse = vectors / eigenvalues[:, None] @ vectors.swapaxes(1, 2)
        cross_products = self.outcome @ matrix
        effects = (inverse @ cross_products[..., None])[..., 0]
        r_squared = np.sum(effects * cross_products, axis=1)
        variances = inverse.diagonal(0, 1, 2) * (1 + _LEAST_UNEXPLAINED - r_squared)[:, None]
        return effects / np.sqrt(np.where(variances > 1e-12, variances, np.inf)), r_squared


def _directed(statistics: np.ndarray, alternative: str) -> np.ndarray:
    """Large values speak for the alternative."""
    if alternative == "two-sided":
        return np.abs(statistics)
    return statistics if alternative == "greater" else -statistics


class ArmSummary:
    """One arm's t statistic against the control, for the assignments of a ``Randomization``.

    Where the randomisation flips signs, it is the sum of the subjects' scores x_i'y_i instead.
    """

    def __init__(
        self,
        model: CrossoverModel,
        values: np.ndarray,
        code: int,
        shuffle: Randomization,
        alternative: str,
    ) -> None:
        other_arms = np.delete(model.arms, code - 1, axis=2)
        other_carryover = model.carryover[:, :, np.not_equal(model.carried, code)]
        fixed = [other_arms, other_carryover]
        permuted = [shuffle.treatment]
        if code in model.carried:
            permuted.append(shuffle.carryover)
        # Subjects by options by periods by columns.
        self._options = np.stack(permuted, axis=-1).astype(float)
        self._alternative, self._scores = alternative, None
        if shuffle.flips:
            fixed.append(self._options[:, 0, :, 1:])
        self._partial = _PartialRegression(model, values, fixed)
        if shuffle.flips:
            arm = self._partial.residuals(self._options[:, 0, :, :1])[:, 0]
            scores = (arm * self._partial.outcome).reshape(values.shape).sum(axis=1)
            self._scores = shuffle.summands(np.column_stack([scores, -scores])[..., None])[:, 0]

    def __call__(self, encoded: np.ndarray) -> np.ndarray:
        """``encoded`` is a batch of assignments from ``Randomization.encode``."""
        if self._scores is not None:
            return _directed(encoded @ self._scores, self._alternative)
        n_subjects, n_options = self._options.shape[:2]
        options = encoded[:, :-1].reshape(len(encoded), n_subjects, -1) @ np.arange(1, n_options)
        columns = self._options[np.arange(n_subjects), options.astype(np.intp)]
        t_statistics, _ = self._partial.regress(columns)
        return _directed(t_statistics[:, 0], self._alternative)


class OverallSummary:
    """All arms at once, for the assignments of an ``ArmShuffle``: F, or one-sided the largest t.

    With ``doses``, it is the t statistic of a straight line in them. If the assignments come with
    their carryover, that is adjusted for.
    """

    def __init__(
        self, model: CrossoverModel, values: np.ndarray, alternative: str, doses: np.ndarray | None
    ) -> None:
        self._partial = _PartialRegression(model, values, [])
        self._recorded, self._alternative = (
            model.trial.by_period(model.trial.arm) != UNKNOWN,
            alternative,
        )
        # For each arm, its row of the tested columns.
        self._coding = np.eye(len(model.trial.arms))[:, 1:]
        if doses is not None:
            self._coding = doses[:, None] / np.ptp(doses)

    def __call__(self, arms: np.ndarray) -> np.ndarray:
        tables = np.zeros((*arms.shape[:2], *self._recorded.shape), dtype=arms.dtype)
        tables[..., self._recorded] = arms
        tested = self._coding[tables[0]]
        carryover = np.eye(len(self._coding))[:, 1:][tables[1:]]
        t_statistics, r_squared = self._partial.regress(
            np.concatenate([tested, *carryover], axis=3)
        )
        if self._alternative != "two-sided":
            return _directed(t_statistics[:, : tested.shape[3]], self._alternative).max(axis=1)
        without_arms = self._partial.regress(carryover[0])[1] if len(carryover) else 0
        return (r_squared - without_arms) / (1 + _LEAST_UNEXPLAINED - without_arms)


# P-values for a summary, from a permutation test of the trial's randomisation.


@dataclass(frozen=True)
class SummaryPermutation:
    """The test of all arms, the ``smallest`` p-value that it could have given, and each arm's."""

    p_value: float
    smallest: float
    n_assignments: int
    complete: bool
    p_values: np.ndarray
    adjusted_p_values: np.ndarray
    smallest_adjusted: float
    exact: np.ndarray
    notes: tuple[Note, ...]
    randomised: bool = True
    design_p_value: float | None = None

    @property
    def least(self) -> float:
        """The least p-value that the design allows, if no values are tied."""
        return self.smallest if self.design_p_value is None else self.design_p_value


def permute_summary(
    model: CrossoverModel,
    values: np.ndarray,
    *,
    alternative: str,
    doses: np.ndarray | None,
    adjusted_for_day: bool,
    n_resamples: int,
    seed: int,
    progress: str | None,
) -> SummaryPermutation:
    """With several arms, each is compared with the control by closed testing.

    With ``doses``, the test is of a trend, and the arms follow it from the highest dose down.
    """

    def shares(statistic: Statistic, shuffle: Shuffle, stream: int) -> np.ndarray:
        """Each assignment's p-value, with the observed one first."""
        assignments = shuffle.draw(n_resamples, np.random.default_rng([seed, stream]))
        return share_as_large(redraw([statistic], shuffle, assignments, progress)[0])

    trial = model.trial
    sequences, codes = trial.sequences, range(1, len(trial.arms))
    pairs = [find_randomization(trial, sequences, code) for code in codes]
    by_arm = [
        shares(ArmSummary(model, values, code, pair, alternative), pair, code)
        for code, pair in zip(codes, pairs)
    ]
    p_values = np.array([arm_shares[0] for arm_shares in by_arm])
    whole: Shuffle = pairs[0]
    overall, adjusted, two_sided = by_arm[0], p_values, alternative == "two-sided"
    best = np.array([arm_shares.min() for arm_shares in by_arm])
    design_p_value = whole.smallest_p_value(n_resamples, two_sided)
    if len(pairs) > 1:
        whole = shuffle_arms(trial, sequences, bool(model.carried))
        overall = shares(OverallSummary(model, values, alternative, doses), whole, 0)
        design_p_value = whole.smallest_overall(n_resamples, doses, two_sided)
        adjusted, best = _adjust(p_values, overall[0], doses), _adjust(best, 0, doses)
    revealing = covariates_of_sequence(trial, sequences.sequence, model.adjustments)
    emit(*sequence_cautions(revealing))
    randomised = trial.randomised and not (revealing or adjusted_for_day)
    exact = np.array([randomised and not pair.flips for pair in pairs])
    notes = [note for shuffle in (whole, *pairs) for note in shuffle.notes]
    return SummaryPermutation(
        p_value=float(overall[0]),
        smallest=float(overall.min()),
        n_assignments=len(overall),
        complete=whole.n_assignments <= n_resamples,
        p_values=p_values,
        adjusted_p_values=adjusted,
        smallest_adjusted=float(best.min()),
        exact=exact,
        randomised=randomised,
        design_p_value=design_p_value,
        notes=tuple(dict.fromkeys(notes)),
    )


def _adjust(p_values: np.ndarray, gate: float, doses: np.ndarray | None) -> np.ndarray:
    if doses is None:
        return behind_gate(p_values, gate, set(range(len(p_values) + 1)))
    return from_the_top(p_values, gate, np.abs(doses[1:] - doses[0]))
