"""Opening the pickles of formats 1 to 4, which name private classes. Nothing else knows of them.

``pickle`` asks an old module for a class, and gets today's class of that name. A public class then
calls ``upgrade`` with its state. No stored number is computed again.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import prolific_sk
from prolific_sk._base import Result
from prolific_sk._engine.permutation import holm
from prolific_sk._formatting import listing, p_text
from prolific_sk._method.projection import Pair, Projected, ProjectedChannel, Settings, Study
from prolific_sk._method.results import TwoStageTest
from prolific_sk._method.two_stage import CurvePValues, PairResult, Verdict, any_of
from prolific_sk._notes import collect, with_code
from prolific_sk._output.sections import Section
from prolific_sk._planning.power import _PowerScorer
from prolific_sk._report.analysis import Analysis, ask_all, primary_sections
from prolific_sk._report.estimates import CarryoverSection, EstimatesSection
from prolific_sk._report.setup import AnalysisOptions, Description, Extent, Setup, check_scope
from prolific_sk._report.times import (
    Outcome,
    SmoothSection,
    Surface,
    TimesSection,
)
from prolific_sk._report.trial import DataSection
from prolific_sk._report.whole_curves import CurvesSection
from prolific_sk._stored import FORMAT, State, record_class
from prolific_sk._surfaces.bands import problems_of_size
from prolific_sk._surfaces.fit import Estimates
from prolific_sk._trial.checked import CurveUse
from prolific_sk._trial.columns import further_columns, with_covariates

# Finding today's class for an old name.

_OLD_MODULES = """
    activity analysis baseline carryover contrasts crossover curve_test curves data design
    directions endpoints exceptions fpca inference io measures mixed model_selection notes
    permutation planning plotting preprocessing questions report results review smoothing surfaces
    views
""".split()  # noqa: SIM905
_RENAMED = {
    "design.sequences.Plan": "Sequences",
    "inference.questions.redrawn.Redrawn": "SummaryPermutation",
    "inference.reading.Counts": "CurveUse",
    "inference.results.Result": "CurvePValues",
    "inference.study.Channel": "ProjectedChannel",
}
# Classes that are gone. A step below takes them apart.
_GONE = ("Procedure", "Findings", "OutcomeFindings")


def find_module(name: str) -> ModuleSpec | None:
    is_old = name.split(".")[1] in _OLD_MODULES
    return ModuleSpec(name, _Loader(), is_package=True) if is_old else None


class _Loader(Loader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_find_class, module.__name__)


def _find_class(module: str, name: str) -> type:
    if name in _GONE:
        return SimpleNamespace
    if name == "_PowerScorer":
        return _PowerScorer
    name = _RENAMED.get(f"{module.removeprefix('prolific_sk.')}.{name}", name)
    if isinstance(public := getattr(prolific_sk, name, None), type):
        return public
    try:
        record = record_class(name)
    except KeyError:
        raise AttributeError(f"Import {name} from prolific_sk, not from {module}.") from None
    if name not in _RECORD_STEPS:
        return record

    class Old:
        def __setstate__(self, state: State) -> None:
            state.pop("_format", None)
            vars(self).update(_RECORD_STEPS[name](state))
            self.__class__ = record

    return Old


def upgrade(kind: type, state: State, written: int) -> State:
    """The state of a public class, after every step since the format that it was written in.

    A class that had no mark of its format counts as format 1.
    """
    names = [base.__name__ for base in kind.__mro__]
    for version in range(written, FORMAT):
        for name in names:
            if step := _STEPS.get((name, version)):
                state = step(kind, state)
    return state


# Records and data.


def _renamed(state: State, **current: str) -> State:
    return {current.get(name, name): value for name, value in state.items()}


def with_ordered_arms(design: Any) -> Any:
    """Before format 5, the first level of any Categorical was the control."""
    if not hasattr(getattr(design.get("treatment"), "dtype", None), "categories"):
        return design
    design, arms = design.copy(), design["treatment"]
    design["treatment"] = getattr(arms, "cat", arms).as_ordered()
    return design


def _summary_result(state: State) -> State:
    """Before format 5, a ``guarded`` margin had to be met by both intervals. Its verdict stays."""
    state = _renamed(state, redrawn="permutation")
    margin, p_values = state["margin"], None
    deciding = [state["model"], state["robust"]] if state.pop("guarded") else [state["model"]]
    if margin is not None:
        p_values = np.fmax.reduce([margin.p_values(effects)[:, 0] for effects in deciding])
    errors = "" if state["ordinary"] else " Standard errors were clustered by subject (CR2)."
    if margin is not None and state["ordinary"] and len(deciding) > 1:
        errors = " The interval with errors clustered by subject (CR2) had to meet the margin too."
    return state | {"margin_p_values": p_values, "errors": errors}


def _trial_data(kind: type, state: State) -> State:
    """Earlier formats had no mark, and may lack fields. Every listed column was a covariate."""
    design = with_ordered_arms(state["design"])
    listed = [n for n in further_columns(design) if n not in state.get("unlisted_covariates", ())]
    lacking: State = {"labels": {}, "checksums": {}, "roles": {}}  # these have no class default
    return lacking | state | {"design": with_covariates(design, listed)}


# Estimators.


def _surfaces_1(kind: type, state: State) -> State:
    state = {"family": "gaussian"} | state
    if "_surfaces" in state:
        parts = (state.pop(name) for name in ("_surfaces", "_changes", "_effective"))
        state |= {"_estimates": Estimates(*parts), "_levels_per_point": {}}
    return state


def _surfaces_2(kind: type, state: State) -> State:
    if "_estimates" not in state:
        return state
    # The design was not stored, so the bands can be judged only by the number of subjects.
    return state | {
        "n_grid_knots_": state["_estimates"].surfaces.functions.shape[1],
        "band_problems_": problems_of_size(state["n_subjects_"], state["terms_"]),
    }


def _endpoint_3(kind: type, state: State) -> State:
    """Earlier releases did not keep the settings of the fit. The stored ones stand in for them."""
    names = inspect.signature(kind).parameters
    asked = kind(**{name: state[name] for name in names if name in state})
    return asked.get_params(deep=False) | state | {"_asked": asked}


def _summary_3(kind: type, state: State) -> State:
    """Without a margin, "auto" was the ordinary interval in every design."""
    is_ordinary = state["robust"] == "auto" and state["margin"] is None
    return state | {"robust": False} if is_ordinary else state


def _curve_test_1(kind: type[TwoStageTest], state: State) -> State:
    """The stored p-values are kept as they are; nothing is resampled."""
    if "compare" in inspect.signature(kind).parameters:
        state |= {"compare": "control", "doses": None}
    if "_procedure" not in state:
        return state
    old, fpca = vars(state.pop("_procedure")), state["fpca_"]
    trial, terms = old["trial"], old["layout"].terms
    projected = Projected(
        state["directions_"], state["direction_names_"], state.pop("_explained"), old["projections"]
    )
    fpca = None if isinstance(fpca, str) else fpca
    channel = ProjectedChannel(None, 1.0, trial, fpca, projected, old["layout"], old["covariance"])
    sequences = trial.sequences if old["randomizations"] else None
    settings = ("alpha", "alpha_carryover", "n_resamples", "seed", "n_jobs", "verbose")
    study = Study(trial, sequences, terms, [channel], Settings(*(old[name] for name in settings)))
    null = kind.nulls[old["null"]](study, [Pair(contrast) for contrast in terms.contrasts])

    pairs = []
    for pair, stored in zip(null.pairs, old["_results"]):
        p_value, smallest = float(stored.global_p_value), float(stored.smallest_p_value)
        alone = np.array([p_value])
        verdict = Verdict(p_value, smallest, null.is_exact(pair), alone, alone, stored.combined)
        pairs.append(PairResult(pair.tested.arm, trial.arms[0], verdict, (stored,)))
    verdict = any_of([pair.verdict for pair in pairs])
    adjusted = holm(np.array([pair.verdict.p_value for pair in pairs]))
    result = CurvePValues(
        "control", null.source, verdict, tuple(pairs), adjusted, verdict.smallest_p_value
    )
    design, n_missing = state["_counts"]
    counts = CurveUse(with_ordered_arms(design), n_missing, n_missing < state["n_features_in_"])
    model = state.pop("_model")
    return state | {"_study": study, "_outcome": result, "_counts": counts, "model_": model}


# Analyses.


@dataclass(frozen=True)
class UnlistedSection(Section):
    """Release 0.3.0 kept the leading test without unlisted covariates, if its verdict differed."""

    unlisted: tuple[str, ...]
    result: Result

    def warnings(self) -> list[str]:
        outcome = p_text(self.result.p_value, self.result.alpha)
        if self.result.equivalent is not None:
            outcome = f"the margin is {'met' if self.result.equivalent else 'not met'}"
        columns = listing(self.unlisted)
        return [f"Without the unlisted covariates ({columns}), the verdict changes: {outcome}."]

    def values(self) -> dict[str, object]:
        names = ["p_value", "exact", "reject", "alpha", "smallest_p_value", "equivalent"]
        values = {name: getattr(self.result, name) for name in names}
        return {"without_unlisted_covariates": values | {"conclusion": self.result.in_words()}}


def _analysis_3(kind: type, state: State) -> State:
    """The results of 0.3.0 become sections. Earlier releases stored only the tests and the data."""
    lacking: State = {"views": None, "primary": None, "options": {}, "used": None, "outcomes": ()}
    state = lacking | {"software": {"prolific_sk": "0.2.0"}} | state
    if (findings := state.get("results")) is None:
        return state
    return state | {"results": _sections(findings, state)}


def _analysis_4(kind: type, state: State) -> State:
    answers, software = state.get("_answers") or state.get("results"), state["software"]
    if state.get("results") is None:
        derived = {"estimates, times and carryover by prolific_sk": prolific_sk.__version__}
        answers, software = answers or _DerivedSections(state), software | derived
    state = state | {"answers": answers, "software": software}
    return {field.name: state[field.name] for field in fields(Analysis) if field.name in state}


class _DerivedSections(Sequence[Section]):
    """They are derived when first read, so that the stored tests open whatever happens then."""

    def __init__(self, state: State) -> None:
        self._stored = SimpleNamespace(**state)

    @cached_property
    def _sections(self) -> tuple[Section, ...]:
        old = self._stored
        outcomes = old.outcomes or (Outcome(None, old.model and Surface(old.model)),)
        grid = getattr(old.test.fpca, "grid", None) if old.profile is None else None
        with collect(silent=True):
            design = with_covariates(old.data.design, further_columns(old.data.design))
            whole = check_scope(old.data, design, grid, ignore_order=False)
            options = AnalysisOptions(**old.options)
            setup = Setup(old.data, options, old.test, old.primary, old.views, old.profile, whole)
            return ask_all(setup, old.accounting, partial(_smooth_section, setup.about, outcomes))

    def __getitem__(self, index: Any) -> Any:
        return self._sections[index]

    def __len__(self) -> int:
        return len(self._sections)


def _smooth_section(
    about: Description,
    outcomes: Sequence[Outcome],
    means: Mapping[Hashable, pd.DataFrame],
    notes: Sequence[str] = (),
) -> SmoothSection:
    fits = {
        kind: {o.channel: getattr(o, kind) for o in outcomes}
        for kind in ("plain", "ratios", "active")
    }
    kinds = [kind for kind in fits if any(fits[kind].values())]
    plain = next(filter(None, fits["plain"].values()), None)
    return SmoothSection(
        about,
        {} if plain is None else plain.model.get_params(),
        {kind: fits[kind] for kind in kinds},
        {channel: table.iloc[:, 0] for channel, table in means.items()},
        [],
        dict.fromkeys(("plain", "ratios", "sizes"), notes),
    )


def _sections(old: SimpleNamespace, state: State) -> tuple[Section, ...]:
    outcomes, about = {o.channel: o for o in old.outcomes}, _description(old)
    estimand = old.primary and old.primary.estimand
    is_summary = bool(estimand and estimand.summary)
    per_dose, secondary = bool(estimand and estimand.per), old.primary is not None
    curves = CurvesSection(
        about, state["test"], old.window, secondary, per_dose, False, state["accounting"]
    )
    sizes = EstimatesSection(
        about,
        {channel: o.estimates for channel, o in outcomes.items() if o.estimates},
        old.outcomes[0].active,
        allow_carryover=is_summary and "carryover" in estimand.adjusted_for,
        baseline=state["options"].get("baseline"),
        imbalances=tuple(with_code(state["notes"], "baseline-imbalance")),
        fallback=None if secondary else curves.fallback(),
        in_primary=is_summary,
    )
    means = {channel: o.means for channel, o in outcomes.items()}
    shape = _smooth_section(about, state["outcomes"], means, old.smooth_notes)
    times = {c: tuple(filter(None, [o.by_position, o.by_day])) for c, o in outcomes.items()}
    counts = old.sequence_counts, state["accounting"]
    return (
        *primary_sections(about, state["primary"], old.seed),
        sizes,
        curves,
        TimesSection(about, times, shape, is_summary and not estimand.same_scale, old.test.notes),
        CarryoverSection(sizes, old.carryover, old.no_carryover_test, old.permuted),
        DataSection(
            about, means, old.outcomes[0].pooled, *counts, old.covariates, (), old.randomised
        ),
        shape,
        *([UnlistedSection(old.unlisted, old.unadjusted)] if old.unadjusted else []),
    )


def _description(old: SimpleNamespace) -> Description:
    leading = changed = tuple(outcome.channel for outcome in old.outcomes)
    if len(leading) > 1 and old.primary is not None:
        leading = changed = tuple(c for c in leading if str(c) == str(old.primary.estimand.channel))
    elif len(leading) > 1:
        changed = tuple(
            c for c, shown in zip(leading, old.test.tables["channels"]["reject"]) if shown
        )
    return Description(
        names=old.names,
        extents={o.channel: Extent(o.whole, o.grid, o.unmeasured) for o in old.outcomes},
        leading=leading,
        changed=changed,
        days=old.days,
        alpha=old.test.alpha,
        ordered=old.ordered,
        n_periods=old.n_periods,
        varies_with_day=any(outcome.by_day for outcome in old.outcomes),
        interpolated=old.interpolated,
    )


_RECORD_STEPS: dict[str, Callable[[State], State]] = {
    "Trial": partial(_renamed, lingering="carryover_arm"),
    "Sequences": partial(_renamed, lingering="carryover_arm"),
    "Study": partial(_renamed, plan="sequences"),
    "Effects": partial(_renamed, error="standard_error", freedom="df"),
    "MixedProblem": partial(_renamed, freedom="df"),
    "CurveUse": lambda state: state | {"design": with_ordered_arms(state["design"])},
    "SummaryResult": _summary_result,
}
# For a class and its subclasses, the step from a format to the next.
_STEPS: dict[tuple[str, int], Callable[[Any, State], State]] = {
    ("PROLIFICTest", 1): _curve_test_1,
    ("FunctionalCrossoverModel", 1): _surfaces_1,
    ("FunctionalCrossoverModel", 2): _surfaces_2,
    ("EndpointTest", 2): lambda _, state: _renamed(state, result_="_details"),
    ("EndpointTest", 3): _endpoint_3,
    ("SummaryTest", 2): lambda _, state: state | {"between": None},
    ("SummaryTest", 3): _summary_3,
    ("SummaryTest", 4): lambda _, state: {n: v for n, v in state.items() if n != "area_ends"},
    ("TrialData", 4): _trial_data,
    ("Analysis", 1): lambda _, state: state | {"software": {"prolific_sk": "0.1.0"}},
    ("Analysis", 3): _analysis_3,
    ("Analysis", 4): _analysis_4,
}
