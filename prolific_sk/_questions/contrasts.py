"""ContrastTest: comparisons of the arms that were planned in advance."""

import ast
import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Real
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import clone

from prolific_sk._base import Estimand, ModelTest, Result
from prolific_sk._crossover.least_squares import FAMILIES
from prolific_sk._crossover.model import CrossoverModel, on_days
from prolific_sk._engine.permutation import holm
from prolific_sk._formatting import joined, listing, nearest, option, p_text, percent, with_interval
from prolific_sk._notes import Note, collect, emit, naming
from prolific_sk._parameters import (
    RandomState,
    check_alpha,
    check_choice,
    check_count,
)
from prolific_sk._questions.bin_inference import CurveContrasts, CurveSettings
from prolific_sk._questions.bins import Edges, check_bins
from prolific_sk._questions.period_values import PeriodValues, error_sentence, pooling_notes
from prolific_sk._questions.primary import design_notes
from prolific_sk._questions.summary import SummaryTest
from prolific_sk._trial.baseline import in_window, on_grid
from prolific_sk._trial.checked import CheckedData, Observations
from prolific_sk._trial.columns import Covariates, arm_name, read_labels
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import GridInput, Window, check_pair, label_number

# From an expression such as ``(B + C) / 2 - A`` to a weight for each arm.
#
# The arms' names are first replaced by plain ones, as they may hold spaces, hyphens and digits.
# Python's parser then gives the syntax tree. Nothing in it is ever evaluated as Python.

_LONGEST = 2000
_NUMBER = r"\d+\.?\d*|\.\d+"
_SYNTAX = "Write sums and differences of arms, times or divided by numbers, like (B + C) / 2 - A."


def read_weights(contrast: str | Mapping[Hashable, float], arms: Sequence[Hashable]) -> np.ndarray:
    """From an expression, or from weights by arm. They must sum to zero."""
    names = list(map(arm_name, arms))
    weights = _parse(contrast, names) if isinstance(contrast, str) else _given(contrast, names)
    size = np.abs(weights).sum()
    if size == 0:
        raise ValueError("All its weights are 0, so it compares nothing.")
    if abs(weights.sum()) > 1e-9 * size:
        raise ValueError(
            f"Its weights ({weight_words(weights, names)}) sum to {weights.sum():.6g}, but they "
            "must sum to zero. To average arms, divide their sum, as in (B + C) / 2 - A."
        )
    return weights


def weight_words(weights: np.ndarray, names: Sequence[Hashable]) -> str:
    """``-1 for A, +0.5 for B, +0.5 for C``."""
    pairs = zip(weights, map(arm_name, names))
    return ", ".join(f"{weight:+.4g} for {name}" for weight, name in pairs if weight)


def _given(contrast: Mapping[Hashable, float], names: list[str]) -> np.ndarray:
    weights = np.zeros(len(names))
    for arm, weight in contrast.items():
        if not (isinstance(weight, Real) and np.isfinite(float(weight))):
            raise ValueError(f"The weight of {arm!r} must be a number, not {weight!r}.")
        weights[_place(arm_name(arm), names)] += weight
    return weights


def _place(name: str, names: list[str]) -> int:
    if name not in names:
        raise _unknown_arm(name, names)
    return names.index(name)


def _unknown_arm(name: str, names: list[str]) -> ValueError:
    meant = [known for known in names if known.lower() == nearest(name, map(str.lower, names))]
    hint = f" Did you mean {meant[0]!r}?" if len(meant) == 1 else ""
    return ValueError(f"There is no arm {name!r}. The arms are {listing(names, 30)}.{hint}")


def _parse(text: str, names: list[str]) -> np.ndarray:
    if len(text) > _LONGEST:
        raise ValueError(f"It has more than {_LONGEST:,} characters. Give the weights as a dict.")
    try:
        weights = _weights(ast.parse(_plain(text, names), mode="eval").body, names)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(_SYNTAX) from None
    if isinstance(weights, float):
        raise ValueError(f"It names no arm. The arms are {listing(names, 30)}.")
    return weights


def _plain(text: str, names: list[str]) -> str:
    """The expression with ``arm0``, ``arm1`` and so on. The longest name that fits is taken."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    token = re.compile(
        rf"""\s*(?:(?P<quote>["'`])(?P<quoted>.*?)(?P=quote)|(?P<arm>{known})(?![\w.])"""
        rf"""|(?P<number>{_NUMBER})(?=\s*(?:[-−+*/()]|$))|(?P<sign>[-−+*/()])"""
        r"""|(?P<other>[^-−+*/()]+))"""
    )
    words: list[str] = []
    for match in token.finditer(text.strip()):
        word = match[match.lastgroup or 0].strip()
        # A number that is also an arm's name is a multiplier only after / or before *.
        multiplies = words[-1:] == ["/"] or text.strip()[match.end() :].lstrip().startswith("*")
        is_number = match["quote"] is None and label_number(word) is not None
        if match["sign"]:
            words.append(word.replace("−", "-"))
        elif is_number and (multiplies or arm_name(word) not in names):
            words.append(repr(float(word)))
        else:
            words.append(f"arm{_place(arm_name(word), names)}")
    return " ".join(words)


def _weights(node: ast.expr, names: list[str]) -> np.ndarray | float:
    """The weights of a part that has arms, or the value of one that has only numbers."""
    match node:
        case ast.Name(id=name):
            return np.eye(len(names))[int(name.removeprefix("arm"))]
        case ast.Constant(value=float(value)):
            return value
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _weights(operand, names) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
        case ast.BinOp(left=first, op=operator, right=second):
            left, right = _weights(first, names), _weights(second, names)
            left_is_number, right_is_number = isinstance(left, float), isinstance(right, float)
            if isinstance(operator, ast.Add | ast.Sub):
                if left_is_number != right_is_number:
                    raise _unknown_arm(f"{left if left_is_number else right:g}", names)
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and (left_is_number or right_is_number):
                return left * right
            if isinstance(operator, ast.Div) and right_is_number and right != 0:
                return left / right
    raise ValueError(_SYNTAX)


# The main effects and interactions of a factorial trial, as contrasts of its arms.


def factorial_weights(
    trial: Trial, columns: dict[Hashable, pd.Series]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """By effect: its rows of weights on the arms, and what they compare in words.

    ``columns`` has each factor's level for every curve. The control's level is the reference.
    """
    levels, codes = zip(*(_levels_of_arms(trial, name, column) for name, column in columns.items()))
    _check_crossed(trial, list(columns), levels, codes)
    weights, words = {}, {}
    for size in range(1, len(columns) + 1):
        for chosen in itertools.combinations(range(len(columns)), size):
            name = ":".join(str(list(columns)[factor]) for factor in chosen)
            parts = [
                _factor_rows(len(levels[factor]), factor in chosen)[:, codes[factor]]
                for factor in range(len(columns))
            ]
            weights[name] = reduce(_products, parts)
            words[name] = ""
            if len(weights[name]) == 1:
                changes = [f"{levels[factor][1]} - {levels[factor][0]}" for factor in chosen]
                words[name] = changes[0] if size == 1 else " × ".join(f"({c})" for c in changes)
    return weights, words


def _factor_rows(n_levels: int, compared: bool) -> np.ndarray:
    """Rows of weights on a factor's levels: their mean, their difference, or each less the mean."""
    if not compared:
        return np.full((1, n_levels), 1 / n_levels)
    return np.array([[-1.0, 1.0]]) if n_levels == 2 else np.eye(n_levels) - 1 / n_levels


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, None] * second).reshape(-1, first.shape[1])


def _levels_of_arms(
    trial: Trial, name: Hashable, column: pd.Series
) -> tuple[list[str], np.ndarray]:
    """The levels, the control's first, and each arm's. A washout may have no level."""
    known = column.notna().to_numpy()
    codes, labels = read_labels(column[known])
    has_level = np.zeros((len(trial.arms), len(labels)), dtype=bool)
    has_level[trial.arm[known], codes] = True
    for arm, found in zip(trial.given_names, has_level):
        if found.sum() != 1:
            levels = listing(label for label, present in zip(labels, found) if present)
            raise ValueError(
                f"The factors do not match the arms: arm {arm!r} has "
                f"{f'the levels {levels}' if levels else 'no level'} of {name!r}. Each arm needs "
                "one level of each factor."
            )
    of_arms = has_level.argmax(axis=1)
    order = sorted(range(len(labels)), key=lambda code: code != of_arms[0])
    if len(order) == 1:
        raise ValueError(f"The factor {name!r} has only the level {labels[0]!r}. Leave it out.")
    return [arm_name(labels[code]) for code in order], np.argsort(order)[of_arms]


def _check_crossed(
    trial: Trial, names: list[Hashable], levels: Sequence[list[str]], codes: Sequence[np.ndarray]
) -> None:
    """Raise unless every combination of levels is exactly one arm."""
    of_arms = list(zip(*codes))
    for combination in itertools.product(*(range(len(labels)) for labels in levels)):
        arms = [arm for arm, own in zip(trial.given_names, of_arms) if own == combination]
        if len(arms) != 1:
            words = joined(f"{n} {labels[c]}" for n, labels, c in zip(names, levels, combination))
            problem = f"the arms {listing(arms)} all have" if arms else "no arm has"
            raise ValueError(
                f"The factors do not match the arms: {problem} {words}. Name factors whose "
                "combinations are the arms, or write each comparison with "
                f"{option('contrasts=', '--contrast')}."
            )


# What ``ContrastTest`` and ``SubgroupTest`` share: the summary, the model, and the curves.

Details = TypeVar("Details")

# The settings that a ``summary`` can also have. This test's own take their place.
_SHARED = {"window": None, "channel": None, "grid": None, "carryover": False}


class ContrastBase(ModelTest[Details]):
    summary: SummaryTest | None
    family: str
    bins: str | Edges
    n_resamples: int
    window: Window
    channel: Hashable
    grid: GridInput
    carryover: bool
    verbose: int
    _default_parts = {"summary": SummaryTest}

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        check_choice("family", self.family, ("gaussian", *FAMILIES))
        check_bins(self.bins)
        check_alpha(self.alpha)
        check_count("n_resamples", self.n_resamples)
        check_pair("window", self.window, "(0, 12) or ('08:00', '20:00')")
        check_choice("carryover", self.carryover, (True, False))
        if self.summary is None:
            return
        if not isinstance(self.summary, SummaryTest):
            raise ValueError(
                f"summary must be a test like SummaryTest('area'), not {self.summary!r}."
            )
        self.summary.check_params()

    def full_summary(self) -> SummaryTest:
        """A copy of ``summary``, or of the default one, with this test's settings."""
        own = {name: getattr(self, name) for name in _SHARED}
        given = {name: value for name, value in own.items() if value is not _SHARED[name]}
        return clone(self.summary or SummaryTest()).set_params(alpha=self.alpha, **given)

    def _take_columns(
        self, data: CheckedData, names: list[Hashable]
    ) -> tuple[CheckedData, dict[Hashable, pd.Series]]:
        """These columns of the design, in its own order of rows. They are then no covariates."""
        trial = data.trial
        if absent := [name for name in names if name not in trial.covariates]:
            others = f" Its further columns are {listing(trial.covariates, 20)}."
            raise ValueError(
                f"The design has no column {listing(absent)}.{others * bool(trial.covariates)}"
            )
        kept = {name: column for name, column in trial.covariates.items() if name not in names}
        with collect(silent=True):  # the data without these columns will give the notes
            rows = data.outcome(self.full_summary().channel, self.full_summary().grid).trial
        columns = {name: rows.covariates[name].rename(name) for name in names}
        return data.with_trial(replace(trial, covariates=kept)), columns

    def _read(self, checked: CheckedData) -> tuple[PeriodValues, Observations, Estimand]:
        """Each period's number, the curves in the window, and what the number is."""
        asked = self.full_summary()
        data = checked.outcome(asked.channel, asked.grid, asked.carryover)
        part = CheckedData(
            checked.design[data.used], data.trial, {None: data.curves.select(data.used)}
        )
        part = on_grid(part, data.grid)
        if self.summary is None:
            curves = in_window(part, asked.window).observations()
            grid, outcome = curves.grid, PeriodValues.of_whole_curves(curves, self.family)
        else:
            grid, outcome = asked.period_values(data)
            part = part.with_trial(outcome.trial)
            with collect(silent=True):  # the summary has given the notes on the window
                part = in_window(part, asked.window)
                curves = part.select(
                    part.trial.unsort(on_days(part.trial, asked.days))
                ).observations()
        estimand = Estimand(
            outcome.name if self.summary is None else asked.named().name,
            grid,
            1 - self.alpha,
            (),
            channel=asked.channel,
            days=asked.days_used(outcome.trial, outcome.used),
            per=asked.divisor,
            ratios=outcome.scale != "difference",
            keeps_unit=asked.per is None and asked.named().keeps_unit,
        )
        return outcome, curves, estimand

    def _along(self, curves: Observations, model: CrossoverModel) -> CurveContrasts:
        progress = "Flipping signs" if self.verbose else None
        settings = CurveSettings(
            self.family, self.bins, self.alpha, self.n_resamples, self.seed_, progress
        )
        return CurveContrasts(curves, model, settings)


def model_words(outcome: PeriodValues, estimand: Estimand, terms: str) -> str:
    """``a linear model of the area, with fixed effects of ...``."""
    kind = {"poisson": "Poisson", "binomial": "logistic"}.get(getattr(outcome.family, "name", ""))
    what = f"logarithm of the {outcome.name}" if outcome.log else outcome.name
    return (
        f"Estimates and their {percent(estimand.level)} confidence intervals came from a "
        f"{kind or 'linear'} model of the {what}, with fixed effects of "
        f"{joined([*estimand.adjusted_for, terms])}."
    )


def refuse_margin(summary: SummaryTest | None) -> None:
    if summary is not None and (summary.margin is not None or summary.alternative != "two-sided"):
        settings = option("margin and alternative", "--margin and --alternative")
        raise ValueError(f"A contrast is tested two-sided against no effect. Leave out {settings}.")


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
