"""The PROLIFIC test for crossover trials whose outcome is a curve."""

from prolific_sk.datasets.activity import make_activity_trial
from prolific_sk.datasets.crossover import crossover_effect, make_crossover
from prolific_sk.design.builder import make_design
from prolific_sk.exceptions import AssumptionWarning, DataWarning
from prolific_sk.fpca import MarginalFPCA
from prolific_sk.inference.adapted_zc import AdaptedZCTest
from prolific_sk.inference.prolific import PROLIFICTest
from prolific_sk.io.reading import TrialData, read_curves, read_recordings, read_trial
from prolific_sk.io.recordings import Recording
from prolific_sk.io.wear import find_non_wear
from prolific_sk.mixed.estimator import SmoothMixedModel
from prolific_sk.model_selection import SubjectKFold
from prolific_sk.planning.power import estimate_power, make_power_scorer
from prolific_sk.planning.targets import PowerTarget, detectable_effect, required_subjects
from prolific_sk.plotting.components import CorrelationDisplay, EigenfunctionDisplay
from prolific_sk.plotting.curves import CurveCountDisplay, PeriodCurvesDisplay, SubjectCurvesDisplay
from prolific_sk.plotting.effects import CovariateDisplay, EffectDisplay, EffectMapDisplay
from prolific_sk.plotting.inference import NullDistributionDisplay, PowerCurveDisplay
from prolific_sk.preprocessing import ActivityProfile
from prolific_sk.report.analysis import Analysis, analyze
from prolific_sk.surfaces.estimator import FunctionalCrossoverModel
from prolific_sk.version import __version__

__all__ = [
    "ActivityProfile",
    "AdaptedZCTest",
    "Analysis",
    "AssumptionWarning",
    "CorrelationDisplay",
    "CovariateDisplay",
    "CurveCountDisplay",
    "DataWarning",
    "EffectDisplay",
    "EffectMapDisplay",
    "EigenfunctionDisplay",
    "FunctionalCrossoverModel",
    "MarginalFPCA",
    "NullDistributionDisplay",
    "PROLIFICTest",
    "PeriodCurvesDisplay",
    "PowerCurveDisplay",
    "PowerTarget",
    "Recording",
    "SmoothMixedModel",
    "SubjectCurvesDisplay",
    "SubjectKFold",
    "TrialData",
    "__version__",
    "analyze",
    "crossover_effect",
    "detectable_effect",
    "estimate_power",
    "find_non_wear",
    "make_activity_trial",
    "make_crossover",
    "make_design",
    "make_power_scorer",
    "read_curves",
    "read_recordings",
    "read_trial",
    "required_subjects",
]
