"""A Pipeline or a search that ``analyze`` was given as its test of the whole curves."""

from dataclasses import dataclass

from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import GridSearchCV, ParameterGrid

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.checked import CheckedData
from prolific_sk.notes import collect
from prolific_sk.parameters import SHARED_PARAMETERS
from prolific_sk.pipeline_steps import Steps, as_given, split_steps
from prolific_sk.search import PermutationSearch


@dataclass
class Composite:
    """``steps`` are those of the Pipeline. After ``fit``, they have the setting that is described.

    That is the choice of a ``GridSearchCV``, or the first setting of a ``PermutationSearch``.
    """

    steps: Steps
    search: GridSearchCV | PermutationSearch | None

    @classmethod
    def of(cls, given: BaseEstimator) -> "Composite":
        search = clone(given) if isinstance(given, GridSearchCV | PermutationSearch) else None
        steps = split_steps(given if search is None else search.estimator)
        if isinstance(search, PermutationSearch):
            search.check_params()
            steps.offer(**{name: getattr(search, name) for name in SHARED_PARAMETERS})
        elif search is not None and search.scoring and not getattr(search.scoring, "blind", False):
            raise ValueError(
                "A score that can read the treatment would make the p-value invalid. Leave out "
                "scoring, or use make_power_scorer. To look for the effect, use PermutationSearch."
            )
        return cls(steps, search)

    @property
    def activity(self) -> ActivityViews | ActivityProfile | None:
        """The first step, if it says that the curves are days of counts."""
        first = self.steps.transformers[0] if self.steps.transformers else None
        return first if isinstance(first, ActivityViews | ActivityProfile) else None

    @property
    def searches_activity(self) -> bool:
        """Whether the p-value is pooled over settings of that step."""
        if self.activity is None or not isinstance(self.search, PermutationSearch):
            return False
        step = self.steps.whole().steps[0][0]
        return any(name.partition("__")[0] == step for name in self.search.parameters_)

    def fit(self, data: CheckedData) -> PROLIFICTest:
        """Gives the fitted test, which for a ``PermutationSearch`` has the pooled p-values."""
        search, whole = self.search, self.steps.whole()
        fixed = {name: self.steps.setting(name) for name in ("random_state", "carryover")}
        if isinstance(search, PermutationSearch):
            shared = {name: self.steps.setting(name) for name in SHARED_PARAMETERS}
            search.set_params(estimator=whole, **shared).fit(data)
            self.steps = split_steps(whole, **ParameterGrid(search.param_grid)[0])
            return search.pooled_
        if search is not None:
            search.set_params(estimator=whole, refit=False, error_score="raise")
            with collect(silent=True):  # the fit to all subjects says the same
                search.fit(as_given(data), data.design)
            self.steps = split_steps(whole, **search.best_params_)
            self.steps.offer(**fixed)
        assert isinstance(self.steps.test, PROLIFICTest)
        return self.steps.test.fit(self.steps.transform(data))

    def earlier_steps(self) -> list[BaseEstimator]:
        """The transformers that the description of days of activity does not cover."""
        steps = self.steps.transformers.steps if self.steps.transformers else []
        return [step for _, step in steps if step not in (self.activity, None, "passthrough")]
