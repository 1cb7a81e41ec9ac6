"""What a pickle holds: arrays, frames, dicts and public classes, and nothing else.

A private record is stored as a dict of its fields, under the name that it has in ``RECORDS``. So
no pickle says where a record is defined, and modules can be renamed, split and merged.
"""

import inspect
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self, TypeAlias

FORMAT = 5

State: TypeAlias = dict[str, Any]

# The private records that a fitted object can hold, by the module that defines them today.
RECORDS = {
    "_activity": "DayBins",
    "_base": "Estimand",
    "_crossover.least_squares": "Poisson Binomial",
    "_crossover.model": "Effects",
    "_engine.assignments": "Randomization",
    "_method.covariance": "IndependentCovariance NestedCovariance SmoothCovariance",
    "_method.fpca": "Decomposition",
    "_method.mixed_fit": "TruncatedSpline MixedColumns Spectrum MixedProblem Check MixedFit",
    "_method.projection": "Features Measures Projected Settings ProjectedChannel Study",
    "_method.two_stage": "ArmResult Verdict PairResult CurvePValues",
    "_old_formats": "UnlistedSection",
    "_output.sections": "Names",
    "_questions.bin_inference": "PointwiseDetails",
    "_questions.carryover": "CarryoverDetails",
    "_questions.carryover_model": "ModelPValues",
    "_questions.contrasts": "ContrastDetails",
    "_questions.estimates": "EffectEstimates SummaryPermutation",
    "_questions.primary": "Margin Setting SummaryResult EquivalenceResult",
    "_questions.subject_effects": "SubjectDetails",
    "_questions.subgroups": "SubgroupDetails",
    "_report.consort": "ConsortSection",
    "_report.estimates": "EstimatesSection PeriodSummary PeriodsSection CarryoverSection",
    "_report.primary": "SummarySection EquivalenceSection ContrastSection SubgroupSection "
    "SubjectSection",
    "_report.setup": "Extent ActivityDays Description",
    "_report.times": "Surface Outcome SmoothSection TimesSection",
    "_report.trial": "Override Protocol DataSection ChecksSection",
    "_report.whole_curves": "CurvesSection SearchSection StepsSection",
    "_review.blind_review": "_ReviewSection",
    "_review.checks": "Records Finding",
    "_splines": "SplineBasis TensorFit",
    "_surfaces.bands": "CountData",
    "_surfaces.columns": "SurfaceColumns Counts Support",
    "_surfaces.fit": "Surfaces Estimates",
    "_trial.checked": "CurveUse",
    "_trial.curves": "Curves GapFiller",
    "_trial.design": "Trial CheckedDesign",
    "_trial.grid": "Grid",
    "_trial.sequences": "Sequences",
    "_trial.terms": "Adjustment Contrast Terms",
}
_HOMES = {
    name: f"prolific_sk.{module}" for module, names in RECORDS.items() for name in names.split()
}
_KIND = "__record__"


class Stored:
    """The base of every public class that holds private records."""

    def _state(self) -> State:
        return vars(self)

    def __getstate__(self) -> State:
        return _converted(self._state(), to_records=False) | {"_format": FORMAT}

    def __setstate__(self, state: State) -> None:
        state = _converted(state, to_records=True)
        written = state.pop("_format", 1)
        if written > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored by a later release of prolific_sk (format "
                f"{written}). Upgrade prolific_sk to open it."
            )
        if written < FORMAT:
            state = _old_formats().upgrade(type(self), state, written)
        # A parameter that was added after an estimator was stored has its default.
        if hasattr(self, "get_params"):
            parameters = inspect.signature(type(self)).parameters.values()
            state = {p.name: p.default for p in parameters if p.default is not p.empty} | state
        vars(self).update(state)

    def __copy__(self) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy


def record_class(name: str) -> type:
    return getattr(import_module(_HOMES[name]), name)


def _as_dict(value: Any) -> Any:
    kind = type(value)
    if _HOMES.get(kind.__name__) != kind.__module__:
        return value
    return (value.__getstate__() or {}) | {_KIND: kind.__name__}


def _as_record(value: Any) -> Any:
    if type(value) is not dict or _KIND not in value:
        return value
    record: object = object.__new__(record_class(value.pop(_KIND)))
    vars(record).update(value)
    return record


def _converted(state: State, to_records: bool) -> State:
    """A copy with every value converted, at any depth. What was shared stays shared."""
    done: dict[int, tuple[Any, Any]] = {}  # it keeps each original, so that no id is used twice

    def visit(value: Any) -> Any:
        if id(value) not in done:
            plain = value if to_records else _as_dict(value)
            if type(plain) is dict:
                plain = {key: visit(item) for key, item in plain.items()}
            elif type(plain) in (list, tuple):
                plain = type(plain)(map(visit, plain))
            done[id(value)] = value, _as_record(plain) if to_records else plain
        return done[id(value)][1]

    return visit(state)


def _old_formats() -> ModuleType:
    """It needs the whole package, so it is imported only when an old pickle is opened."""
    return import_module("prolific_sk._old_formats")


class OldModules:
    """Lets ``pickle`` import the modules that earlier releases had.

    Python asks this finder last. Today's modules all start with an underscore, and none did before.
    """

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        is_ours = name.startswith("prolific_sk.") and not name.startswith("prolific_sk._")
        return _old_formats().find_module(name) if is_ours else None
