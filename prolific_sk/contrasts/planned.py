"""ContrastTest: comparisons of the arms that were planned in advance."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from prolific_sk.contrasts.contrast_base import ContrastBase, model_words, refuse_margin
from prolific_sk.contrasts.expressions import read_weights, weight_words
from prolific_sk.contrasts.factors import factorial_weights
from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.data.checked import CheckedData, Observations
from prolific_sk.data.grid import GridInput
from prolific_sk.data.named_columns import Covariates
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import Window
from prolific_sk.endpoints.endpoint_sentences import design_notes
from prolific_sk.endpoints.period_values import PeriodValues, error_sentence, pooling_notes
from prolific_sk.endpoints.pointwise.bins import Edges
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.exceptions import naming
from prolific_sk.formatting import listing, p_text, percent, with_interval
from prolific_sk.notes import Note, collect, emit
from prolific_sk.parameters import RandomState, check_choice
from prolific_sk.permutation.multiplicity import holm
from prolific_sk.results import Estimand, Result

Contrasts: TypeAlias = str | Sequence[str] | Mapping[str, str | Mapping[Hashable, float]] | None
# By contrast, its rows of weights on all arms. A contrast with several rows has no estimate.
Weights: TypeAlias = dict[str, np.ndarray]

_CURVE_METHODS = (
    " Along the curve, each contrast was estimated without smoothing in each bin, and tested by "
    "the largest studentised statistic, with the signs of the subjects' scores flipped at random. "
    "These p-values and the simultaneous intervals were adjusted for all bins and contrasts."
)


@dataclass(frozen=True)
class ContrastDetails:
    """``other_model`` has the contrasts with a term for carryover, or without if ``table`` has one.

    It is empty if the design cannot estimate carryover. ``smallest_curve_p_value`` is the least
    that the number of subjects allows along the curve.
    """

    estimand: Estimand
    scale: str
    log: bool
    factors: tuple[str, ...]
    alpha: float
    table: pd.DataFrame
    other_model: pd.DataFrame
    by_position: pd.DataFrame
    weights: pd.DataFrame
    smallest_curve_p_value: float
    methods: str
    n_subjects: int
    n_curves: int


class ContrastTest(ContrastBase[ContrastDetails]):
    """Estimate and test planned contrasts of the arms, for a summary and along the whole curve.

    Every period of every subject informs the one crossover model, and each contrast is a set of
    weights on the arms' effects in it. The familywise error is controlled over the contrasts, once
    for the summary and once along the curve.

    No p-value here is exact, because a permutation can only test that no arm has any effect. The
    summary has the model's t or F test. Along the curve, the signs of the subjects' scores are
    flipped at random.

    Parameters
    ----------
    contrasts : str, list of str or dict, optional
        Expressions in the arms' names, such as ``"C - B"`` or ``"(B + C) / 2 - A"``. A dict gives
        each contrast a name, and has an expression or the weights by arm. Weights must sum to
        zero. If arms are numbers, a number is a multiplier only before ``*`` or after ``/``.
    factors : list of column names, optional
        Columns of the design whose combinations are the arms. Their main effects and interactions
        are tested. A factor with two levels is compared with the level that the control has.
    summary : SummaryTest, optional
        Says which number to take from each curve. By default it is the mean over time.
    family : {"gaussian", "poisson", "binomial"}, default="gaussian"
        For counts and 0/1 curves, contrasts are ratios or odds ratios: the weights then apply to
        logarithms. With a ``summary``, this concerns only the tests along the curve.
    bins : "auto" or list of edges, default="auto"
        As for ``PointwiseTest``.
    alpha : float, default=0.05
    n_resamples : int, default=9999
    robust : bool or "auto", default="auto"
        Whether the intervals allow subjects to respond unequally, as for ``SummaryTest``.
    window, carryover, channel, grid
        As for ``SummaryTest``. Where they are not given, those of ``summary`` apply.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.
    n_jobs : int, optional
    random_state : int, optional
    verbose : int, default=0

    Attributes
    ----------
    table_ : DataFrame
        A row for each ``contrast``: ``estimate``, ``lower`` and ``upper``; the ``p_value`` that
        belongs to them, and Holm's ``adjusted_p_value``; ``curve_p_value`` for a difference
        anywhere along the curve, and ``adjusted_curve_p_value``; ``df`` and a ``description``.
        A row with several degrees of freedom has no estimate.
    by_position_ : DataFrame
        As ``PointwiseTest.table_``, for each ``contrast`` with one degree of freedom. Its
        intervals and adjusted p-values hold for all contrasts and bins together.
    weights_ : DataFrame
        The weights of those contrasts, with a column for each arm.
    p_value_, reject_ : float and bool
        The smallest adjusted p-value of the summary, and whether it is at most ``alpha``.
    exact_ : bool
        Always False.
    result_, notes_, seed_, n_subjects_, n_curves_

    Examples
    --------
    >>> from prolific_sk import ContrastTest, make_crossover
    >>> square = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]
    >>> curves, design = make_crossover(24, 0.3, sequences=square, n_points=12, random_state=0)
    >>> test = ContrastTest(["(A + C) / 2 - B", "C - A"], random_state=0).fit(curves, design)
    >>> (test.table_["adjusted_p_value"] < 0.05).tolist()
    [True, False]
    """

    def __init__(
        self,
        contrasts: Contrasts = None,
        *,
        factors: Sequence[Hashable] | None = None,
        summary: SummaryTest | None = None,
        family: str = "gaussian",
        bins: str | Edges = "auto",
        alpha: float = 0.05,
        n_resamples: int = 9999,
        robust: bool | str = "auto",
        window: Window = None,
        carryover: bool = False,
        channel: Hashable = None,
        grid: GridInput = None,
        covariates: Covariates = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.contrasts = contrasts
        self.factors = factors
        self.summary = summary
        self.family = family
        self.bins = bins
        self.alpha = alpha
        self.n_resamples = n_resamples
        self.robust = robust
        self.window = window
        self.carryover = carryover
        self.channel = channel
        self.grid = grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.covariates = covariates

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        super().check_params()
        check_choice("robust", self.robust, (True, False, "auto"))
        refuse_margin(self.summary)
        named = self.named_contrasts()
        if not (named or self.factor_names()):
            raise ValueError("Give contrasts, like ['C - B'], or factors, like ['dose', 'diet'].")
        if not all(isinstance(contrast, str | Mapping) for contrast in named.values()):
            raise ValueError(
                "contrasts must be expressions like ['C - B'], or a dict like {'high against low': "
                f"{{'C': 1, 'B': -1}}}}, not {self.contrasts!r}."
            )

    def named_contrasts(self) -> dict[str, str | Mapping[Hashable, float]]:
        """``contrasts`` by name. An expression is its own name."""
        given = self.contrasts
        if isinstance(given, Mapping):
            return {str(name): contrast for name, contrast in given.items()}
        items = (
            []
            if given is None
            else given
            if np.iterable(given) and not isinstance(given, str)
            else [given]
        )
        return {" ".join(str(item).split()): item for item in items}

    def factor_names(self) -> list[Hashable]:
        factors = self.factors
        return (
            [factors]
            if isinstance(factors, str)
            else list(dict.fromkeys(() if factors is None else factors))
        )

    def full_summary(self) -> SummaryTest:
        """A copy of ``summary``, or of the default one, with this test's settings."""
        summary = super().full_summary()
        return summary if self.robust == "auto" else summary.set_params(robust=self.robust)

    def _fit(self, data: CheckedData) -> tuple[ContrastDetails, list[Note]]:
        data, columns = self._take_columns(data, self.factor_names())
        outcome, curves, estimand = self._read(data)
        weights, descriptions = self._weights(outcome.trial, columns)
        asked, full = self.full_summary(), outcome.model(carryover=True)
        model = full if asked.carryover else full.without_carryover()
        table = _summary_rows(outcome, model, weights, asked.robust, estimand.level)
        _check_estimable(table, model)
        errors = outcome.errors(model, asked.robust)
        emit(*pooling_notes(errors))
        other_model = pd.DataFrame()
        if full.carried:
            other = full.without_carryover() if asked.carryover else full
            other_model = _summary_rows(outcome, other, weights, asked.robust, estimand.level)

        along, by_position, smallest = self._curve_rows(curves, weights, asked.carryover)
        table = table.join(along).assign(description=pd.Series(descriptions))
        table = table[[*table.columns.drop(["df", "description"]), "df", "description"]]
        estimand = replace(estimand, adjusted_for=model.adjusted_for)
        methods = model_words(outcome, estimand, "treatment")
        methods += error_sentence(errors)
        methods += " The planned contrasts had the model's t or F tests"
        methods += ", with Holm's adjustment." if len(table) > 1 else "."
        single = {name: rows[0] for name, rows in weights.items() if len(rows) == 1}
        details = ContrastDetails(
            estimand=estimand,
            scale=outcome.scale,
            log=outcome.log,
            factors=tuple(map(str, columns)),
            alpha=self.alpha,
            table=table.reset_index(),
            other_model=other_model,
            by_position=by_position,
            weights=pd.DataFrame(single, outcome.trial.given_names).T.rename_axis("contrast"),
            smallest_curve_p_value=smallest,
            methods=f"{methods}{_CURVE_METHODS * (len(curves.grid) > 1)} No p-value is exact.",
            n_subjects=len(np.unique(outcome.trial.subject[outcome.used])),
            n_curves=int(outcome.used.sum()),
        )
        return details, design_notes(model, asked.carryover)

    def _weights(
        self, trial: Trial, factors: dict[Hashable, pd.Series]
    ) -> tuple[Weights, dict[str, str]]:
        weights, words = factorial_weights(trial, factors) if factors else ({}, {})
        for name, contrast in self.named_contrasts().items():
            with naming(f"The contrast {name!r:.80}"):
                if name in weights:
                    raise ValueError("An effect of the factors has that name. Choose another.")
                weights[name] = read_weights(contrast, trial.given_names)[None]
            words[name] = weight_words(weights[name][0], trial.given_names)
        return weights, words

    def _curve_rows(
        self, curves: Observations, weights: Weights, carryover: bool
    ) -> tuple[pd.DataFrame, pd.DataFrame, float]:
        """The p-values by contrast, the table by position, and the least p-value possible."""
        p_values = pd.DataFrame(np.nan, list(weights), ["curve_p_value", "adjusted_curve_p_value"])
        if len(curves.grid) == 1:
            return p_values, pd.DataFrame(), np.nan
        with collect(silent=True):  # the summary's model has given the notes on the design
            model = CrossoverModel.of(curves.trial, carryover=carryover)
        along = self._along(curves, model)
        effects = {name: along.effects(rows[:, 1:]) for name, rows in weights.items()}
        tables = along.tables(
            {(name, row): item for name in effects for row, item in enumerate(effects[name])}
        )
        for name, items in effects.items():
            adjusted = [tables[name, row]["adjusted_p_value"].min() for row in range(len(items))]
            p_values.loc[name] = along.p_value(items), pd.Series(adjusted).min()
        single = {name: tables[name, 0] for name, items in effects.items() if len(items) == 1}
        by_position = pd.DataFrame()
        if single:
            by_position = (
                pd.concat(single, names=["contrast"]).reset_index(0).reset_index(drop=True)
            )
        return p_values, by_position, along.smallest_p_value

    @property
    def result_(self) -> Result:
        """All that the test found, as one frozen record."""
        details = self._fitted
        return Result(
            question="contrasts",
            p_value=float(details.table["adjusted_p_value"].min()),
            alpha=details.alpha,
            exact=False,
            table=self.table_,
            conclusion=_conclusion(details),
            methods=details.methods,
            notes=tuple(self.notes_),
            n_subjects=details.n_subjects,
            n_curves=details.n_curves,
            estimand=details.estimand,
            tables={"by_position": self.by_position_} if len(details.by_position) else {},
            details=details,
        )

    @property
    def table_(self) -> pd.DataFrame:
        return self._fitted.table.copy()

    @property
    def by_position_(self) -> pd.DataFrame:
        return self._fitted.by_position.copy()

    @property
    def weights_(self) -> pd.DataFrame:
        return self._fitted.weights.copy()


def _summary_rows(
    outcome: PeriodValues, model: CrossoverModel, weights: Weights, robust: bool | str, level: float
) -> pd.DataFrame:
    fit, errors = outcome.fit(model), outcome.errors(model, robust)
    # The weights sum to zero, so the control's own is implied by the others.
    first_rows = np.array([rows[0, 1:] for rows in weights.values()])
    table = fit.contrast(first_rows, errors).table(level, outcome.scale != "difference")
    table.index = pd.Index(weights, name="contrast")
    for name, rows in weights.items():
        if len(rows) > 1:
            table.loc[name] = np.nan
            table.loc[name, "p_value"] = fit.joint_p_value(rows[:, 1:], errors)
    return table.assign(adjusted_p_value=holm(table["p_value"].to_numpy()))


def _check_estimable(table: pd.DataFrame, model: CrossoverModel) -> None:
    # An arm without any event has a ratio of 0 or infinity, which is a result and no fault.
    lost = table.index[table["p_value"].isna() & ~table["estimate"].isin([0, np.inf])]
    if len(lost):
        others = "the term for carryover" if model.carried else "covariates"
        raise ValueError(
            f"This design cannot estimate the contrast {listing(lost)} with a standard error, "
            f"adjusted for {listing(model.adjusted_for) or 'the mean'}: too few subjects connect "
            f"its arms. Leave out the contrast, or {others}."
        )


def _conclusion(details: ContrastDetails) -> str:
    sentences, several, level = [], len(details.table) > 1, percent(details.estimand.level)
    for row in details.table.to_dict("records"):
        evidence = f"{'adjusted ' * several}{p_text(row['adjusted_p_value'], details.alpha)}"
        sentence = f"The test of {row['contrast']} gives {evidence}"
        if not np.isnan(row["estimate"]):
            sizes = row["estimate"], row["lower"], row["upper"]
            estimate, interval = with_interval(*sizes, ratios=details.estimand.ratios)
            sentence = (
                f"For {row['contrast']}, the {details.scale} is {estimate} ({level} confidence "
                f"interval {interval or 'not available'}; {evidence})"
            )
        if not np.isnan(p_value := row["adjusted_curve_p_value"]):
            sentence += (
                f", and along the curve {'adjusted ' * several}{p_text(p_value, details.alpha)}"
            )
        sentences.append(f"{sentence}.")
    return " ".join([*sentences, "These p-values are approximate."])
