"""Where earlier releases kept their classes. Pickles name those places, so they can be imported.

To move or rename a class that a pickle can hold, add its row here. A name in a module that
still exists cannot be redirected: move that module too, or keep the name.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "prolific_sk"

MOVED = {
    "baseline:adjust_for_baseline": "data.baseline:adjust_for_baseline",
    "curves.gaps:GapFiller": "data.gaps:GapFiller",
    "design.builder:make_design": "data.design_builder:make_design",
    "design.covariates:Adjustment": "data.covariates:Adjustment",
    "design.randomization:Randomization": "permutation.randomization:Randomization",
    "design.sequences:Plan": "data.sequences:Sequences",
    "design.terms:Contrast": "data.terms:Contrast",
    "design.terms:Terms": "data.terms:Terms",
    "design.trial:Trial": "data.trial:Trial",
    "endpoints.linear_model:Effects": "crossover.fits:Effects",
    "inference.adapted_zc:AdaptedZCTest": "curve_test.adapted_zc:AdaptedZCTest",
    "inference.decision:ArmResult": "curve_test.p_values:ArmResult",
    "inference.equivalence:CurveEquivalenceTest": "endpoints.equivalence:CurveEquivalenceTest",
    "inference.procedure:Procedure": "curve_test.migration:Procedure",
    "inference.projection:Features": "curve_test.projection:Features",
    "inference.projection:Projected": "curve_test.projection:Projected",
    "inference.prolific:PROLIFICTest": "curve_test.prolific:PROLIFICTest",
    "inference.questions.linear:Effects": "crossover.fits:Effects",
    "inference.questions.margins:Margin": "endpoints.margins:Margin",
    "inference.questions.redrawn:Redrawn": "endpoints.summary_permutation:SummaryPermutation",
    "inference.questions.results:EquivalenceResult": "endpoints.endpoint_records:EquivalenceResult",
    "inference.questions.results:Setting": "endpoints.endpoint_records:Setting",
    "inference.questions.results:SummaryResult": "endpoints.endpoint_records:SummaryResult",
    "inference.reading:Counts": "data.accounting:CurveUse",
    "inference.results:ArmResult": "curve_test.p_values:ArmResult",
    "inference.results:PairResult": "curve_test.p_values:PairResult",
    "inference.results:Result": "curve_test.p_values:CurvePValues",
    "inference.results:Verdict": "curve_test.p_values:Verdict",
    "inference.study:Channel": "curve_test.study:ProjectedChannel",
    "inference.study:Settings": "curve_test.study:Settings",
    "inference.study:Study": "curve_test.study:Study",
    "inference.summary:SummaryTest": "endpoints.summary:SummaryTest",
    "io.reading:TrialData": "io.trial_data:TrialData",
    "io.reading:read_curves": "io.readers:read_curves",
    "io.reading:read_recordings": "io.readers:read_recordings",
    "io.reading:read_trial": "io.readers:read_trial",
    "io.wear:find_non_wear": "io.timeline.wear:find_non_wear",
    "measures:DayBins": "activity.day_measures:DayBins",
    "mixed.columns:MixedColumns": "mixed.mixed_columns:MixedColumns",
    "mixed.columns:TruncatedSpline": "mixed.mixed_columns:TruncatedSpline",
    "mixed.estimator:SmoothMixedModel": "mixed.mixed_model:SmoothMixedModel",
    "mixed.fitting:MixedFit": "mixed.mixed_fit:MixedFit",
    "plotting.arms:ArmMeansDisplay": "plotting.arm_means:ArmMeansDisplay",
    "plotting.curves:CurveCountDisplay": "plotting.data_displays:CurveCountDisplay",
    "plotting.curves:PeriodCurvesDisplay": "plotting.data_displays:PeriodCurvesDisplay",
    "plotting.curves:SubjectCurvesDisplay": "plotting.data_displays:SubjectCurvesDisplay",
    "plotting.effects:CovariateDisplay": "plotting.surface_displays:CovariateDisplay",
    "plotting.effects:EffectDisplay": "plotting.surface_displays:EffectDisplay",
    "plotting.effects:EffectMapDisplay": "plotting.surface_displays:EffectMapDisplay",
    "plotting.equivalence:EquivalenceDisplay": "plotting.equivalence_display:EquivalenceDisplay",
    "plotting.inference:NullDistributionDisplay": "plotting.null_and_power:NullDistributionDisplay",
    "plotting.inference:PowerCurveDisplay": "plotting.null_and_power:PowerCurveDisplay",
    "plotting.summary:SummaryDisplay": "plotting.summary_display:SummaryDisplay",
    "preprocessing:ActivityProfile": "activity.profile:ActivityProfile",
    "report.analysis:Analysis": "analysis.record:Analysis",
    "report.analysis:analyze": "analysis.run:analyze",
    "report.findings:ActivityDays": "questions.description:ActivityDays",
    "report.findings:Findings": "analysis.migration:Findings",
    "report.findings:OutcomeFindings": "analysis.migration:Findings",
    "report.outcomes:Outcome": "report.smooth_effects:Outcome",
    "report.outcomes:Surface": "report.smooth_effects:Surface",
    "report.protocol:Override": "report.plan_record:Override",
    "report.protocol:Protocol": "report.plan_record:Protocol",
    "report.run:analyze": "analysis.run:analyze",
    "smoothing.grid:Grid": "data.grid:Grid",
    "surfaces.columns:SurfaceColumns": "surfaces.surface_columns:SurfaceColumns",
    "surfaces.estimator:FunctionalCrossoverModel": (
        "surfaces.surface_model:FunctionalCrossoverModel"
    ),
    "surfaces.families:Binomial": "crossover.families:Binomial",
    "surfaces.families:Counts": "surfaces.binned_counts:Counts",
    "surfaces.families:Poisson": "crossover.families:Poisson",
    "surfaces.fitting:Surfaces": "surfaces.surface_fit:Surfaces",
    "views:ActivityViews": "activity.views:ActivityViews",
}


def _old_modules() -> set[str]:
    """The modules of the table, and the packages above them."""
    paths = [f"{_PACKAGE}.{old.partition(':')[0]}".split(".") for old in MOVED]
    return {".".join(path[:end]) for path in paths for end in range(2, len(path) + 1)}


class _Finder:
    """Finds the old modules. Python asks it last, so it sees only those that no longer exist."""

    modules = _old_modules()

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self.modules:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        pass


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> object:
        place = MOVED.get(f"{self.__name__.removeprefix(_PACKAGE + '.')}:{name}")
        if place is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, current = place.partition(":")
        return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), current)


def install() -> None:
    sys.meta_path.append(_Finder())
