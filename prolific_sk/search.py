"""PermutationSearch: try several settings, and pay for it with one exact p-value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from prolific_sk.base import TrialTest
from prolific_sk.curve_test.attributes import pool_tests
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.checked import CheckedData, check_data
from prolific_sk.data.curves import CurveInput
from prolific_sk.formatting import counted, joined, option
from prolific_sk.notes import collect
from prolific_sk.parameters import (
    SHARED_PARAMETERS,
    RandomState,
    check_count,
    check_share,
    draw_seed,
)
from prolific_sk.pipeline_steps import Steps, split_steps
from prolific_sk.results import Result
from prolific_sk.sharing import once, sharing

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
