"""Pipelines and searches: folds by subject, and one exact p-value for many settings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import BaseCrossValidator, ParameterGrid
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from prolific_sk._activity import ActivityProfile, ActivityViews
from prolific_sk._base import Result, TrialTest
from prolific_sk._formatting import counted, joined, option
from prolific_sk._method.prolific import PROLIFICTest
from prolific_sk._method.results import pool_tests
from prolific_sk._notes import collect
from prolific_sk._parallel import once, sharing
from prolific_sk._parameters import (
    SHARED_PARAMETERS,
    RandomState,
    check_count,
    check_share,
    draw_seed,
)
from prolific_sk._trial.checked import VIEW, CheckedData, check_data, join_channels
from prolific_sk._trial.columns import as_pandas, read_labels
from prolific_sk._trial.curves import CurveInput, Curves, column_labels

# Taking apart a test or a Pipeline that ends in one, and feeding its steps.

_OF_THE_ASSIGNMENT = ("treatment", "carryover", "sequence")


@dataclass(frozen=True)
class Steps:
    """Unfitted copies of a Pipeline's transformers, if there are any, and of the test."""

    transformers: Pipeline | None
    test: TrialTest
    name: str = "test"

    def transform(self, data: CheckedData) -> CheckedData:
        """Fit the transformers to these rows, and to no others.

        For a permutation test they get the design without the arms, so that they cannot use them.
        """
        if self.transformers is None:
            return data
        takes_checked = type(self.transformers[0]) in (ActivityViews, ActivityProfile)
        X = data.channels[None] if takes_checked and not data.has_channels else as_given(data)
        design = data.design
        if self.setting("null") in (None, "randomization"):
            design = design.drop(columns=list(_OF_THE_ASSIGNMENT), errors="ignore")
            if any(
                k.endswith("__blind") and not v for k, v in self.transformers.get_params().items()
            ):
                raise ValueError(
                    "With blind=False a step depends on the treatment, so a permutation test "
                    "after it would not be exact. Use blind=True."
                )
        return data.with_curves(self.transformers.fit_transform(X, design))

    def offer(self, **params: object) -> None:
        """Set these parameters on the test, and ignore any that it does not have."""
        known = self.test.get_params(deep=False)
        self.test.set_params(**{name: value for name, value in params.items() if name in known})

    def setting(self, name: str) -> object:
        return self.test.get_params(deep=False).get(name)

    def whole(self) -> Pipeline | TrialTest:
        if self.transformers is None:
            return self.test
        return Pipeline([*self.transformers.steps, (self.name, self.test)])


def split_steps(given: object, **params: object) -> Steps:
    """A copy, with these parameters, of None, a test, or a Pipeline that ends in one."""
    given = PROLIFICTest() if given is None else given
    is_pipeline = isinstance(given, Pipeline)
    test = given[-1] if isinstance(given, Pipeline) else given
    if not isinstance(test, TrialTest) or "test" in test.get_params(False):
        raise ValueError(
            "test must be a test of the treatment, such as PROLIFICTest() or SummaryTest(), or a "
            f"Pipeline that ends in one, not {given!r}."
        )
    copy = clone(given).set_params(**clone(params, safe=False))
    if not is_pipeline:
        return Steps(None, copy)
    return Steps(copy[:-1] if len(copy) > 1 else None, copy[-1], copy.steps[-1][0])


def as_given(data: CheckedData) -> np.ndarray | pd.DataFrame:
    """Checked curves as the array or table that any transformer takes."""
    tables = {name: _table(curves, data.design.index) for name, curves in data.channels.items()}
    labelled = any(c.labels is not None or c.positions is not None for c in data.channels.values())
    if not data.has_channels:
        return tables[None] if labelled else data.channels[None].values
    if not labelled:
        return np.stack([curves.values for curves in data.channels.values()], axis=1)
    return join_channels(tables, VIEW if data.has_views else "channel")


def _table(curves: Curves, index: pd.Index) -> pd.DataFrame:
    grid = curves.positions
    is_placed = grid is not None and (curves.labels is None or grid.names is not None)
    labels = column_labels(curves.grid()) if is_placed else curves.labels
    return pd.DataFrame(curves.values, index, labels, copy=False)


# Cross-validation by subject.


class SubjectKFold(BaseCrossValidator):
    """K folds that keep each subject's curves together. It reads only ``subject``, from ``y``.

    Parameters
    ----------
    n_splits : int, default=5
    random_state : int, default=0
        Subjects are assigned to folds at random, since ids often follow the randomised groups.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from prolific_sk import PROLIFICTest, SubjectKFold, make_crossover
    >>> curves, design = make_crossover(n_subjects=20, random_state=0)
    >>> search = GridSearchCV(PROLIFICTest(), {"fpca__pve": [0.5, 0.9]}, cv=SubjectKFold())
    >>> search.fit(curves, design).best_params_
    {'fpca__pve': 0.9}
    """

    def __init__(self, n_splits: int = 5, *, random_state: RandomState = 0) -> None:
        check_count("n_splits", n_splits, least=2)
        self.n_splits = n_splits
        self.random_state = random_state

    def get_n_splits(self, X: object = None, y: object = None, groups: object = None) -> int:
        """The number of folds."""
        return self.n_splits

    def split(
        self, X: object, y: object = None, groups: object = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the training and the held-out rows of each fold.

        Parameters
        ----------
        X, y
            The design is ``y``, or ``X`` as for ``SmoothMixedModel``.
        groups
            Ignored.
        """
        tables = map(as_pandas, (y, X))
        design = next((t for t in tables if isinstance(t, pd.DataFrame) and "subject" in t), None)
        if design is None:
            raise ValueError("SubjectKFold needs the design as y, with its 'subject' column.")
        subject, labels = read_labels(design["subject"])
        if len(labels) < self.n_splits:
            raise ValueError(f"{len(labels)} subjects cannot fill n_splits={self.n_splits} folds.")
        rng = np.random.default_rng(draw_seed(self.random_state))
        fold = (rng.permutation(len(labels)) % self.n_splits)[subject]
        for held_out in range(self.n_splits):
            yield np.flatnonzero(fold != held_out), np.flatnonzero(fold == held_out)


# PermutationSearch: try several settings, and pay for it with one exact p-value.

ParamGrid: TypeAlias = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Sequence[Any]]]

_OF_THE_QUESTION = ("alpha", "compare", "doses", "carryover", "covariates", "null")


class PermutationSearch(TrialTest):
    """Run a test with each of several settings, and give one exact p-value for all of them.

    Every setting gets the same assignments. Their p-values are pooled by the sum of 1/p, and this
    sum is ranked among the assignments. There is no ``best_estimator_``, because the p-value of a
    setting that was chosen for being small is not valid.

    Parameters
    ----------
    estimator : PROLIFICTest, or a Pipeline that ends in one
    param_grid : dict of lists, or list of these
        As for ``GridSearchCV``. It may cover a Pipeline's earlier steps, which get the design
        without the arms. It may not change the question, as ``alpha`` or ``compare`` would.
    alpha : float, default=0.05
    n_resamples : int, default=9999
    n_jobs : int, optional
    random_state : int, optional
    verbose : int, default=0
        These five are used in place of the estimator's own.

    Attributes
    ----------
    global_p_value_ : float
    reject_, exact_ : bool
    results_ : DataFrame
        A row for each setting, with a ``param_`` column for each parameter. ``p_value`` is what
        that setting gives alone. ``adjusted_p_value`` allows for the others, by Westfall and
        Young's step-down, and is never below ``global_p_value_``.
    best_params_ : dict
        The setting with the smallest p-value.
    contrasts_, comparisons_, channels_ : DataFrame
        As for ``PROLIFICTest``. Their p-values allow for the search.
    parameters_ : DataFrame
        The settings as text.
    pooled_ : PROLIFICTest
        The first setting's test, with the search's p-values for the arms and the channels.
    result_ : Result
    notes_ : list of str
    seed_ : int

    Examples
    --------
    >>> from prolific_sk import PermutationSearch, PROLIFICTest, make_crossover
    >>> curves, design = make_crossover(20, effect=0.1, random_state=0)
    >>> grid = {"fpca__pve": [0.5, 0.99], "model__n_knots": [2, 15]}
    >>> search = PermutationSearch(PROLIFICTest(), grid, n_resamples=999, random_state=0)
    >>> search.fit(curves, design).reject_
    True
    >>> search.results_.columns.tolist()
    ['param_fpca__pve', 'param_model__n_knots', 'p_value', 'adjusted_p_value']
    """

    def __init__(
        self,
        estimator: BaseEstimator,
        param_grid: ParamGrid,
        *,
        alpha: float = 0.05,
        n_resamples: int = 9999,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.alpha = alpha
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: CurveInput | CheckedData, y: pd.DataFrame | None = None) -> Self:
        """Run the test with every setting.

        Parameters
        ----------
        X : array or DataFrame
            The curves, as ``estimator`` takes them.
        y : DataFrame
            The design, one row per curve.

        Returns
        -------
        self
        """
        self.__dict__.pop("pooled_", None)  # a failed refit must not leave the old result
        settings, seed = self._settings(), draw_seed(self.random_state)
        tests = []
        with collect(), sharing():
            data = check_data(X, y, self)
            for params, steps in tqdm(settings, desc="Settings", disable=not self.verbose):
                steps.offer(random_state=seed)
                earlier = [p for p in params.items() if not p[0].startswith(f"{steps.name}__")]
                key = [part for item in earlier for part in item] if steps.transformers else []
                tests.append(steps.test.fit(once(partial(steps.transform, data), "steps", *key)))
            pooled, by_setting = pool_tests(tests)
        self._params = [params for params, _ in settings]
        self.results_ = _parameter_table(self._params).assign(
            p_value=by_setting.channel_p_values,
            adjusted_p_value=by_setting.channel_adjusted_p_values,
        )
        self.best_params_ = self._params[int(np.argmin(by_setting.channel_p_values))]
        self.seed_, self.exact_, self.notes_ = seed, pooled.exact_, pooled.notes_
        self.n_subjects_, self.n_curves_ = pooled.n_subjects_, pooled.n_curves_
        self.pooled_ = pooled
        return self

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter or a setting is not valid. ``fit`` does this too."""
        self._settings()

    @property
    def result_(self) -> Result:
        """All that the search found, as one frozen record."""
        result = self._fitted.result_
        methods = f"{result.methods} {self.describe()}"
        return replace(result, methods=methods, tables={**result.tables, "search": self.results_})

    def describe(self) -> str:
        """The sentences that the search adds to the methods of its first setting."""
        values = {name: _distinct(column) for name, column in self.parameters_.items()}
        tried = joined(f"{name} ({', '.join(own)})" for name, own in values.items())
        return (
            f"That was the first of {counted(len(self.results_), 'setting')} of {tried}, "
            "which were run over the same assignments. Their p-values "
            "were pooled by the sum of their reciprocals, and this sum was ranked among the "
            "assignments, so that the p-value allows for the search."
        )

    @property
    def parameters_(self) -> pd.DataFrame:
        """The settings as text, with a column for each parameter."""
        check_is_fitted(self)
        table = _parameter_table(self._params, absent="as given")
        return table.map(str).rename(columns=lambda name: name.removeprefix("param_"))

    @property
    def global_p_value_(self) -> float:
        """The p-value for any effect of treatment, over all the settings."""
        return self._fitted.global_p_value_

    @property
    def contrasts_(self) -> pd.DataFrame:
        return self._fitted.contrasts_

    @property
    def comparisons_(self) -> pd.DataFrame:
        return self._fitted.comparisons_

    @property
    def channels_(self) -> pd.DataFrame:
        return self._fitted.channels_

    @property
    def _fitted(self) -> PROLIFICTest:
        check_is_fitted(self)
        return self.pooled_

    def _settings(self) -> list[tuple[dict[str, Any], Steps]]:
        """Each setting, and its checked steps."""
        check_share("alpha", self.alpha)
        check_count("n_resamples", self.n_resamples)
        is_pipeline = isinstance(self.estimator, Pipeline)
        name, test = self.estimator.steps[-1] if is_pipeline else (None, self.estimator)
        if not isinstance(test, PROLIFICTest):
            raise ValueError(
                f"estimator must be a PROLIFICTest, or a Pipeline that ends in one, not {test!r}."
            )
        if test.null != "randomization":
            raise ValueError(
                "A search needs the permutation test. "
                + option("Use null='randomization'.", "Leave out --published, or give one value.")
            )
        settings = []
        for params in ParameterGrid(self.param_grid):
            _check_searchable(params, name)
            steps = split_steps(self.estimator, **params)
            steps.offer(
                alpha=self.alpha, n_resamples=self.n_resamples, n_jobs=self.n_jobs, verbose=0
            )
            steps.test.check_params()
            settings.append((params, steps))
        if not any(params for params, _ in settings):
            raise ValueError("param_grid is empty. Give a dict of lists, like {'n_extra': [0, 3]}.")
        return settings

    def __sklearn_is_fitted__(self) -> bool:
        return "pooled_" in vars(self)


def _check_searchable(params: Mapping[str, Any], last_step: str | None) -> None:
    for name in params:
        own = name.removeprefix(f"{last_step}__") if last_step else name
        if name in (last_step, "steps"):
            raise ValueError(
                "param_grid cannot replace the test. Name its parameters, like "
                f"{last_step}__n_extra."
            )
        if own in _OF_THE_QUESTION or name.endswith("__covariates"):
            raise ValueError(
                f"param_grid has {name}, which changes the question, so the settings could not "
                "share one p-value. Choose its value in advance, and leave it out of the grid."
            )
        if own in SHARED_PARAMETERS:
            raise ValueError(
                f"param_grid has {name}, but all settings share their assignments. Give {own} to "
                "PermutationSearch itself."
            )


def _parameter_table(settings: list[dict[str, Any]], absent: object = None) -> pd.DataFrame:
    columns = {}
    for name in dict.fromkeys(name for setting in settings for name in setting):
        values = pd.Series([setting.get(name, absent) for setting in settings], dtype=object)
        is_one_kind = len(set(map(type, values))) == 1
        columns[f"param_{name}"] = values.infer_objects() if is_one_kind else values
    return pd.DataFrame(columns, index=range(len(settings)))


def _distinct(column: pd.Series) -> list[str]:
    return list(dict.fromkeys(column))
