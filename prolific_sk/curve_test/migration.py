"""``PROLIFICTest`` and ``AdaptedZCTest`` as 0.1.0 stored them."""

import inspect

import numpy as np

from prolific_sk.curve_test.attributes import TwoStageTest
from prolific_sk.curve_test.p_values import CurvePValues, PairResult, Verdict
from prolific_sk.curve_test.projection import Projected
from prolific_sk.curve_test.study import Pair, ProjectedChannel, Settings, Study
from prolific_sk.curve_test.two_stage import any_of
from prolific_sk.data.accounting import CurveUse
from prolific_sk.permutation.multiplicity import holm
from prolific_sk.stored import State, with_ordered_arms

_SETTINGS = ("alpha", "alpha_carryover", "n_resamples", "seed", "n_jobs", "verbose")


class Procedure:
    """Stands in for a class of release 0.1.0, so that its stored attributes can be read."""


def from_format_1(test: TwoStageTest, state: State) -> State:
    """The stored p-values are kept as they are; nothing is resampled."""
    if "compare" in inspect.signature(type(test)).parameters:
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
    study = Study(trial, sequences, terms, [channel], Settings(*(old[name] for name in _SETTINGS)))
    null = test.nulls[old["null"]](study, [Pair(contrast) for contrast in terms.contrasts])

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
