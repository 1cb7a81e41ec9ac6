"""SubgroupTest: does the effect differ between the levels of a subject's characteristic?"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk._base import Estimand, Result
from prolific_sk._crossover.least_squares import clustered_variances
from prolific_sk._crossover.model import CrossoverModel
from prolific_sk._engine.permutation import bonferroni
from prolific_sk._formatting import counted, joined, listing, p_text
from prolific_sk._notes import Note, collect, tell
from prolific_sk._parameters import RandomState
from prolific_sk._questions.bins import Edges
from prolific_sk._questions.contrasts import ContrastBase, model_words
from prolific_sk._questions.period_values import PeriodValues, error_sentence
from prolific_sk._questions.summary import SummaryTest
from prolific_sk._trial.checked import CheckedData, Observations
from prolific_sk._trial.columns import Covariates, arm_name, read_labels
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import GridInput, Window

# A level's variance must be estimated from its own subjects. With fewer, no test keeps its level.
LEAST_SUBJECTS = 5
_MOST_LEVELS = 12
_CURVE_METHODS = (
    " Along the curve, the interaction was tested by the largest studentised statistic of all "
    "bins, with the signs of the subjects' scores flipped at random."
)


@dataclass(frozen=True)
class SubgroupDetails:
    """``why_not`` says why there is no test of the interaction, and is empty if there is one."""

    column: str
    estimand: Estimand
    scale: str
    alpha: float
    table: pd.DataFrame
    by_position: pd.DataFrame
    p_value: float
    curve_p_value: float
    why_not: str
    methods: str
    n_subjects: int
    n_curves: int


class SubgroupTest(ContrastBase[SubgroupDetails]):
    """Estimate the effect in each level of a characteristic, and test treatment by subgroup.

    Subgroups are not randomised and their noise differs, so every test and interval here is
    approximate, and allows each subject a variance of its own. A level has an estimate and an
    interval, but no p-value: an effect that is significant in only one level is no interaction.

    Parameters
    ----------
    column : column name
        A categorical column of the design that is fixed for each subject. The tests need at least
        five subjects on each arm in each level.
    summary : SummaryTest, optional
        Says which number to take from each curve. By default it is the mean over time.
    family : {"gaussian", "poisson", "binomial"}, default="gaussian"
        For counts and 0/1 curves, the question is whether the ratio or odds ratio is the same in
        all levels. With a ``summary``, this concerns only the test along the curve.
    bins : "auto" or list of edges, default="auto"
        As for ``PointwiseTest``.
    alpha : float, default=0.05
    n_resamples : int, default=9999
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
        A row for each active ``arm`` and ``level`` of the ``subgroup``: ``n_subjects`` who had the
        arm, ``estimate``, ``lower``, ``upper``, and the arm's ``interaction_p_value``.
    p_value_, reject_ : float and bool
        The test of treatment by subgroup for the summary, adjusted for the number of arms. It is
        NaN if a level has too few subjects.
    curve_p_value_ : float
        The same anywhere along the curve.
    by_position_ : DataFrame
        For each ``arm`` and ``level``, the estimates and intervals of ``PointwiseTest.table_``.
    result_, notes_, seed_, n_subjects_, n_curves_

    Examples
    --------
    >>> from prolific_sk import SubgroupTest, make_crossover
    >>> curves, design = make_crossover(24, sequences=["AB", "BA"], n_points=12, random_state=0)
    >>> design["sex"] = design["subject"].map(lambda subject: "F" if subject <= 12 else "M")
    >>> curves[(design["sex"] == "F") & (design["treatment"] == 1)] += 2
    >>> test = SubgroupTest("sex", random_state=0).fit(curves, design)
    >>> test.table_["level"].tolist(), test.p_value_ < 0.05
    (['F', 'M'], True)
    """

    def __init__(
        self,
        column: Hashable,
        *,
        summary: SummaryTest | None = None,
        family: str = "gaussian",
        bins: str | Edges = "auto",
        alpha: float = 0.05,
        n_resamples: int = 9999,
        window: Window = None,
        carryover: bool = False,
        channel: Hashable = None,
        grid: GridInput = None,
        covariates: Covariates = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.column = column
        self.summary = summary
        self.family = family
        self.bins = bins
        self.alpha = alpha
        self.n_resamples = n_resamples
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
        if not isinstance(self.column, Hashable):
            raise ValueError(f"column must name one column of the design, not {self.column!r}.")

    def _fit(self, data: CheckedData) -> tuple[SubgroupDetails, list[Note]]:
        data, columns = self._take_columns(data, [self.column])
        outcome, curves, estimand = self._read(data)
        trial, carryover = outcome.trial, self.full_summary().carryover
        level, labels = _levels_of_subjects(trial, columns[self.column])
        model = outcome.model(carryover)
        estimand = replace(estimand, adjusted_for=model.adjusted_for)
        table, why_not = self._summary_rows(outcome, _by_level(model, level), labels, estimand)
        if why_not:
            tell(
                "subgroup-too-small", f"There is no test of treatment by {self.column}: {why_not}."
            )

        curve_p_value, by_position = np.nan, pd.DataFrame()
        if len(curves.grid) > 1:
            level = pd.Series(level, trial.subjects).loc[curves.trial.subjects].to_numpy()
            curve_p_value, by_position = self._curve_rows(curves, level, table, carryover)
        methods = (
            f"{model_words(outcome, estimand, f'treatment in each level of {self.column}')}"
            f"{error_sentence(clustered_variances)}{_CURVE_METHODS * (len(curves.grid) > 1)} This "
            "analysis of subgroups was secondary, and its tests are approximate."
        )
        details = SubgroupDetails(
            column=str(self.column),
            estimand=estimand,
            scale=outcome.scale,
            alpha=self.alpha,
            table=table,
            by_position=by_position,
            p_value=float(bonferroni(table["interaction_p_value"].to_numpy()[:: len(labels)])),
            curve_p_value=np.nan if why_not else curve_p_value,
            why_not=why_not,
            methods=methods,
            n_subjects=len(np.unique(trial.subject[outcome.used])),
            n_curves=int(outcome.used.sum()),
        )
        return details, []

    def _summary_rows(
        self, outcome: PeriodValues, model: CrossoverModel, labels: list[str], estimand: Estimand
    ) -> tuple[pd.DataFrame, str]:
        """The table, and the reason that it has no test."""
        arms, fit = outcome.trial.given_names[1:], outcome.fit(model)
        effects = fit.contrast(model.arm_weights, clustered_variances)
        informs = outcome.present & (outcome.present.sum(axis=1, keepdims=True) > model.within)
        table = pd.DataFrame(
            {
                "subgroup": str(self.column),
                "arm": pd.Index(arms).repeat(len(labels)),
                "level": labels * len(arms),
                "n_subjects": (model.arms * informs[..., None]).any(axis=1).sum(axis=0),
                **effects.table(estimand.level, estimand.ratios)[["estimate", "lower", "upper"]],
                "interaction_p_value": np.nan,
            }
        )
        smallest = table.loc[table["n_subjects"].idxmin()]
        if smallest["n_subjects"] < LEAST_SUBJECTS:
            on_arm = f" on {arm_name(smallest['arm'])}" if len(arms) > 1 else ""
            return table, (
                f"the level {smallest['level']!r} has {counted(smallest['n_subjects'], 'subject')}"
                f"{on_arm}, and at least {LEAST_SUBJECTS} are needed"
            )
        by_arm = _interactions(len(arms), len(labels))
        p_values = [fit.joint_p_value(rows, clustered_variances) for rows in by_arm]
        if np.isnan(p_values).any():
            return table, "the effect or its standard error cannot be estimated in every level"
        return table.assign(interaction_p_value=np.repeat(p_values, len(labels))), ""

    def _curve_rows(
        self, curves: Observations, level: np.ndarray, table: pd.DataFrame, carryover: bool
    ) -> tuple[float, pd.DataFrame]:
        n_levels = table["level"].nunique()
        with collect(silent=True):  # the summary's model has given the notes on the design
            model = CrossoverModel.of(curves.trial, carryover=carryover)
        model = _by_level(model, level, n_levels)
        along = self._along(curves, model)
        interactions = np.vstack(_interactions(len(table) // n_levels, n_levels))
        keys = table[["arm", "level"]].itertuples(index=False, name=None)
        tables = along.tables(dict(zip(keys, along.effects(model.arm_weights))))
        by_position = pd.concat(tables, names=["arm", "level"]).reset_index([0, 1])
        by_position = by_position.drop(columns=["p_value", "adjusted_p_value"])
        return along.p_value(along.effects(interactions)), by_position.reset_index(drop=True)

    @property
    def result_(self) -> Result:
        """All that the test found, as one frozen record."""
        details = self._fitted
        return Result(
            question="subgroups",
            p_value=details.p_value,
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
            values={"curve_p_value": details.curve_p_value},
            details=details,
        )

    @property
    def table_(self) -> pd.DataFrame:
        return self._fitted.table.copy()

    @property
    def by_position_(self) -> pd.DataFrame:
        return self._fitted.by_position.copy()

    @property
    def curve_p_value_(self) -> float:
        return self._fitted.curve_p_value


def _levels_of_subjects(trial: Trial, column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each subject's level, which may be recorded in only some of its rows, and the labels."""
    known = column.notna().to_numpy()
    codes, labels = read_labels(column[known])
    has_level = np.zeros((trial.n_subjects, len(labels)), dtype=bool)
    has_level[trial.subject[known], codes] = True
    n_found = has_level.sum(axis=1)
    if (n_found > 1).any():
        raise ValueError(
            f"The subgroup {column.name!r} changes within subjects "
            f"{trial.name_subjects(np.flatnonzero(n_found > 1))}. It must be fixed for each "
            "subject, and known before the first treatment."
        )
    if (n_found == 0).any():
        raise ValueError(
            f"The subgroup {column.name!r} is missing for subjects "
            f"{trial.name_subjects(np.flatnonzero(n_found == 0))}. Fill it in, or give them a "
            "level of their own, such as 'unknown'."
        )
    if not 2 <= len(labels) <= _MOST_LEVELS:
        remedy = "Leave it out." if len(labels) < 2 else "Group its values in a new column."
        raise ValueError(
            f"The subgroup {column.name!r} must have 2 to {_MOST_LEVELS} levels, but it has "
            f"{counted(len(labels), 'level')}: {listing(labels)}. {remedy}"
        )
    return has_level.argmax(axis=1), list(map(arm_name, labels))


def _by_level(model: CrossoverModel, level: np.ndarray, n_levels: int = 0) -> CrossoverModel:
    """With a column for each arm in each level. Parallel groups also need each level's mean."""
    inside = level[:, None, None] == np.arange(max(n_levels, level.max() + 1))
    arms = (model.arms[..., None] * inside[:, :, None]).reshape(*model.arms.shape[:2], -1)
    means = np.broadcast_to(inside, (*arms.shape[:2], inside.shape[2])) * (not model.within)
    # The levels' means go beside carryover, among the effects that no contrast has weights on.
    return replace(model, arms=arms, carryover=np.concatenate([model.carryover, means], axis=2))


def _interactions(n_arms: int, n_levels: int) -> list[np.ndarray]:
    """For each arm, the contrasts that are 0 if its effect is the same in all levels."""
    rows = np.array([[-1.0, 1.0]]) if n_levels == 2 else np.eye(n_levels) - 1 / n_levels
    return [np.kron(arm[None], rows) for arm in np.eye(n_arms)]


def interaction_words(details: SubgroupDetails) -> str:
    """``no evidence that the effect differs by sex (p = 0.3; along the curve, p = 0.6)``."""
    if details.why_not:
        return f"no test, as {details.why_not}"
    claim, alpha = f"the effect differs by {details.column}", details.alpha
    verdict = claim if details.p_value <= alpha else f"no evidence that {claim}"
    verdict += f" ({p_text(details.p_value, alpha)})"
    if np.isnan(details.curve_p_value):
        return verdict
    found = "it differs somewhere" if details.curve_p_value <= alpha else "no evidence"
    return f"{verdict}; along the curve, {found} ({p_text(details.curve_p_value, alpha)})"


def _conclusion(details: SubgroupDetails) -> str:
    levels = joined(details.table["level"].unique())
    return (
        f"The levels {levels} of {details.column} were compared: {interaction_words(details)}. "
        "This analysis is secondary and approximate."
    )
